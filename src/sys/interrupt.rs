//! Removes unfinished work when the user interrupts a command.
//!
//! Whoever makes a temporary file or folder names it with [`Unfinished`]. While a [`Watch`] lasts,
//! SIGINT, SIGTERM and SIGHUP remove what is named, and then end the process as they would have.
//! Only the command line starts a watch: a library must leave its program's signals alone.

use std::io::{ErrorKind, PipeReader, PipeWriter};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use nix::sys::signal::{SigSet, Signal, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use parking_lot::{Mutex, RwLock};
use rustix::event::{PollFd, PollFlags, poll};

use crate::error::Result;

// An interruption locks both for good, which stops every thread that would go on to publish or to exit.
static LAST_STEPS: RwLock<()> = RwLock::new(());
static UNFINISHED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Until it is dropped, an interruption removes its path.
pub(crate) struct Unfinished(PathBuf);

impl Unfinished {
    pub(crate) fn at(path: &Path) -> Self {
        UNFINISHED.lock().push(path.to_owned());
        Self(path.to_owned())
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        let mut paths = UNFINISHED.lock();
        if let Some(position) = paths.iter().position(|path| *path == self.0) {
            paths.swap_remove(position);
        }
    }
}

/// Runs a last step that is better finished than cut short.
pub(crate) fn uninterrupted<T>(step: impl FnOnce() -> T) -> T {
    let _under_way = LAST_STEPS.read_recursive();
    step()
}

/// Handles the signals until it is dropped.
pub(crate) struct Watch {
    signals: SigSet,
    /// Closing the pipe ends the thread.
    thread: Option<(PipeWriter, JoinHandle<()>)>,
}

/// Returns the signals that would end the process now. `nohup` and a shell's `&` make it ignore some.
fn fatal_signals() -> SigSet {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let blocked = SigSet::thread_get_mask().unwrap_or(SigSet::empty());
    let is_fatal =
        |signal: &Signal| ignored.unwrap_or(0) & (1 << (*signal as i32 - 1)) == 0 && !blocked.contains(*signal);
    [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().filter(is_fatal).collect()
}

impl Watch {
    /// It must start before any other thread, since threads take their blocked signals from their parent.
    pub(crate) fn start() -> Result<Self> {
        let mut watch = Self { signals: fatal_signals(), thread: None };
        let signals = watch.signals;
        let arrivals = SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC).map_err(std::io::Error::from)?;
        let (stopped, stop) = std::io::pipe()?;
        signals.thread_block().map_err(std::io::Error::from)?;
        let thread = std::thread::Builder::new().name("interrupt".into()).spawn(move || {
            if let Some(signal) = wait(&arrivals, &stopped) {
                // A second signal does not wait for the cleaning.
                let _ = signals.thread_unblock();
                clean_up_and_end(signal);
            }
        })?;
        watch.thread = Some((stop, thread));
        Ok(watch)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            drop(stop);
            let _ = thread.join();
        }
        let _ = self.signals.thread_unblock();
    }
}

fn wait(arrivals: &SignalFd, stopped: &PipeReader) -> Option<Signal> {
    let mut polled = [PollFd::new(arrivals, PollFlags::IN), PollFd::new(stopped, PollFlags::IN)];
    rustix::io::retry_on_intr(|| poll(&mut polled, None)).ok()?;
    if polled[0].revents().is_empty() {
        return None;
    }
    Signal::try_from(arrivals.read_signal().ok()??.ssi_signo as i32).ok()
}

fn clean_up_and_end(signal: Signal) -> ! {
    let _no_steps = LAST_STEPS.write();
    let paths = UNFINISHED.lock();
    for path in paths.iter() {
        // Other threads go on adding files until their folder is gone.
        for _ in 0..1000 {
            let removed = if path.is_dir() { std::fs::remove_dir_all(path) } else { std::fs::remove_file(path) };
            if !removed.is_err_and(|error| error.kind() == ErrorKind::DirectoryNotEmpty) {
                break;
            }
        }
    }
    let _ = raise(signal);
    // The first process of a container is not ended by a signal that it has no handler for.
    std::process::exit(128 + signal as i32)
}
