//! Polls for the kernel's next request without going to sleep, for a moment and on a core that would be idle.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};

use super::pool::RequestQueue;
use crate::fuse::notifier::Notifier;

/// This covers most of the pauses between a starting program's requests. Twice as long gained nothing.
const POLL_TIME: Duration = Duration::from_micros(500);
/// Counting the running threads visits every core, so a count is believed for this long.
const COUNT_LIFETIME: Duration = Duration::from_micros(500);
/// After this many longer pauses in a row there is no polling, until requests come close together again.
const MOST_MISSES: u32 = 3;

pub(crate) struct BusyPoll {
    notifier: Arc<Notifier>,
    /// There is no history if polling is off, if there is never a core to spare, or if there is no way to tell.
    history: Option<Mutex<PollHistory>>,
}

/// Tells whether polling is likely to pay.
struct PollHistory {
    /// The open `/proc/loadavg`.
    file: File,
    cores: usize,
    has_spare_core: bool,
    count_due: Instant,
    last_answer: Instant,
    misses: u32,
}

/// The fourth field is the number of threads that are running or ready to, a `/`, and the number of all.
fn running_threads(loadavg: &[u8]) -> Option<usize> {
    str::from_utf8(loadavg).ok()?.split(' ').nth(3)?.split_once('/')?.0.parse().ok()
}

impl PollHistory {
    /// Says whether to poll after a request that has been answered `now`.
    fn should_poll(&mut self, now: Instant) -> bool {
        let pause = now - std::mem::replace(&mut self.last_answer, now);
        self.misses = if pause < POLL_TIME { 0 } else { self.misses.saturating_add(1) };
        self.misses < MOST_MISSES && self.has_spare_core(now)
    }

    /// Says whether every thread that wants a core has one, this thread included.
    fn has_spare_core(&mut self, now: Instant) -> bool {
        if now >= self.count_due {
            let mut text = [0; 128];
            let running = self.file.read_at(&mut text, 0).ok().and_then(|length| running_threads(&text[..length]));
            // A sandbox that does not count says 0.
            self.has_spare_core = running.is_some_and(|running| (1..=self.cores).contains(&running));
            self.count_due = now + COUNT_LIFETIME;
        }
        self.has_spare_core
    }
}

impl BusyPoll {
    pub(crate) fn new(notifier: Arc<Notifier>, is_enabled: bool) -> Self {
        let cores = crate::sys::parallel::cores();
        let file = File::open("/proc/loadavg").ok().filter(|_| is_enabled && cores > 1);
        let now = Instant::now();
        let history =
            |file| PollHistory { file, cores, has_spare_core: false, count_due: now, last_answer: now, misses: 0 };
        Self { notifier, history: file.map(history).map(Mutex::new) }
    }
}

impl RequestQueue for BusyPoll {
    fn has_request(&self) -> bool {
        let mut device = [PollFd::new(self.notifier.device(), PollFlags::IN)];
        rustix::event::poll(&mut device, Some(&Timespec::default())) != Ok(0)
    }

    fn poll(&self) {
        let started = Instant::now();
        if self.history.as_ref().is_some_and(|history| history.lock().should_poll(started)) {
            while started.elapsed() < POLL_TIME && !self.has_request() {
                // The reader may be confined to this very core.
                std::thread::yield_now();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_running_threads_are_read_from_the_kernels_own_line() {
        assert_eq!(running_threads(b"0.20 0.18 0.12 17/80 11206\n"), Some(17));
        assert_eq!(running_threads(b"0.20 0.18"), None);
        assert!(running_threads(&std::fs::read("/proc/loadavg").unwrap()).unwrap() >= 1);
    }
}
