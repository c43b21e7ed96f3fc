//! Bounds how long containerd waits for work that may hang. It holds a lock meanwhile, for which its whole node queues.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::time::Duration;

use crate::error::{Result, bail, ensure};

/// With what follows it in a `Prepare`, this keeps containerd's wait for a network under two seconds.
pub(super) const NETWORK_LIMIT: Duration = Duration::from_millis(1800);
const PROBE_PAUSE: Duration = Duration::from_secs(2);

/// Once work is late, no other begins until that has ended and a probe succeeds. So a hang costs the wait once.
pub(super) struct TimeLimit {
    /// What is waited for, as messages name it.
    subject: &'static str,
    limit: Duration,
    late: AtomicUsize,
}

impl TimeLimit {
    pub(super) fn new(subject: &'static str, limit: Duration) -> Self {
        Self { subject, limit, late: 0.into() }
    }

    /// Runs `work` on a thread, where it goes on if it is late. The error says why there is no result.
    pub(super) fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce() -> T + Send + 'static,
        probe: impl Fn() -> bool + Send + 'static,
    ) -> Result<T> {
        ensure!(self.late.load(SeqCst) == 0, Io, "{} has not answered since it was last too slow", self.subject);
        // The channel has no room, so the result is either taken or comes back to the sender.
        let (sender, receiver) = sync_channel(0);
        let limit = self.clone();
        std::thread::Builder::new().name("limited".into()).spawn(move || {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            if sender.send(outcome).is_err() {
                while !probe() {
                    std::thread::sleep(PROBE_PAUSE);
                }
                limit.late.fetch_sub(1, SeqCst);
            }
        })?;
        match receiver.recv_timeout(self.limit) {
            Ok(Ok(result)) => Ok(result),
            Ok(Err(_)) | Err(RecvTimeoutError::Disconnected) => bail!(Io, "it failed unexpectedly"),
            Err(RecvTimeoutError::Timeout) => {
                self.late.fetch_add(1, SeqCst);
                bail!(Io, "{} did not answer within {:.1} s", self.subject, self.limit.as_secs_f32())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn after_late_work_none_begins_until_that_ends_and_the_probe_succeeds() {
        let limit = Arc::new(TimeLimit::new("the source", Duration::from_millis(300)));
        let ((finish, finished), (probing, is_probing), (answer, answered)) = (channel(), channel(), channel());
        let probe = move || probing.send(()).is_ok() && answered.recv().is_ok();
        let late = limit.run(move || finished.recv().unwrap(), probe).unwrap_err();
        assert!(late.to_string().contains("within 0.3 s"), "{late}");
        let is_refused = || limit.run(|| (), || true).is_err_and(|error| error.to_string().contains("since"));
        assert!(is_refused());
        finish.send(()).unwrap();
        is_probing.recv().unwrap();
        assert!(is_refused());
        answer.send(()).unwrap();
        assert!((0..1000).any(|_| {
            std::thread::sleep(Duration::from_millis(10));
            limit.run(|| 7, || true).ok() == Some(7)
        }));
    }
}
