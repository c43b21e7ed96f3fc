//! A file of `lib/` that is not stored, but built when it is read.

use crate::content::{Content, ReadAt};
use crate::error::Result;
use crate::memory::BlockCache;

/// Returns a file of `size` bytes, which `build` makes whenever they are read and not in the cache.
pub(super) fn rebuilt(size: usize, build: impl Fn() -> Result<Vec<u8>> + Send + Sync + 'static) -> Content {
    Content::new(Rebuilt { build, size, cache: BlockCache::new(1) })
}

struct Rebuilt<Build> {
    build: Build,
    size: usize,
    cache: BlockCache,
}

impl<Build: Fn() -> Result<Vec<u8>> + Send + Sync> ReadAt for Rebuilt<Build> {
    fn size(&self) -> u64 {
        self.size as u64
    }

    fn fill(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        let build = |bytes: &mut Vec<u8>| (self.build)().map(|built| bytes.extend(built));
        self.cache.get_or_decode(0, self.size, build)?.fill(buf, offset)
    }
}
