//! A summary is what a listing needs to know of an item, read from its headers.

use serde::{Deserialize, Serialize};

use crate::digest::Sha256Digest;
use crate::formats::Kind;
use crate::memory::Weigh;
use crate::store::ObjectId;

/// Holds all that listings need to know of an item. A pushed store's catalogue carries it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) kind: Kind,
    /// The size of the original, or of an image's layers together.
    pub(crate) size: u64,
    pub(crate) mtime: i64,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) program: bool,
    /// A package's `name@version`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) package: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) layers: Vec<LayerSummary>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct LayerSummary {
    pub(crate) diff_id: Sha256Digest,
    pub(crate) stream: ObjectId,
    /// This is `None` if the stream's header could not be read.
    pub(crate) size: Option<u64>,
}

impl Summary {
    pub(super) fn new(kind: Kind, size: u64, mtime: i64) -> Self {
        Self { kind, size, mtime, program: false, package: None, layers: Vec::new() }
    }
}

impl Weigh for Summary {
    fn weight(&self) -> usize {
        256 + size_of_val(&*self.layers)
    }
}
