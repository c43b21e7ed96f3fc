//! Decides which threads wait for the kernel's next request.
//!
//! A program that starts or walks a tree makes one request after another, and waking a thread for
//! each costs many times what the answer does. So while requests come singly, one thread takes them
//! all and [watches](Lookout) for the next, and the others rest: the kernel would wake any that waited.
//! They come back when requests queue up, when one is slow, and when none has come for a while.

use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::busy_poll::Lookout;

/// A request waits for up to two of these behind one that was not expected to be slow.
const TICK: Duration = Duration::from_millis(1);
/// After so many ticks without a request all threads listen, so that an idle mount has no timer and each sees its end.
const QUIET_TICKS: u32 = 10;

/// How long a request is expected to take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    Short,
    Long,
}

pub(crate) struct Rota {
    crew: Mutex<Crew>,
    call: Condvar,
    lookout: Lookout,
}

#[derive(Default)]
struct Crew {
    /// Threads that wait for a request, or are on their way to.
    listening: usize,
    working: usize,
    resting: usize,
    /// Of those that count as listening, how many have yet to wake up.
    called: usize,
    /// Whether one of the resting threads is counting ticks.
    has_standby: bool,
    /// Requests so far.
    taken: u64,
    is_dismissed: bool,
}

impl Rota {
    pub(crate) fn new(threads: usize, lookout: Lookout) -> Self {
        Self { crew: Mutex::new(Crew { listening: threads, ..Crew::default() }), call: Condvar::new(), lookout }
    }

    /// This thread has taken a request.
    pub(crate) fn begin(&self, work: Work) {
        let mut crew = self.crew.lock();
        crew.listening -= 1;
        crew.working += 1;
        crew.taken += 1;
        if crew.listening == 0 && crew.resting > 0 && (work == Work::Long || self.lookout.sees_request()) {
            self.call_back(&mut crew, 1);
        }
    }

    /// This thread has answered its request. Returns when it should wait for another.
    pub(crate) fn end(&self) {
        let mut crew = self.crew.lock();
        crew.working -= 1;
        let is_alone = crew.working == 0 && !crew.is_dismissed;
        if is_alone && crew.listening > 0 && !self.lookout.sees_request() {
            return self.rest(crew);
        }
        crew.listening += 1;
        let is_only_listener = is_alone && crew.listening == 1;
        drop(crew);
        if is_only_listener {
            self.lookout.watch();
        }
    }

    /// From now on no thread rests.
    pub(crate) fn dismiss(&self) {
        let mut crew = self.crew.lock();
        crew.is_dismissed = true;
        self.call_back(&mut crew, usize::MAX);
    }

    fn call_back(&self, crew: &mut Crew, most: usize) {
        for _ in 0..most.min(crew.resting) {
            crew.resting -= 1;
            crew.listening += 1;
            crew.called += 1;
            self.call.notify_one();
        }
    }

    fn rest(&self, mut crew: MutexGuard<Crew>) {
        crew.resting += 1;
        while crew.called == 0 && crew.has_standby {
            self.call.wait(&mut crew);
        }
        if crew.called == 0 {
            self.stand_by(&mut crew);
        }
        crew.called -= 1;
    }

    /// Counts ticks until a thread is called back, and then leaves that to another.
    fn stand_by(&self, crew: &mut MutexGuard<Crew>) {
        crew.has_standby = true;
        let mut quiet_ticks = 0;
        while crew.called == 0 {
            let taken = crew.taken;
            self.call.wait_for(crew, TICK);
            quiet_ticks = if crew.taken == taken { quiet_ticks + 1 } else { 0 };
            if quiet_ticks >= QUIET_TICKS || (quiet_ticks > 0 && self.lookout.sees_request()) {
                self.call_back(crew, usize::MAX);
            }
        }
        crew.has_standby = false;
        self.call.notify_one();
    }
}
