//! What a process counts for its operator, and the endpoint from which Prometheus takes that.
//!
//! Every figure is one word of an array. A mount's array is in memory that its holder keeps, so it outlives a server.

mod endpoint;
mod text;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

pub(crate) use endpoint::{listen, serve};
pub(crate) use text::{Process, Sample};

use crate::error::{Error, ErrorKind};
use crate::sys::resources::resident_bytes;

/// A later release takes a mount's words over, so no position may change. Those of the timings follow these.
#[derive(Clone, Copy)]
pub(crate) enum Figure {
    /// This is 1 once somebody wants requests to be timed.
    IsTiming = 0,
    ServedBytes = 1,
    FetchedBytes = 2,
    CachedBytes = 3,
    FailedChecks = 4,
    FailedFetches = 5,
    IoErrors = 6,
    Restarts = 7,
    MemoryUsed = 8,
    MemoryBudget = 9,
    MemoryResident = 10,
    CacheUsed = 11,
    CacheLimit = 12,
    PendingFills = 13,
    PendingFillBytes = 14,
    StoredLayers = 15,
    LazyLayers = 16,
    ImportedLayers = 17,
    UnpackedLayers = 18,
    WholeFills = 19,
    FalseFills = 20,
    FailedFills = 21,
    FreedBytes = 22,
}

/// What is timed: a mount's requests, and then a snapshotter's calls. No position may change.
#[derive(Clone, Copy)]
pub(crate) enum Timed {
    Lookup = 0,
    Getattr = 1,
    Read = 2,
    Readdir = 3,
    Readlink = 4,
    Open = 5,
    Xattr = 6,
    OtherRequest = 7,
    Prepare = 8,
    Commit = 9,
    Apply = 10,
    Remove = 11,
    OtherCall = 12,
}

pub(crate) const WORDS: usize = 512;
const FIRST_TIMING: usize = 64;
/// A timing has a count for each bucket, one for the rest, and the sum in nanoseconds as its last word.
const TIMING_WORDS: usize = 16;
const BUCKET_MICROS: [u64; 11] = [10, 50, 250, 1000, 5000, 25_000, 100_000, 500_000, 2_000_000, 10_000_000, 30_000_000];

static SHARED: OnceLock<&[AtomicU64]> = OnceLock::new();

/// Counts in these [`WORDS`] words from now on.
pub(crate) fn count_in(words: &'static [AtomicU64]) {
    SHARED.get_or_init(|| words);
}

fn words() -> &'static [AtomicU64] {
    static OWN: [AtomicU64; WORDS] = [const { AtomicU64::new(0) }; WORDS];
    SHARED.get().copied().unwrap_or(&OWN)
}

impl Figure {
    pub(crate) fn add(self, amount: u64) {
        words()[self as usize].fetch_add(amount, Relaxed);
    }

    pub(crate) fn set(self, value: u64) {
        words()[self as usize].store(value, Relaxed);
    }
}

pub(crate) fn count_if_damaged(error: &Error) {
    if error.kind() == ErrorKind::Damaged {
        Figure::FailedChecks.add(1);
    }
}

impl Timed {
    fn first_word(self) -> usize {
        FIRST_TIMING + TIMING_WORDS * self as usize
    }

    /// Returns `None` while nobody has asked for metrics, which spares a request the clock.
    pub(crate) fn start(self) -> Option<Timer> {
        (words()[Figure::IsTiming as usize].load(Relaxed) != 0).then(|| Timer(self, Instant::now()))
    }
}

/// It counts its time when it is dropped.
pub(crate) struct Timer(Timed, Instant);

impl Drop for Timer {
    fn drop(&mut self) {
        let (timing, nanos) = (&words()[self.0.first_word()..], self.1.elapsed().as_nanos() as u64);
        timing[BUCKET_MICROS.partition_point(|bound| 1000 * bound < nanos)].fetch_add(1, Relaxed);
        timing[TIMING_WORDS - 1].fetch_add(nanos, Relaxed);
    }
}

/// Returns this process's figures, and has it time its work from now on.
pub(crate) fn figures() -> Vec<u64> {
    Figure::IsTiming.set(1);
    Figure::MemoryUsed.set(crate::memory::used_bytes() as u64);
    Figure::MemoryBudget.set(crate::memory::budget() as u64);
    Figure::MemoryResident.set(resident_bytes().unwrap_or(0));
    words().iter().map(|word| word.load(Relaxed)).collect()
}
