//! Warnings that would otherwise repeat at every read or every listing.

use std::fmt::Display;
use std::num::NonZeroUsize;
use std::sync::LazyLock;

use lru::LruCache;
use parking_lot::Mutex;

use crate::digest::Sha256Digest;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub(crate) fn warn_once(message: impl Display) {
    static SAID: LazyLock<Mutex<LruCache<Sha256Digest, ()>>> = LazyLock::new(|| Mutex::new(LruCache::new(REMEMBERED)));
    let message = message.to_string();
    if SAID.lock().put(Sha256Digest::of(message.as_bytes()), ()).is_none() {
        tracing::warn!("{message}");
    }
}
