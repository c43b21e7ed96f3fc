//! The messages of containerd's services for leases, content and images, with the fields that we use.

use bytes::Bytes;
use prost::Message;

use crate::snapshotter::protocol::{Descriptor, FieldMask, Labels};

#[derive(Message)]
pub(crate) struct LeaseRequest {
    #[prost(string, tag = "1")]
    pub(crate) id: String,
    #[prost(btree_map = "string, string", tag = "3")]
    pub(crate) labels: Labels,
}

/// The action that writes the data and finishes the blob.
pub(crate) const COMMIT: i32 = 2;

#[derive(Message)]
pub(crate) struct WriteRequest {
    #[prost(int32, tag = "1")]
    pub(crate) action: i32,
    /// The name of the upload.
    #[prost(string, tag = "2")]
    pub(crate) reference: String,
    #[prost(uint64, tag = "3")]
    pub(crate) total: u64,
    #[prost(string, tag = "4")]
    pub(crate) digest: String,
    #[prost(bytes, tag = "6")]
    pub(crate) data: Vec<u8>,
}

#[derive(Message)]
pub(crate) struct LabelRequest {
    #[prost(message, optional, tag = "1")]
    pub(crate) blob: Option<Blob>,
    #[prost(message, optional, tag = "2")]
    pub(crate) mask: Option<FieldMask>,
}

#[derive(Message)]
pub(crate) struct Blob {
    #[prost(string, tag = "1")]
    pub(crate) digest: String,
    #[prost(btree_map = "string, string", tag = "5")]
    pub(crate) labels: Labels,
}

/// The request of `Create` and `Update`.
#[derive(Clone, Message)]
pub(crate) struct ImageRequest {
    #[prost(message, optional, tag = "1")]
    pub(crate) image: Option<Image>,
    #[prost(message, optional, tag = "2")]
    pub(crate) mask: Option<FieldMask>,
}

#[derive(Clone, Message)]
pub(crate) struct Image {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    #[prost(message, optional, tag = "3")]
    pub(crate) target: Option<Descriptor>,
}

#[derive(Message)]
pub(crate) struct ReadRequest {
    #[prost(string, tag = "1")]
    pub(crate) digest: String,
}

#[derive(Message)]
pub(crate) struct ReadResponse {
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) data: Bytes,
}

/// Any message of which we need only the string that comes first, such as a version or an image's name.
#[derive(Clone, Message)]
pub(crate) struct Text {
    #[prost(string, tag = "1")]
    pub(crate) text: String,
}

/// The request of CRI's `PullImage` and `RemoveImage`.
#[derive(Clone, Message)]
pub(crate) struct CriImageRequest {
    #[prost(message, optional, tag = "1")]
    pub(crate) image: Option<Text>,
}

/// The request of CRI's `ImageStatus`.
#[derive(Message)]
pub(crate) struct StatusRequest {
    #[prost(message, optional, tag = "1")]
    pub(crate) image: Option<ImageSpec>,
}

#[derive(Message)]
pub(crate) struct ImageSpec {
    #[prost(btree_map = "string, string", tag = "2")]
    pub(crate) annotations: Labels,
}

#[derive(Message)]
pub(crate) struct StatusResponse {
    #[prost(message, optional, tag = "1")]
    pub(crate) image: Option<CriImage>,
}

#[derive(Message)]
pub(crate) struct CriImage {
    #[prost(string, tag = "1")]
    pub(crate) id: String,
    /// CRI's `Int64Value`, which is empty for root.
    #[prost(bytes = "vec", tag = "5")]
    pub(crate) uid: Vec<u8>,
    #[prost(string, tag = "6")]
    pub(crate) username: String,
}

/// The request of CRI's `PullImage`, with the pod's credentials. It must never be logged.
#[derive(Message)]
#[prost(skip_debug)]
pub(crate) struct PullRequest {
    #[prost(message, optional, tag = "1")]
    pub(crate) image: Option<Text>,
    #[prost(message, optional, tag = "2")]
    pub(crate) auth: Option<AuthConfig>,
}

#[derive(Message, serde::Serialize)]
#[prost(skip_debug)]
pub(crate) struct AuthConfig {
    #[prost(string, tag = "1")]
    username: String,
    #[prost(string, tag = "2")]
    password: String,
    #[prost(string, tag = "3")]
    auth: String,
    #[prost(string, tag = "4")]
    pub(crate) server_address: String,
    // These two are spelt as in docker's `config.json`.
    #[prost(string, tag = "5")]
    identitytoken: String,
    #[prost(string, tag = "6")]
    registrytoken: String,
}
