//! Warnings that would otherwise repeat at every read or every listing.

use std::fmt::Display;
use std::num::NonZeroUsize;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use crate::digest::Sha256Digest;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// A mount runs for months, and its latest errors should be those that still happen.
const REPEAT_AFTER: Duration = Duration::from_secs(3600);

pub(crate) fn warn_once(message: impl Display) {
    static WARNED: LazyLock<Mutex<LruCache<Sha256Digest, Instant>>> =
        LazyLock::new(|| Mutex::new(LruCache::new(REMEMBERED)));
    let message = message.to_string();
    let (key, mut warned) = (Sha256Digest::of(message.as_bytes()), WARNED.lock());
    if warned.get(&key).is_none_or(|at| at.elapsed() > REPEAT_AFTER) {
        warned.put(key, Instant::now());
        // It is logged under the lock, so that a second reader does not get its error before the cause is in the log.
        tracing::warn!("{message}");
    }
}
