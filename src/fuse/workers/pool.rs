//! Decides which threads wait for the kernel's next request.
//!
//! A program that starts or walks a tree makes one request after another, and waking a thread for each costs many times
//! what the answer does. So while requests come singly, one thread takes them all and busy-polls for the next. The
//! others are parked, since the kernel would wake any that waited. They are unparked when requests queue up, when one
//! is slow, and when none has come for a while.

use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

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

/// The kernel's queue of requests, as far as the pool needs to know it.
pub(crate) trait RequestQueue: Send + Sync {
    /// Says whether a request is waiting, or the mount has ended.
    fn has_request(&self) -> bool;

    /// Returns when there is a request, or soon.
    fn poll(&self);
}

pub(crate) struct WorkerPool {
    state: Mutex<PoolState>,
    wakeup: Condvar,
    queue: Box<dyn RequestQueue>,
    tick: Duration,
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
    pub(crate) fn new(threads: usize, queue: impl RequestQueue + 'static) -> Self {
        let state = Mutex::new(PoolState { waiting: threads, ..PoolState::default() });
        Self { state, wakeup: Condvar::new(), queue: Box::new(queue), tick: TICK }
    }

    /// Notes that this thread has taken a request.
    pub(crate) fn begin(&self, cost: RequestCost) {
        let mut state = self.state.lock();
        state.waiting -= 1;
        state.working += 1;
        state.taken += 1;
        if state.waiting == 0 && state.parked > 0 && (cost == RequestCost::Long || self.queue.has_request()) {
            self.unpark(&mut state, 1);
        }
    }

    /// Notes that this thread has answered its request, and returns when it should wait for another.
    pub(crate) fn end(&self) {
        let mut state = self.state.lock();
        state.working -= 1;
        let is_alone = state.working == 0 && !state.is_draining;
        if is_alone && state.waiting > 0 && !self.queue.has_request() {
            return self.park(state);
        }
        state.waiting += 1;
        let is_only_waiter = is_alone && state.waiting == 1;
        drop(state);
        if is_only_waiter {
            self.queue.poll();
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
            self.wakeup.wait_for(state, self.tick);
            quiet_ticks = if state.taken == taken { quiet_ticks + 1 } else { 0 };
            if quiet_ticks >= QUIET_TICKS || (quiet_ticks > 0 && self.queue.has_request()) {
                self.unpark(state, usize::MAX);
            }
        }
        state.has_timekeeper = false;
        self.wakeup.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
    use std::thread::JoinHandle;
    use std::time::Instant;

    use super::*;

    const NEVER: Duration = Duration::from_secs(3600);

    #[derive(Default)]
    struct FakeQueue {
        has_request: AtomicBool,
        polls: AtomicUsize,
    }

    impl RequestQueue for Arc<FakeQueue> {
        fn has_request(&self) -> bool {
            self.has_request.load(SeqCst)
        }

        fn poll(&self) {
            self.polls.fetch_add(1, SeqCst);
        }
    }

    fn pool_of(threads: usize, tick: Duration) -> (Arc<WorkerPool>, Arc<FakeQueue>) {
        let queue = Arc::new(FakeQueue::default());
        (Arc::new(WorkerPool { tick, ..WorkerPool::new(threads, queue.clone()) }), queue)
    }

    #[track_caller]
    fn eventually(mut condition: impl FnMut() -> bool) {
        let started = Instant::now();
        while !condition() {
            assert!(started.elapsed() < Duration::from_secs(30));
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// The thread answers one request, and ends when the pool lets it wait for another.
    fn answer_one(pool: &Arc<WorkerPool>) -> JoinHandle<()> {
        let pool = pool.clone();
        std::thread::spawn(move || {
            pool.begin(RequestCost::Short);
            pool.end();
        })
    }

    fn park(pool: &Arc<WorkerPool>, count: usize) -> Vec<JoinHandle<()>> {
        let park_one = |parked| {
            let thread = answer_one(pool);
            eventually(|| pool.state.lock().parked == parked);
            thread
        };
        (1..=count).map(park_one).collect()
    }

    fn finished(threads: &[JoinHandle<()>]) -> usize {
        threads.iter().filter(|thread| thread.is_finished()).count()
    }

    #[test]
    fn serial_requests_park_all_threads_but_one_which_polls() {
        let (pool, queue) = pool_of(4, NEVER);
        let parked = park(&pool, 3);
        assert_eq!(queue.polls.load(SeqCst), 0);
        for _ in 0..5 {
            pool.begin(RequestCost::Short);
            pool.end();
        }
        assert_eq!((queue.polls.load(SeqCst), pool.state.lock().parked, finished(&parked)), (5, 3, 0));
    }

    #[test]
    fn a_long_request_or_a_second_one_in_the_queue_unparks_one_thread() {
        for (cost, has_request) in [(RequestCost::Long, false), (RequestCost::Short, true)] {
            let (pool, queue) = pool_of(4, NEVER);
            let parked = park(&pool, 3);
            queue.has_request.store(has_request, SeqCst);
            pool.begin(cost);
            eventually(|| finished(&parked) == 1);
            assert_eq!(pool.state.lock().parked, 2);
        }
    }

    #[test]
    fn no_thread_parks_or_polls_while_requests_overlap() {
        let (pool, queue) = pool_of(4, NEVER);
        pool.begin(RequestCost::Short);
        let beside_another = [answer_one(&pool)];
        eventually(|| finished(&beside_another) == 1);
        queue.has_request.store(true, SeqCst);
        pool.end();
        assert_eq!((pool.state.lock().waiting, queue.polls.load(SeqCst)), (4, 0));
    }

    #[test]
    fn a_request_that_waits_behind_a_slow_one_unparks_every_thread_at_the_next_tick() {
        let (pool, queue) = pool_of(4, NEVER);
        let parked = park(&pool, 3);
        pool.begin(RequestCost::Short);
        queue.has_request.store(true, SeqCst);
        // A wake-up counts as a tick, and these are too few for the mount to count as quiet.
        for _ in 1..QUIET_TICKS {
            pool.wakeup.notify_all();
            std::thread::sleep(Duration::from_millis(50));
        }
        eventually(|| finished(&parked) == 3);
    }

    #[test]
    fn no_thread_stays_parked_in_a_quiet_mount() {
        let (pool, _) = pool_of(4, TICK);
        let threads: Vec<_> = (0..3).map(|_| answer_one(&pool)).collect();
        eventually(|| finished(&threads) == 3);
        let state = pool.state.lock();
        assert_eq!((state.waiting, state.parked, state.waking, state.has_timekeeper), (4, 0, 0, false));
    }

    #[test]
    fn draining_unparks_every_thread_for_good() {
        let (pool, queue) = pool_of(4, NEVER);
        let mut threads = park(&pool, 3);
        pool.drain();
        threads.push(answer_one(&pool));
        eventually(|| finished(&threads) == 4);
        assert_eq!(queue.polls.load(SeqCst), 0);
    }
}
