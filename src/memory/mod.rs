//! What is kept in memory only to save work, and the one budget for it.
//!
//! [`Cached`] cells hold trees and block hashes, and [`BlockCache`] holds decoded file data. Each has a fixed
//! share of the budget, so no amount of reading evicts a tree.

mod blocks;
mod budget;
mod cached;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) use blocks::{Block, BlockCache};
pub(crate) use budget::{budget, prefetch_budget, set_budget};
pub(crate) use cached::{Cached, Weigh, total_bytes};
use parking_lot::Mutex;

use crate::sys::resources::resident_bytes;
use crate::sys::{now_millis, release_free_memory};

/// A file's blocks go when it has not been read for this long.
const BLOCK_IDLE_MILLIS: u64 = 3000;
/// Cells that have not been used for this long go, until the rest is within a sixteenth of the budget.
const CELL_IDLE_MILLIS: u64 = 60_000;
const TRIM_MILLIS: u64 = 2000;

/// Returns all that is charged to the budget now, but for what a recorded start holds for a moment.
pub(crate) fn used_bytes() -> usize {
    total_bytes() + blocks::total_bytes()
}

/// Drops what is idle or over the budget, and gives free memory back. A daemon calls it at least once a second.
pub(crate) fn trim() {
    static LAST_TRIM: AtomicU64 = AtomicU64::new(0);
    static LAST_SIZES: Mutex<(usize, Option<u64>)> = Mutex::new((0, None));
    cached::keep_to_budget();
    let now = now_millis();
    if now < LAST_TRIM.load(Relaxed) + TRIM_MILLIS {
        return;
    }
    LAST_TRIM.store(now, Relaxed);
    blocks::evict_idle(now.saturating_sub(BLOCK_IDLE_MILLIS));
    if let Some(idle_since) = now.checked_sub(CELL_IDLE_MILLIS) {
        cached::evict_down_to(budget() / 16, |last_used, _| last_used < idle_since);
    }
    // An idle process is spared the walk of its heap.
    let sizes = || (used_bytes(), resident_bytes());
    let mut last_sizes = LAST_SIZES.lock();
    if *last_sizes != sizes() {
        release_free_memory();
        *last_sizes = sizes();
    }
}
