//! An item's address is what it takes to open the item again, whatever has become of its name.
//!
//! Addresses outlive the process that made them, and may be read by a later release.

use serde::{Deserialize, Serialize};

use crate::digest::Sha256Digest;
use crate::store::ObjectId;
use crate::store::loose::FileIdentity;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ItemAddress {
    #[serde(with = "crate::text::byte_string")]
    pub(crate) name: Vec<u8>,
    pub(super) mtime: i64,
    pub(super) is_layer: bool,
    #[serde(rename = "whereabouts")]
    pub(super) stored_at: StoredAt,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum StoredAt {
    /// A stream with a map is in a pushed store, which keeps it for some time after its name has gone.
    Stream { id: ObjectId, map: Option<Sha256Digest> },
    Loose {
        #[serde(with = "crate::text::byte_string")]
        path: Vec<u8>,
        identity: FileIdentity,
    },
    /// The item's ref leads nowhere, for this reason.
    Lost(String),
}

impl ItemAddress {
    /// Makes the address of a layer that is a stream in a local repository.
    pub(crate) fn of_layer(name: Vec<u8>, id: ObjectId) -> Self {
        Self { name, mtime: 0, is_layer: true, stored_at: StoredAt::Stream { id, map: None } }
    }

    /// Returns `None` unless it is in a pushed store.
    pub(super) fn map(&self) -> Option<Sha256Digest> {
        match self.stored_at {
            StoredAt::Stream { map, .. } => map,
            _ => None,
        }
    }

    /// Returns `None` unless it is in a store.
    pub(crate) fn stream(&self) -> Option<ObjectId> {
        match self.stored_at {
            StoredAt::Stream { id, .. } => Some(id),
            _ => None,
        }
    }
}
