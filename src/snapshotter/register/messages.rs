//! The messages of containerd's services for leases, content and images, with the fields that we use.

use prost::Message;

use super::super::protocol::{FieldMask, Labels};

#[derive(Message)]
pub(super) struct LeaseRequest {
    #[prost(string, tag = "1")]
    pub(super) id: String,
    #[prost(btree_map = "string, string", tag = "3")]
    pub(super) labels: Labels,
}

/// The action that writes the data and finishes the blob.
pub(super) const COMMIT: i32 = 2;

#[derive(Message)]
pub(super) struct WriteRequest {
    #[prost(int32, tag = "1")]
    pub(super) action: i32,
    /// The name of the upload.
    #[prost(string, tag = "2")]
    pub(super) reference: String,
    #[prost(uint64, tag = "3")]
    pub(super) total: u64,
    #[prost(string, tag = "4")]
    pub(super) digest: String,
    #[prost(bytes, tag = "6")]
    pub(super) data: Vec<u8>,
}

#[derive(Message)]
pub(super) struct LabelRequest {
    #[prost(message, optional, tag = "1")]
    pub(super) blob: Option<Blob>,
    #[prost(message, optional, tag = "2")]
    pub(super) mask: Option<FieldMask>,
}

#[derive(Message)]
pub(super) struct Blob {
    #[prost(string, tag = "1")]
    pub(super) digest: String,
    #[prost(btree_map = "string, string", tag = "5")]
    pub(super) labels: Labels,
}

/// The request of `Create` and `Update`.
#[derive(Clone, Message)]
pub(super) struct ImageRequest {
    #[prost(message, optional, tag = "1")]
    pub(super) image: Option<Image>,
    #[prost(message, optional, tag = "2")]
    pub(super) mask: Option<FieldMask>,
}

#[derive(Clone, Message)]
pub(super) struct Image {
    #[prost(string, tag = "1")]
    pub(super) name: String,
    #[prost(message, optional, tag = "3")]
    pub(super) target: Option<Descriptor>,
}

#[derive(Clone, Message)]
pub(super) struct Descriptor {
    #[prost(string, tag = "1")]
    pub(super) media_type: String,
    #[prost(string, tag = "2")]
    pub(super) digest: String,
    #[prost(uint64, tag = "3")]
    pub(super) size: u64,
}
