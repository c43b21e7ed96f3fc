//! Tracks the requests that are under way, to tell whether a server makes progress and to stop it between two of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

use fuser::Request;

use super::callers::{CallerWatch, claim_reply};
use super::pool::{RequestCost, WorkerPool};
use crate::fuse::HolderLink;
use crate::metrics::{Timed, Timer};

/// The kernel sets this bit in the id of a request that it sends again.
const RESENT: u64 = 1 << 63;

pub(crate) struct RequestTracker {
    holder: Arc<dyn HolderLink>,
    pool: WorkerPool,
    /// A mount has none if no request can wait for the network.
    callers: Option<Arc<CallerWatch>>,
    /// The number of requests under way that an earlier server took too, and may have died of.
    resent: AtomicUsize,
    has_made_progress: AtomicBool,
    is_stopping: AtomicBool,
    stopped_threads: AtomicUsize,
}

/// Lives as long as one request. Drop it after the reply has gone, since that waits until this thread is needed again.
pub(crate) struct RequestGuard<'s> {
    requests: &'s RequestTracker,
    is_resent: bool,
    timer: Option<Timer>,
}

impl RequestTracker {
    pub(crate) fn new(holder: Arc<dyn HolderLink>, pool: WorkerPool, callers: Option<Arc<CallerWatch>>) -> Self {
        Self {
            holder,
            pool,
            callers,
            resent: 0.into(),
            has_made_progress: false.into(),
            is_stopping: false.into(),
            stopped_threads: 0.into(),
        }
    }

    pub(crate) fn begin(&self, request: &Request, kind: Timed, cost: RequestCost) -> RequestGuard<'_> {
        self.pool.begin(cost);
        if let Some(callers) = &self.callers {
            callers.begin(request.unique().0, request.pid());
        }
        let is_resent = request.unique().0 & RESENT != 0;
        if is_resent {
            self.resent.fetch_add(1, SeqCst);
        }
        RequestGuard { requests: self, is_resent, timer: kind.start() }
    }

    /// Tells the holder, once, if nothing that earlier servers left is still unanswered. Those requests are first in
    /// the queue, so call it after a new one, or after a while.
    pub(crate) fn report_progress(&self) {
        if !self.has_made_progress.load(Relaxed)
            && self.resent.load(SeqCst) == 0
            && !self.has_made_progress.swap(true, Relaxed)
        {
            self.holder.report_progress();
        }
    }

    /// From now on, a thread that has answered a request takes no other.
    pub(crate) fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
        self.pool.drain();
    }

    pub(crate) fn stopped_threads(&self) -> usize {
        self.stopped_threads.load(SeqCst)
    }
}

impl Drop for RequestGuard<'_> {
    fn drop(&mut self) {
        // The request is over, though the pool may park this thread for long.
        self.timer = None;
        claim_reply();
        if self.is_resent {
            self.requests.resent.fetch_sub(1, SeqCst);
        } else {
            self.requests.report_progress();
        }
        self.requests.pool.end();
        if self.requests.is_stopping.load(Relaxed) {
            self.requests.stopped_threads.fetch_add(1, SeqCst);
            // fuser has no way to end a thread, and the process is about to exit.
            loop {
                std::thread::park();
            }
        }
    }
}
