//! The statistics of a store that fetches its objects.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(crate) struct CacheUse {
    pub(crate) folder: String,
    /// The bytes cached by all the stores that share the folder.
    pub(crate) bytes: u64,
    pub(crate) limit: u64,
}

pub(crate) trait Meter: Send + Sync {
    /// Returns the bytes that this process has fetched.
    fn fetched_bytes(&self) -> u64;

    fn cache_use(&self) -> CacheUse;
}
