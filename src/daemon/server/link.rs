//! The server's end of the channel to its holder.

use std::collections::HashSet;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, Resource};
use tracing::Level;

use crate::daemon::channel::{Channel, ToHolder};
use crate::error::Result;
use crate::fuse::Supervisor;

/// A name from a file can make a message long.
const MESSAGE_CHARACTERS: usize = 2000;
const LOGGING_TIME: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

static LINK: OnceLock<Arc<Link>> = OnceLock::new();

pub(super) struct Link {
    pub(super) channel: Channel,
    pub(super) sends_debug: AtomicBool,
    holder: Option<Pid>,
    /// The names of the descriptors that the holder keeps.
    kept: Mutex<HashSet<String>>,
    most_kept: usize,
}

/// Sends a line of the log to the holder, which knows where the log goes.
pub(crate) fn forward_log(level: Level, message: &str) {
    let Some(link) = LINK.get().filter(|link| level <= Level::INFO || link.sends_debug.load(Relaxed)) else { return };
    let line = ToHolder::Log { level: level.to_string(), message: message.chars().take(MESSAGE_CHARACTERS).collect() };
    // Whoever gets an EIO should find its cause in the log already. The holder closes this pipe when it is there.
    let Some((written, receipt)) = std::io::pipe().ok().filter(|_| level <= Level::WARN) else {
        return link.say(&line);
    };
    let _ = link.channel.send(&line, &[receipt.as_fd()]);
    drop(receipt);
    let _ = rustix::event::poll(&mut [PollFd::new(&written, PollFlags::IN)], Some(&LOGGING_TIME));
}

impl Link {
    /// The channel is standard input.
    pub(super) fn open() -> Result<Arc<Self>> {
        let channel = Channel::from(std::io::stdin().as_fd().try_clone_to_owned()?);
        // The holder has the same limit, and a successor needs room for its own files beside these.
        let most_kept =
            8 + rustix::process::getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 20) as usize / 4;
        let link = Self {
            channel,
            sends_debug: false.into(),
            holder: rustix::process::getppid(),
            kept: Mutex::default(),
            most_kept,
        };
        Ok(LINK.get_or_init(|| Arc::new(link)).clone())
    }

    /// If the holder is gone, the main thread is about to find out.
    pub(super) fn say(&self, message: &ToHolder) {
        let _ = self.channel.send(message, &[]);
    }

    pub(super) fn note_kept(&self, name: &str) {
        self.kept.lock().insert(name.to_owned());
    }
}

impl Supervisor for Link {
    fn keep(&self, name: &str, descriptor: BorrowedFd) {
        let mut kept = self.kept.lock();
        if kept.len() >= self.most_kept {
            drop(kept);
            return crate::report::warn_once(
                "too many loose files are in use to keep them all open; one that is removed now would not survive the server",
            );
        }
        kept.insert(name.to_owned());
        let _ = self.channel.send(&ToHolder::Keep(name.to_owned()), &[descriptor]);
    }

    fn release(&self, name: &str) {
        let mut kept = self.kept.lock();
        if kept.remove(name) {
            self.say(&ToHolder::Release(name.to_owned()));
        }
    }

    fn note_progress(&self) {
        self.say(&ToHolder::Progress);
    }

    fn is_alive(&self) -> bool {
        rustix::process::getppid() == self.holder
    }
}
