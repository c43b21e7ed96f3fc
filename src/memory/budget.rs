//! The one budget, and its shares.

use std::sync::OnceLock;

use crate::sys::resources::{address_space_limit, memory_limit};

const USUAL_BYTES: u64 = 512 << 20;
const SMALL_BYTES: usize = 256 << 20;
/// Fewer blocks than this would not hold one Wasm frame with its bases.
const LEAST_BLOCK_BYTES: usize = 8 << 20;
/// This much is set aside for the buffers of threads.
const BUFFER_BYTES: usize = 16 << 20;

static BUDGET: OnceLock<usize> = OnceLock::new();

/// Sets the budget, if one is given and none has been used. It also tunes the allocator, so it is not for the library.
pub(crate) fn set_budget(bytes: Option<u64>) {
    if let Some(bytes) = bytes {
        BUDGET.get_or_init(|| bytes as usize);
    }
    // A heap for each thread is faster. But each keeps what it has freed, and reserves 64 MiB of address space.
    if budget() < SMALL_BYTES || address_space_limit().is_some() {
        crate::sys::make_no_more_heaps();
    }
}

/// The rest of a limit is for threads, for values that are being built, and for the page cache.
pub(crate) fn budget() -> usize {
    *BUDGET.get_or_init(|| memory_limit().map_or(USUAL_BYTES, |limit| USUAL_BYTES.min(limit / 3)) as usize)
}

/// Returns the share of decoded blocks. It is small, since the page cache has what a mount has served.
pub(super) fn block_budget() -> usize {
    (budget() / 16).max(LEAST_BLOCK_BYTES.min(budget() / 4))
}

/// Returns the share of what a recorded start has read ahead and its reader has not yet asked for.
pub(crate) fn prefetch_budget() -> usize {
    budget() / 8
}

/// Returns the share of [`Cached`](super::Cached) cells.
pub(super) fn cell_budget() -> usize {
    budget() - block_budget() - prefetch_budget() - BUFFER_BYTES.min(budget() / 4)
}
