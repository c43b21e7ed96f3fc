//! One server's time at a mount: whether it gets anywhere, and how it stops between two requests.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

use fuser::Request;

use super::pool::{Rota, Work};
use crate::fuse::Supervisor;

/// The kernel sets this bit in the id of a request that it sends again.
const RESENT: u64 = 1 << 63;

pub(crate) struct Shift {
    supervisor: Arc<dyn Supervisor>,
    rota: Rota,
    /// Requests under way that an earlier server took too, and may have died of.
    resent: AtomicUsize,
    has_made_progress: AtomicBool,
    is_ending: AtomicBool,
    stopped_threads: AtomicUsize,
}

/// One request. Drop it after the reply has gone: that waits until this thread is needed again.
pub(crate) struct Turn<'s> {
    shift: &'s Shift,
    is_resent: bool,
}

impl Shift {
    pub(crate) fn new(supervisor: Arc<dyn Supervisor>, rota: Rota) -> Self {
        let (resent, has_made_progress, is_ending, stopped_threads) = Default::default();
        Self { supervisor, rota, resent, has_made_progress, is_ending, stopped_threads }
    }

    pub(crate) fn turn(&self, request: &Request, work: Work) -> Turn<'_> {
        self.rota.begin(work);
        let is_resent = request.unique().0 & RESENT != 0;
        if is_resent {
            self.resent.fetch_add(1, SeqCst);
        }
        Turn { shift: self, is_resent }
    }

    /// Tells the supervisor, once, if nothing that earlier servers left is still unanswered.
    /// Those requests are first in the queue, so call it after a new one, or after a while.
    pub(crate) fn report_progress(&self) {
        if !self.has_made_progress.load(Relaxed)
            && self.resent.load(SeqCst) == 0
            && !self.has_made_progress.swap(true, Relaxed)
        {
            self.supervisor.note_progress();
        }
    }

    /// From now on, a thread that has answered a request takes no other.
    pub(crate) fn end(&self) {
        self.is_ending.store(true, SeqCst);
        self.rota.dismiss();
    }

    pub(crate) fn stopped_threads(&self) -> usize {
        self.stopped_threads.load(SeqCst)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if self.is_resent {
            self.shift.resent.fetch_sub(1, SeqCst);
        } else {
            self.shift.report_progress();
        }
        self.shift.rota.end();
        if self.shift.is_ending.load(Relaxed) {
            self.shift.stopped_threads.fetch_add(1, SeqCst);
            // fuser has no way to end a thread, and the process is about to exit.
            loop {
                std::thread::park();
            }
        }
    }
}
