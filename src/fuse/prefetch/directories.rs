//! Lists directories ahead of a program that is walking a tree, so that it finds them in the kernel's cache.
//!
//! Only a reader can fill that cache, so several threads read a private copy of our own mount.
//! Their requests overlap, where the program's would each wait for the last.

use std::collections::HashSet;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::fs::{OFlags, RawDir};

use super::private_mount::{OwnMount, PrivateMount};
use super::walk_predictor::{self, WalkPredictor};
use crate::error::Result;
use crate::fuse::notifier::Notifier;
use crate::sys::parallel;
use crate::view::Node;

/// With this many, a worker always finds a request waiting, and is never put to sleep and woken.
const THREADS: usize = 8;
/// The private copy outlasts an unmount, so it is given up soon.
const IDLE_TIMEOUT: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(crate) struct DirectoryPrefetcher {
    walk: Mutex<WalkPredictor>,
    work: Condvar,
    /// The ids of our own threads, as requests give them.
    own_threads: Mutex<HashSet<u32>>,
}

impl DirectoryPrefetcher {
    fn is_own(&self, caller: u32) -> bool {
        self.own_threads.lock().contains(&caller)
    }

    /// Notes that the thread `caller` has looked up a name that exists.
    pub(crate) fn note_lookup(&self, caller: u32) {
        if !self.is_own(caller) {
            *self.walk.lock() = WalkPredictor::default();
        }
    }

    /// Notes that the thread `caller` has listed all of `directory`, so that the kernel has the names in it.
    pub(crate) fn note_listing(&self, caller: u32, directory: &Node, top: &Node) {
        let Some(outline) = directory.outline(top, walk_predictor::MOST_WAITING) else { return };
        let is_own = self.is_own(caller);
        let mut walk = self.walk.lock();
        if !is_own {
            walk.follow(&outline);
        }
        walk.queue_below(&outline);
        if walk.has_work() {
            self.work.notify_one();
        }
    }

    /// Lists directories for as long as the server lives. It needs a thread of its own.
    pub(crate) fn run(&self, notifier: &Notifier, mount: &OwnMount) {
        // A thread that waits for its own killed server must not keep that server's device open.
        if let Err(error) = crate::sys::handover::keep_only_in_this_thread(rustix::stdio::stderr()) {
            return tracing::debug!("directories are not listed ahead: {error}");
        }
        loop {
            self.work.wait_while(&mut self.walk.lock(), |walk| !walk.has_work());
            let Ok(copy) = mount.copy() else {
                // This happens when the mount has been moved. The thread has no descriptor to log to.
                *self.walk.lock() = WalkPredictor::default();
                continue;
            };
            // The further threads inherit this one's name, by which the holder knows them.
            let _ = parallel::try_map(&[(); THREADS], THREADS, |()| self.list_until_idle(notifier, &copy));
        }
    }

    fn list_until_idle(&self, notifier: &Notifier, copy: &PrivateMount) -> Result<()> {
        let id = rustix::thread::gettid().as_raw_pid() as u32;
        self.own_threads.lock().insert(id);
        let mut buffer = Vec::with_capacity(32 << 10);
        while let Some(path) = self.take_next() {
            let _access = notifier.begin_access();
            // The program will meet any fault itself.
            let Ok(directory) = copy.open(&path, OFlags::DIRECTORY) else { continue };
            let mut entries = RawDir::new(directory, buffer.spare_capacity_mut());
            while let Some(Ok(_)) = entries.next() {}
        }
        self.own_threads.lock().remove(&id);
        Ok(())
    }

    fn take_next(&self) -> Option<Vec<u8>> {
        let mut walk = self.walk.lock();
        self.work.wait_while_for(&mut walk, |walk| !walk.has_work(), IDLE_TIMEOUT);
        let path = walk.take()?;
        if walk.has_work() {
            self.work.notify_one();
        }
        Some(path)
    }
}
