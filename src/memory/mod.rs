//! What is kept in memory only to save work.

mod cached;

pub(crate) use cached::{Cached, Weigh, keep_to_budget, total_bytes};
