//! What is kept in memory only to save work, and the one budget for it.
//!
//! [`Cached`] cells hold trees and block hashes, and [`BlockCache`] holds decoded file data. Each has a fixed
//! share of the budget, so no amount of reading evicts a tree.

mod blocks;
mod cached;

pub(crate) use blocks::{Block, BlockCache};
pub(crate) use cached::{Cached, Weigh, keep_to_budget, total_bytes};

const BUDGET_BYTES: usize = 512 << 20;

/// The share of decoded blocks. It is small, since the page cache has what a mount has served.
const BLOCK_BUDGET: usize = BUDGET_BYTES / 16;

/// The share of what a recorded start has read ahead and its reader has not yet asked for.
pub(crate) const PREFETCH_BUDGET: usize = BUDGET_BYTES / 8;

/// The share of [`Cached`] cells.
const CELL_BUDGET: usize = BUDGET_BYTES - BLOCK_BUDGET - PREFETCH_BUDGET;
