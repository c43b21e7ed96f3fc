//! Keeps a fetch in the background behind those that a program waits for, and under a rate.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::layout::{CHUNK_BYTES, PACK_BYTES};
use crate::error::Result;

/// A start has gaps between its reads. One this long is taken for its end.
const QUIET_TIME: Duration = Duration::from_secs(1);
/// A request yields for no longer, so that a program which never stops reading cannot stop a fill.
const LONGEST_YIELD: Duration = Duration::from_secs(5);
const CHECK_PERIOD: Duration = Duration::from_millis(50);

/// What a [`Pace`] needs to know of the work around it.
pub(crate) trait Foreground: Send + Sync {
    /// Returns how long it is since a program last needed the network.
    fn idle_time(&self) -> Duration;

    /// Fails if the work in the background is to end.
    fn check_wanted(&self) -> Result<()> {
        Ok(())
    }
}

pub(crate) struct Pace {
    bytes_per_second: Option<u64>,
    /// The time by which the rate has paid for all requests so far.
    paid_until: Mutex<Instant>,
    foreground: Box<dyn Foreground>,
}

impl Pace {
    pub(crate) fn new(bytes_per_second: Option<u64>, foreground: impl Foreground + 'static) -> Self {
        Self { bytes_per_second, paid_until: Mutex::new(Instant::now()), foreground: Box::new(foreground) }
    }

    /// Under a rate, a request takes no more than a second's worth, or else one chunk.
    pub(super) fn chunks_per_request(&self) -> usize {
        (self.bytes_per_second.unwrap_or(PACK_BYTES).clamp(CHUNK_BYTES, PACK_BYTES) / CHUNK_BYTES) as usize
    }

    pub(crate) fn check_wanted(&self) -> Result<()> {
        self.foreground.check_wanted()
    }

    /// Returns when it is the turn of a request for this many bytes.
    pub(crate) fn wait(&self, bytes: u64) -> Result<()> {
        let started = Instant::now();
        while self.foreground.idle_time() < QUIET_TIME && started.elapsed() < LONGEST_YIELD {
            self.check_wanted()?;
            std::thread::sleep(CHECK_PERIOD);
        }
        self.keep_rate(bytes)
    }

    /// Returns when the rate has paid for this many bytes more.
    pub(crate) fn keep_rate(&self, bytes: u64) -> Result<()> {
        let cost = self.bytes_per_second.map_or(0.0, |rate| bytes as f64 / rate as f64);
        let mut paid_until = self.paid_until.lock();
        let due = Instant::now().max(*paid_until) + Duration::from_secs_f64(cost);
        *paid_until = due;
        drop(paid_until);
        while let Some(rest) = due.checked_duration_since(Instant::now()) {
            self.check_wanted()?;
            std::thread::sleep(rest.min(CHECK_PERIOD));
        }
        self.check_wanted()
    }
}
