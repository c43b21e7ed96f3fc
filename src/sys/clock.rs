//! A clock whose readings fit in an atomic.

use std::sync::LazyLock;
use std::time::Instant;

/// Returns the milliseconds since the first call. They never go back.
pub(crate) fn now_millis() -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_millis() as u64
}
