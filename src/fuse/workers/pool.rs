//! Decides which threads wait for the kernel's next request.
//!
//! A program that starts or walks a tree makes one request after another, and waking a thread for each costs many times
//! what the answer does. So while requests come singly, one thread takes them all and busy-polls for the next. The
//! others are parked, since the kernel would wake any that waited. They are unparked when requests queue up, when one
//! is slow, and when none has come for a while.

use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::busy_poll::BusyPoll;

/// A request waits for up to two of these behind one that was not expected to be slow.
const TICK: Duration = Duration::from_millis(1);
/// After this many ticks without a request, all threads wait on the device. So an idle mount has no timer, and each
/// thread sees its end.
const QUIET_TICKS: u32 = 10;

/// Says how long a request is expected to take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RequestCost {
    Short,
    Long,
}

pub(crate) struct WorkerPool {
    state: Mutex<PoolState>,
    wakeup: Condvar,
    busy_poll: BusyPoll,
}

#[derive(Default)]
struct PoolState {
    /// The threads that wait for a request, or are on their way to.
    waiting: usize,
    working: usize,
    parked: usize,
    /// The threads that count as waiting and have yet to wake up.
    waking: usize,
    /// One of the parked threads is counting ticks.
    has_timekeeper: bool,
    /// The number of requests so far.
    taken: u64,
    is_draining: bool,
}

impl WorkerPool {
    pub(crate) fn new(threads: usize, busy_poll: BusyPoll) -> Self {
        Self {
            state: Mutex::new(PoolState { waiting: threads, ..PoolState::default() }),
            wakeup: Condvar::new(),
            busy_poll,
        }
    }

    /// Notes that this thread has taken a request.
    pub(crate) fn begin(&self, cost: RequestCost) {
        let mut state = self.state.lock();
        state.waiting -= 1;
        state.working += 1;
        state.taken += 1;
        if state.waiting == 0 && state.parked > 0 && (cost == RequestCost::Long || self.busy_poll.has_request()) {
            self.unpark(&mut state, 1);
        }
    }

    /// Notes that this thread has answered its request, and returns when it should wait for another.
    pub(crate) fn end(&self) {
        let mut state = self.state.lock();
        state.working -= 1;
        let is_alone = state.working == 0 && !state.is_draining;
        if is_alone && state.waiting > 0 && !self.busy_poll.has_request() {
            return self.park(state);
        }
        state.waiting += 1;
        let is_only_waiter = is_alone && state.waiting == 1;
        drop(state);
        if is_only_waiter {
            self.busy_poll.poll();
        }
    }

    /// Unparks every thread, and parks none from now on.
    pub(crate) fn drain(&self) {
        let mut state = self.state.lock();
        state.is_draining = true;
        self.unpark(&mut state, usize::MAX);
    }

    fn unpark(&self, state: &mut PoolState, most: usize) {
        for _ in 0..most.min(state.parked) {
            state.parked -= 1;
            state.waiting += 1;
            state.waking += 1;
            self.wakeup.notify_one();
        }
    }

    fn park(&self, mut state: MutexGuard<PoolState>) {
        state.parked += 1;
        while state.waking == 0 && state.has_timekeeper {
            self.wakeup.wait(&mut state);
        }
        if state.waking == 0 {
            self.keep_time(&mut state);
        }
        state.waking -= 1;
    }

    /// Counts ticks until a thread is unparked, and then leaves the counting to another.
    fn keep_time(&self, state: &mut MutexGuard<PoolState>) {
        state.has_timekeeper = true;
        let mut quiet_ticks = 0;
        while state.waking == 0 {
            let taken = state.taken;
            self.wakeup.wait_for(state, TICK);
            quiet_ticks = if state.taken == taken { quiet_ticks + 1 } else { 0 };
            if quiet_ticks >= QUIET_TICKS || (quiet_ticks > 0 && self.busy_poll.has_request()) {
                self.unpark(state, usize::MAX);
            }
        }
        state.has_timekeeper = false;
        self.wakeup.notify_one();
    }
}
