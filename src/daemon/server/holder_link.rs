//! Sends the server's messages and its log to the holder.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::Pid;
use tracing::Level;

use crate::daemon::server_protocol::{Channel, ToHolder};
use crate::error::Result;
use crate::fuse::HolderLink;

/// A name from a file can make a message long.
const MESSAGE_CHARACTERS: usize = 2000;
const LOG_TIMEOUT: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

static LINK: OnceLock<Arc<HolderChannel>> = OnceLock::new();

pub(super) struct HolderChannel {
    pub(super) channel: Channel,
    pub(super) sends_debug: AtomicBool,
    holder: Option<Pid>,
}

/// Sends a line of the log to the holder, which knows where the log goes.
pub(crate) fn forward_log(level: Level, message: &str) {
    let Some(link) = LINK.get().filter(|link| level <= Level::INFO || link.sends_debug.load(Relaxed)) else { return };
    let line = ToHolder::Log { level: level.to_string(), message: message.chars().take(MESSAGE_CHARACTERS).collect() };
    // Whoever gets an EIO should find its cause in the log already. The holder closes this pipe when it is there.
    let Some((written, receipt)) = std::io::pipe().ok().filter(|_| level <= Level::WARN) else {
        return link.send(&line);
    };
    let _ = link.channel.send(&line, &[receipt.as_fd()]);
    drop(receipt);
    let _ = rustix::event::poll(&mut [PollFd::new(&written, PollFlags::IN)], Some(&LOG_TIMEOUT));
}

impl HolderChannel {
    /// Opens the channel, which is standard input.
    pub(super) fn open() -> Result<Arc<Self>> {
        let channel = Channel::from(std::io::stdin().as_fd().try_clone_to_owned()?);
        let link = Self { channel, sends_debug: false.into(), holder: rustix::process::getppid() };
        Ok(LINK.get_or_init(|| Arc::new(link)).clone())
    }

    /// Ignores a failure: if the holder is gone, the main thread is about to find out.
    pub(super) fn send(&self, message: &ToHolder) {
        let _ = self.channel.send(message, &[]);
    }
}

impl HolderLink for HolderChannel {
    fn keep(&self, name: &str, descriptor: BorrowedFd) {
        let _ = self.channel.send(&ToHolder::Keep(name.to_owned()), &[descriptor]);
    }

    fn release(&self, name: &str) {
        self.send(&ToHolder::Release(name.to_owned()));
    }

    fn report_progress(&self) {
        self.send(&ToHolder::Progress);
    }

    fn is_alive(&self) -> bool {
        rustix::process::getppid() == self.holder
    }
}
