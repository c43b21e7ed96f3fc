//! What a store that fetches its objects can say of itself.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub(crate) struct CacheUse {
    pub(crate) folder: String,
    /// Of all the stores that share the folder.
    pub(crate) bytes: u64,
    pub(crate) limit: u64,
}

pub(crate) trait Meter: Send + Sync {
    /// By this process.
    fn fetched_bytes(&self) -> u64;

    fn cache_use(&self) -> CacheUse;
}
