//! A file of `lib/` that is not stored, but built when it is read.

use crate::content::{Content, ReadAt};
use crate::error::Result;
use crate::memory::BlockCache;

/// Returns a file of `size` bytes, which `build` makes whenever they are read and not in the cache.
pub(super) fn rebuilt(size: usize, build: impl Fn() -> Result<Vec<u8>> + Send + Sync + 'static) -> Content {
    let cache = BlockCache::new(1);
    Content::from_fn(size as u64, 0, move |buf, offset| {
        cache.get_or_decode(0, size, |bytes| build().map(|built| bytes.extend(built)))?.fill(buf, offset)
    })
}
