//! Bytes that were inflated or rebuilt for a read, kept for the reads that
//! follow. One cache serves the process, so its size does not grow with the
//! number of packages.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};

use lru::LruCache;
use parking_lot::Mutex;

use crate::content::{Content, ReadAt};
use crate::error::Result;

const CAPACITY_BYTES: usize = 16 << 20;
const ENTRY_BYTES: usize = 96;

/// Stands for one file, and is never used for another.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Owner(u64);

struct Blocks {
    recent: LruCache<(Owner, u64), Arc<[u8]>>,
    bytes: usize,
}

static BLOCKS: LazyLock<Mutex<Blocks>> =
    LazyLock::new(|| Mutex::new(Blocks { recent: LruCache::unbounded(), bytes: 0 }));

impl Owner {
    pub(super) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }

    pub(super) fn get(self, index: u64) -> Option<Arc<[u8]>> {
        BLOCKS.lock().recent.get(&(self, index)).cloned()
    }

    /// The newest block always stays, however large it is.
    pub(super) fn put(self, index: u64, block: &[u8]) -> Arc<[u8]> {
        let block = Arc::<[u8]>::from(block);
        let mut blocks = BLOCKS.lock();
        if blocks.recent.put((self, index), block.clone()).is_none() {
            blocks.bytes += ENTRY_BYTES + block.len();
        }
        while blocks.bytes > CAPACITY_BYTES
            && blocks.recent.len() > 1
            && let Some((_, oldest)) = blocks.recent.pop_lru()
        {
            blocks.bytes -= ENTRY_BYTES + oldest.len();
        }
        block
    }
}

/// A file of `size` bytes, which `build` makes whenever they are read and not in the cache.
pub(super) fn rebuilt(size: usize, build: impl Fn() -> Result<Vec<u8>> + Send + Sync + 'static) -> Content {
    Content::new(Rebuilt { build, size: size as u64, cached: Mutex::new(Owner::new()) })
}

struct Rebuilt<Build> {
    build: Build,
    size: u64,
    /// Locked so that readers who arrive together build the file once.
    cached: Mutex<Owner>,
}

impl<Build: Fn() -> Result<Vec<u8>> + Send + Sync> ReadAt for Rebuilt<Build> {
    fn size(&self) -> u64 {
        self.size
    }

    fn fill(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        let cached = self.cached.lock();
        let bytes = match cached.get(0) {
            Some(bytes) => bytes,
            None => cached.put(0, &(self.build)()?),
        };
        drop(cached);
        buf.copy_from_slice(&bytes[offset as usize..][..buf.len()]);
        Ok(())
    }
}
