//! The messages of containerd's snapshot and diff services, declared by hand so that building needs no protoc.
//!
//! The tags are those of `containerd.services.snapshots.v1` and `diff.v1`. Calls whose messages have the same
//! fields share one type.

use std::collections::BTreeMap;
use std::time::SystemTime;

use prost::{Enumeration, Message};
use serde::{Deserialize, Serialize};

pub(super) const SERVICE: &str = "/containerd.services.snapshots.v1.Snapshots/";
pub(super) const APPLY: &str = "/containerd.services.diff.v1.Diff/Apply";

/// On a `Prepare` for a layer, this label has the chain id that containerd will commit the snapshot as.
pub(super) const CHAIN_ID_LABEL: &str = "containerd.io/snapshot.ref";
/// These two say which image a layer is pulled for. A manifest's annotations can supply them too.
pub(super) const IMAGE_LABEL: &str = "containerd.io/snapshot/cri.image-ref";
pub(super) const MANIFEST_LABEL: &str = "containerd.io/snapshot/cri.manifest-digest";
/// containerd adds these two for a container in a user namespace.
pub(super) const UID_MAPPING_LABEL: &str = "containerd.io/snapshot/uidmapping";
pub(super) const GID_MAPPING_LABEL: &str = "containerd.io/snapshot/gidmapping";
/// On a committed layer, we say by this label whether `Apply` has stored it or declined it. `doctor` reads it.
pub(super) const OUTCOME_LABEL: &str = "containerd.io/snapshot/mpkgfs.applied";
pub(super) const STORED: &str = "stored";
pub(super) const DECLINED: &str = "declined";
/// With this label, which `register` sets, a `Prepare` fails if the source cannot serve the layer.
pub(super) const REQUIRED_LABEL: &str = "containerd.io/snapshot/mpkgfs.required";
/// Such a failure ends in these words if it may pass. containerd has no code that tells it from a snapshotter that is down.
pub(super) const TRY_AGAIN: &str = "try again later";

pub(super) type Labels = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum SnapshotKind {
    /// The snapshot is read-only.
    View = 1,
    /// The snapshot is writable: it is a container's, or a layer that is being unpacked.
    Active = 2,
    /// The snapshot is finished, and can be a parent.
    Committed = 3,
}

impl SnapshotKind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::View => "view",
            Self::Active => "active",
            Self::Committed => "committed",
        }
    }
}

#[derive(Clone, Copy, Message, Serialize, Deserialize)]
pub(super) struct Timestamp {
    #[prost(int64, tag = "1")]
    seconds: i64,
    #[prost(int32, tag = "2")]
    nanos: i32,
}

impl Timestamp {
    pub(super) fn now() -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { seconds: now.as_secs() as i64, nanos: now.subsec_nanos() as i32 }
    }
}

#[derive(Message)]
pub(super) struct Info {
    #[prost(string, tag = "1")]
    pub(super) name: String,
    #[prost(string, tag = "2")]
    pub(super) parent: String,
    /// The number of a [`SnapshotKind`].
    #[prost(int32, tag = "3")]
    pub(super) kind: i32,
    #[prost(message, optional, tag = "4")]
    pub(super) created: Option<Timestamp>,
    #[prost(message, optional, tag = "5")]
    pub(super) updated: Option<Timestamp>,
    #[prost(btree_map = "string, string", tag = "6")]
    pub(super) labels: Labels,
}

/// The arguments of one mount(2), which containerd makes itself.
#[derive(Message)]
pub(super) struct Mount {
    #[prost(string, tag = "1")]
    pub(super) filesystem: String,
    #[prost(string, tag = "2")]
    pub(super) source: String,
    #[prost(string, repeated, tag = "4")]
    pub(super) options: Vec<String>,
}

/// The request of `Prepare` and `View`.
#[derive(Clone, Message)]
pub(super) struct CreateRequest {
    /// Only containerd itself reads this, to pick a snapshotter.
    #[prost(string, tag = "1")]
    pub(super) snapshotter: String,
    #[prost(string, tag = "2")]
    pub(super) key: String,
    #[prost(string, tag = "3")]
    pub(super) parent: String,
    #[prost(btree_map = "string, string", tag = "4")]
    pub(super) labels: Labels,
}

/// The request of `Mounts`, `Remove`, `Stat` and `Usage`.
#[derive(Message)]
pub(super) struct KeyRequest {
    #[prost(string, tag = "1")]
    pub(super) snapshotter: String,
    #[prost(string, tag = "2")]
    pub(super) key: String,
}

#[derive(Message)]
pub(super) struct CommitRequest {
    #[prost(string, tag = "2")]
    pub(super) name: String,
    #[prost(string, tag = "3")]
    pub(super) key: String,
    #[prost(btree_map = "string, string", tag = "4")]
    pub(super) labels: Labels,
    /// containerd names a parent here if it has unpacked the layer apart from those below it.
    #[prost(string, tag = "5")]
    pub(super) parent: String,
}

#[derive(Message)]
pub(super) struct UpdateRequest {
    #[prost(message, optional, tag = "2")]
    pub(super) info: Option<Info>,
    #[prost(message, optional, tag = "3")]
    pub(super) mask: Option<FieldMask>,
}

#[derive(Clone, Message)]
pub(crate) struct FieldMask {
    #[prost(string, repeated, tag = "1")]
    pub(super) paths: Vec<String>,
}

#[derive(Message)]
pub(super) struct ListRequest {
    #[prost(string, repeated, tag = "2")]
    pub(super) filters: Vec<String>,
}

#[derive(Message)]
pub(super) struct MountsResponse {
    #[prost(message, repeated, tag = "1")]
    pub(super) mounts: Vec<Mount>,
}

/// The response of `Stat` and `Update`. `List` streams these too: on the wire, they are lists of one.
#[derive(Message)]
pub(super) struct InfoResponse {
    #[prost(message, optional, tag = "1")]
    pub(super) info: Option<Info>,
}

#[derive(Clone, Copy, Message, Serialize, Deserialize)]
pub(super) struct Usage {
    #[prost(uint64, tag = "1")]
    pub(super) bytes: u64,
    #[prost(uint64, tag = "2")]
    pub(super) inodes: u64,
}

#[derive(Clone, Message)]
pub(crate) struct Descriptor {
    #[prost(string, tag = "1")]
    pub(crate) media_type: String,
    #[prost(string, tag = "2")]
    pub(crate) digest: String,
    #[prost(uint64, tag = "3")]
    pub(crate) size: u64,
}

#[derive(Message)]
pub(crate) struct ApplyRequest {
    #[prost(message, optional, tag = "1")]
    pub(super) blob: Option<Descriptor>,
    #[prost(message, repeated, tag = "2")]
    pub(super) mounts: Vec<Mount>,
}

#[derive(Message)]
pub(crate) struct ApplyResponse {
    /// The uncompressed tar, whose digest containerd compares with the image's diff id.
    #[prost(message, optional, tag = "1")]
    pub(super) applied: Option<Descriptor>,
}
