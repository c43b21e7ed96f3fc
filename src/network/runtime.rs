//! The async runtime that drives connections, and the way in which blocking code waits for it.

use std::sync::{Arc, OnceLock};
use std::task::{self, Poll, Wake, Waker};
use std::thread::{self, Thread};

use tokio::runtime::{Builder, Runtime};

use crate::error::{Context, Error, Result, ensure};
use crate::sys::resources::spare_threads;

const WORKERS: usize = 2;

/// Starts the runtime, unless it is running. Call it before making any client.
pub(crate) fn start() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<Result<Runtime>> = OnceLock::new();
    let build = || {
        // tokio panics if it cannot start a thread.
        ensure!(spare_threads(2 * WORKERS) > WORKERS, Io, "it needs threads; raise the limit on tasks");
        Ok(Builder::new_multi_thread().worker_threads(WORKERS).thread_name("network").enable_all().build()?)
    };
    RUNTIME.get_or_init(|| build().context("cannot start networking")).as_ref().map_err(Error::clone)
}

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Polls `work` on this thread until it is done. Its sockets, timers and tasks belong to our runtime.
///
/// tokio's own `block_on` panics on a thread of another runtime, which a user of the library may call us from.
pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    let _entered = start().expect("a client exists, so the runtime has started").enter();
    // The calling task's budget must not apply: once that is spent, only its scheduler would wake us.
    let mut work = std::pin::pin!(tokio::task::coop::unconstrained(work));
    let waker = Waker::from(Arc::new(Unparker(thread::current())));
    loop {
        match work.as_mut().poll(&mut task::Context::from_waker(&waker)) {
            Poll::Ready(value) => return value,
            Poll::Pending => thread::park(),
        }
    }
}
