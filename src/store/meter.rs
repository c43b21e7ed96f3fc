//! The statistics of a store that fetches its objects.

use serde::{Deserialize, Serialize};

use crate::digest::Sha256Digest;

#[derive(Serialize, Deserialize)]
pub(crate) struct CacheUse {
    pub(crate) folder: String,
    /// The bytes cached by all the stores that share the folder.
    pub(crate) bytes: u64,
    pub(crate) limit: u64,
}

/// A lazy layer, or a store at a URL, that is being fetched in the background.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct FillStatus {
    /// The image that the layer came with, or the URL.
    pub(crate) source: String,
    /// The layer's diff id.
    pub(crate) layer: Option<Sha256Digest>,
    pub(crate) total_bytes: u64,
    #[serde(flatten)]
    pub(crate) progress: FillProgress,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct FillProgress {
    pub(crate) done_bytes: u64,
    /// Why the fill is not going on.
    pub(crate) problem: Option<String>,
}

pub(crate) trait Meter: Send + Sync {
    /// Returns the bytes that this process has fetched.
    fn fetched_bytes(&self) -> u64;

    fn cache_use(&self) -> Option<CacheUse>;

    fn fills(&self) -> Vec<FillStatus>;
}
