//! Lets a program go that is killed while its request waits for the network.
//!
//! The kernel holds such a program until the request is answered, and fuser passes no interrupt on. So a thread looks at
//! the callers of slow requests, and answers `EINTR` for a dead one. The work goes on, since others may wait for it too.

use std::cell::OnceCell;
use std::collections::HashSet;
use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::Pid;

use crate::fuse::device;

const PERIOD: Duration = Duration::from_millis(250);
/// No request has this id.
const NONE: u64 = 0;
/// The request has been answered for its dead caller.
const ABANDONED: u64 = u64::MAX;

/// The request that one thread is working on.
#[derive(Default)]
struct CurrentRequest {
    id: AtomicU64,
    caller: AtomicU32,
}

thread_local!(static CURRENT: OnceCell<Arc<CurrentRequest>> = const { OnceCell::new() });

pub(crate) struct CallerWatch {
    /// The descriptor that the requests were taken through, which alone can answer them.
    requests: File,
    threads: Mutex<Vec<Arc<CurrentRequest>>>,
}

/// Makes sure that this thread's reply is the one that the kernel gets. Returns false if it is too late for that.
pub(crate) fn claim_reply() -> bool {
    let claim = |id| (id != ABANDONED).then_some(NONE);
    CURRENT.with(|current| current.get().is_none_or(|current| current.id.fetch_update(SeqCst, SeqCst, claim).is_ok()))
}

/// Returns whether a thread has ended, or a signal is about to end it.
fn is_dying(thread: u32) -> bool {
    // A caller outside the mount's namespace has the id 0.
    let Some(pid) = Pid::from_raw(thread as i32) else { return false };
    if rustix::process::test_kill_process(pid) == Err(Errno::SRCH) {
        return true;
    }
    // In a /proc of another namespace, the id would be someone else's.
    let is_our_proc = std::fs::read_link("/proc/self").is_ok_and(|own| own == *std::process::id().to_string());
    is_our_proc && std::fs::read_to_string(format!("/proc/{thread}/status")).is_ok_and(|status| shows_death(&status))
}

/// The kernel turns any fatal signal into a pending SIGKILL for each thread.
fn shows_death(status: &str) -> bool {
    status.lines().filter_map(|line| line.split_once(":\t")).any(|(field, value)| match field {
        "State" => value.starts_with('Z'),
        "SigPnd" | "ShdPnd" => u64::from_str_radix(value, 16).is_ok_and(|set| set & (1 << (libc::SIGKILL - 1)) != 0),
        _ => false,
    })
}

impl CallerWatch {
    pub(crate) fn new(requests: File) -> Self {
        Self { requests, threads: Mutex::default() }
    }

    /// Watches this thread's request until [`claim_reply`].
    pub(super) fn begin(&self, id: u64, caller: u32) {
        CURRENT.with(|current| {
            let current = current.get_or_init(|| self.threads.lock().push_mut(Arc::default()).clone());
            current.caller.store(caller, SeqCst);
            current.id.store(id, SeqCst);
        });
    }

    /// Watches for as long as the server lives.
    pub(crate) fn run(&self) {
        let mut earlier = HashSet::new();
        loop {
            std::thread::sleep(PERIOD);
            let (threads, mut present) = (self.threads.lock().clone(), HashSet::new());
            for current in threads {
                let id = current.id.load(SeqCst);
                if id == NONE || id == ABANDONED {
                    continue;
                }
                present.insert(id);
                if earlier.contains(&id)
                    && is_dying(current.caller.load(SeqCst))
                    && current.id.compare_exchange(id, ABANDONED, SeqCst, SeqCst).is_ok()
                {
                    // With any other error, a lookup would make the kernel forget the name for everyone.
                    device::refuse(&self.requests, id, libc::EINTR);
                }
            }
            earlier = present;
        }
    }
}
