//! containerd's own services, as a client sees them.

mod blob;
mod client;
pub(super) mod messages;

pub(super) use blob::BlobReader;
pub(super) use client::{CallOutcome, ContainerdClient, explain, is_unknown_snapshotter};

pub(super) const POD_NAMESPACE: &str = "k8s.io";
