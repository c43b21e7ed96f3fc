//! The one cache of decoded blocks: Wasm frames, splitstream frames, zip members and rebuilt files.
//!
//! Each decoded file has a [`BlockCache`] of its own, so a block's index is its whole key: no other file, store or
//! setting can see the block. A file keeps only its last few blocks, which bounds what a sequential read takes.
//! When all files together exceed their share of the budget, the file that was read longest ago loses blocks first.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use lru::LruCache;
use parking_lot::Mutex;

use super::budget::block_budget;
use crate::error::Result;
use crate::sys::now_millis;

/// A block counts for this much more than its size, for the bookkeeping.
const OVERHEAD_BYTES: usize = 384;

/// This lock is never held while a block is decoded or copied.
static TABLE: LazyLock<Mutex<BlockTable>> = LazyLock::new(|| Mutex::new(BlockTable::new()));

pub(crate) type Block = Arc<Vec<u8>>;

/// One file's part of the cache. Dropping it frees the file's blocks.
pub(crate) struct BlockCache {
    id: u64,
    max_blocks: usize,
}

impl BlockCache {
    /// A lookup searches the file's blocks one by one, so `max_blocks` should be a few dozen at most.
    pub(crate) fn new(max_blocks: usize) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self { id: NEXT_ID.fetch_add(1, Relaxed), max_blocks }
    }

    /// Returns a number that no other file's cache ever has.
    pub(crate) fn id(&self) -> u64 {
        self.id
    }

    pub(crate) fn get(&self, index: usize) -> Option<Block> {
        let entry = TABLE.lock().find(self.id, index)?;
        entry.slot.lock().clone()
    }

    /// Returns block `index`, which has `size` bytes. If it is not cached, `decode` appends it to an empty buffer.
    ///
    /// `decode` may ask for blocks of lower indexes. A failure is not kept, so a healed object is picked up.
    pub(crate) fn get_or_decode(
        &self,
        index: usize,
        size: usize,
        decode: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<Block> {
        let (entry, evicted) = TABLE.lock().find_or_add(self, index, size, block_budget());
        let mut slot = entry.slot.lock();
        if let Some(block) = &*slot {
            return Ok(block.clone());
        }
        // A daemon gives freed memory back at once, and would fault a new buffer in for every block.
        let spare = evicted.into_iter().filter_map(into_buffer).find(|buffer| buffer.capacity() <= entry.capacity);
        let mut buffer = spare.unwrap_or_default();
        buffer.clear();
        buffer.reserve_exact(size);
        decode(&mut buffer)?;
        Ok(slot.insert(Arc::new(buffer)).clone())
    }
}

impl Drop for BlockCache {
    fn drop(&mut self) {
        let _freed_outside_the_lock = TABLE.lock().remove_file(self.id);
    }
}

pub(super) fn total_bytes() -> usize {
    TABLE.lock().bytes
}

/// Frees the blocks of the files that were last read before `idle_since`, by [`now_millis`].
pub(super) fn evict_idle(idle_since: u64) {
    let _freed_outside_the_lock = TABLE.lock().remove_idle(idle_since);
}

/// Returns the buffer of an evicted block, unless a reader still uses it.
fn into_buffer(entry: BlockEntry) -> Option<Vec<u8>> {
    Arc::into_inner(Arc::into_inner(entry.slot)?.into_inner()?)
}

#[derive(Clone)]
struct BlockEntry {
    index: usize,
    /// The most that the block's buffer may hold, which is what counts towards the budget.
    capacity: usize,
    last_used: u64,
    /// The slot is locked while the block is decoded, so that readers share the work.
    slot: Arc<Mutex<Option<Block>>>,
}

struct BlockTable {
    /// The blocks of each file that has any, the most recently used first.
    files: LruCache<u64, VecDeque<BlockEntry>>,
    bytes: usize,
}

impl BlockTable {
    fn new() -> Self {
        Self { files: LruCache::unbounded(), bytes: 0 }
    }

    fn find(&mut self, file: u64, index: usize) -> Option<BlockEntry> {
        let entries = self.files.get_mut(&file)?;
        let entry = entries.remove(entries.iter().position(|entry| entry.index == index)?)?;
        entries.push_front(BlockEntry { last_used: now_millis(), ..entry });
        entries.front().cloned()
    }

    /// Returns the block's entry, and those that were evicted for it. A new block stays even if it exceeds `budget`.
    fn find_or_add(
        &mut self,
        file: &BlockCache,
        index: usize,
        size: usize,
        budget: usize,
    ) -> (BlockEntry, Vec<BlockEntry>) {
        let mut evicted = Vec::new();
        if let Some(entry) = self.find(file.id, index) {
            return (entry, evicted);
        }
        if self.files.peek(&file.id).is_some_and(|entries| entries.len() >= file.max_blocks) {
            evicted.extend(self.evict_oldest_of(file.id));
        }
        // The block takes over the buffer of the one that it replaces, even if that is larger.
        let capacity = evicted.first().map_or(size, |replaced| replaced.capacity.max(size));
        self.bytes += capacity + OVERHEAD_BYTES;
        while self.bytes > budget
            && let Some((&idle_file, _)) = self.files.peek_lru()
        {
            evicted.extend(self.evict_oldest_of(idle_file));
        }
        let entry = BlockEntry { index, capacity, last_used: now_millis(), slot: Arc::default() };
        self.files.get_or_insert_mut(file.id, VecDeque::new).push_front(entry.clone());
        (entry, evicted)
    }

    fn evict_oldest_of(&mut self, file: u64) -> Option<BlockEntry> {
        let entries = self.files.peek_mut(&file)?;
        let entry = entries.pop_back()?;
        if entries.is_empty() {
            self.files.pop(&file);
        }
        self.bytes -= entry.capacity + OVERHEAD_BYTES;
        Some(entry)
    }

    fn remove_idle(&mut self, idle_since: u64) -> Vec<BlockEntry> {
        let mut removed = Vec::new();
        while let Some((&file, entries)) = self.files.peek_lru()
            && entries.iter().all(|entry| entry.last_used < idle_since)
        {
            removed.extend(self.remove_file(file));
        }
        removed
    }

    fn remove_file(&mut self, file: u64) -> VecDeque<BlockEntry> {
        let entries = self.files.pop(&file).unwrap_or_default();
        self.bytes -= entries.iter().map(|entry| entry.capacity + OVERHEAD_BYTES).sum::<usize>();
        entries
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use super::*;
    use crate::error::error;

    const SIZE: usize = 1000;
    const WEIGHT: usize = SIZE + OVERHEAD_BYTES;

    fn indexes(table: &BlockTable, file: &BlockCache) -> Vec<usize> {
        table.files.peek(&file.id).into_iter().flatten().map(|entry| entry.index).collect()
    }

    fn read(file: &BlockCache, index: usize, byte: u8) -> Block {
        let decode = |buffer: &mut Vec<u8>| {
            buffer.resize(SIZE, byte);
            Ok(())
        };
        file.get_or_decode(index, SIZE, decode).unwrap()
    }

    #[test]
    fn a_sequential_read_keeps_its_last_blocks_and_evicts_no_others() {
        let (mut table, small, large) = (BlockTable::new(), BlockCache::new(3), BlockCache::new(3));
        table.find_or_add(&small, 0, SIZE, 5 * WEIGHT);
        for index in 0..100 {
            table.find_or_add(&large, index, SIZE, 5 * WEIGHT);
        }
        assert_eq!((indexes(&table, &small), indexes(&table, &large)), (vec![0], vec![99, 98, 97]));
    }

    #[test]
    fn the_file_that_was_read_longest_ago_loses_its_oldest_block() {
        let (mut table, files) = (BlockTable::new(), [(); 3].map(|()| BlockCache::new(4)));
        for (file, index) in [(0, 0), (1, 0), (1, 1), (1, 0), (0, 0), (2, 0)] {
            table.find_or_add(&files[file], index, SIZE, 3 * WEIGHT);
        }
        assert_eq!(files.each_ref().map(|file| indexes(&table, file)), [[0], [0], [0]]);
    }

    #[test]
    fn only_an_idle_file_loses_its_blocks() {
        let (mut table, files) = (BlockTable::new(), [(); 2].map(|()| BlockCache::new(4)));
        for (file, last_used) in files.iter().zip([10, 20]) {
            table.find_or_add(file, 0, SIZE, 3 * WEIGHT);
            table.files.peek_mut(&file.id).unwrap()[0].last_used = last_used;
        }
        table.remove_idle(15);
        assert_eq!((indexes(&table, &files[0]), indexes(&table, &files[1]), table.bytes), (vec![], vec![0], WEIGHT));
    }

    #[test]
    fn only_a_single_block_ever_exceeds_the_budget() {
        let (mut table, mut rng) = (BlockTable::new(), fastrand::Rng::with_seed(1));
        let files: Vec<_> = (1..10).map(BlockCache::new).collect();
        for _ in 0..5000 {
            let file = &files[rng.usize(..files.len())];
            match rng.u8(..20) {
                0 => drop(table.remove_file(file.id)),
                1 => drop(table.find_or_add(file, rng.usize(..20), 20 * WEIGHT, 10 * WEIGHT)),
                _ => drop(table.find_or_add(file, rng.usize(..20), rng.usize(..SIZE), 10 * WEIGHT)),
            }
            let weights: Vec<_> =
                table.files.iter().flat_map(|(_, all)| all).map(|entry| entry.capacity + OVERHEAD_BYTES).collect();
            assert_eq!(weights.iter().sum::<usize>(), table.bytes);
            assert!(table.bytes <= 10 * WEIGHT || weights.len() == 1);
            assert!(indexes(&table, file).len() <= file.max_blocks);
        }
    }

    #[test]
    fn readers_of_one_block_share_one_decode() {
        let (file, decodes, start) = (BlockCache::new(1), AtomicU64::new(0), Instant::now());
        let decode = |buffer: &mut Vec<u8>| {
            decodes.fetch_add(1, Relaxed);
            // This waits until the slot is held by the table, by this loop and by all eight readers.
            while TABLE.lock().find(file.id, 0).is_some_and(|entry| Arc::strong_count(&entry.slot) < 10) {
                assert!(start.elapsed() < Duration::from_secs(30), "the other readers did not wait");
                std::thread::yield_now();
            }
            buffer.push(7);
            Ok(())
        };
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| assert_eq!(*file.get_or_decode(0, 1, decode).unwrap(), [7]));
            }
        });
        assert_eq!(decodes.into_inner(), 1);
    }

    #[test]
    fn a_block_outlives_its_eviction_and_is_freed_with_its_file() {
        let (file, other) = (BlockCache::new(1), BlockCache::new(1));
        let held = read(&file, 0, 1);
        assert_eq!([read(&other, 0, 2)[0], read(&file, 1, 3)[0], read(&file, 2, 4)[0], held[0]], [2, 3, 4, 1]);
        let last = Arc::downgrade(&read(&file, 2, 4));
        drop(file);
        assert!(last.upgrade().is_none());
    }

    #[test]
    fn a_block_counts_for_the_larger_buffer_of_the_one_that_it_replaces() {
        let (mut table, file) = (BlockTable::new(), BlockCache::new(1));
        table.find_or_add(&file, 0, SIZE, 5 * WEIGHT);
        assert_eq!(table.find_or_add(&file, 1, SIZE / 2, 5 * WEIGHT).0.capacity, SIZE);
        assert_eq!(table.bytes, WEIGHT);
    }

    #[test]
    fn a_failure_is_not_kept() {
        let file = BlockCache::new(1);
        assert!(file.get_or_decode(0, SIZE, |_| Err(error!(Damaged, "it is damaged"))).is_err());
        assert!(file.get(0).is_none());
        assert_eq!(read(&file, 0, 5)[0], 5);
    }
}
