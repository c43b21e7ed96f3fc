//! Turns the signals that ask a daemon to stop into a descriptor that can be polled.

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::error::Result;

/// Call it before any thread is started, so that all inherit the mask.
pub(crate) fn stop_signals() -> Result<SignalFd> {
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    let descriptor = signals
        .thread_block()
        .and_then(|()| SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC));
    Ok(descriptor.map_err(std::io::Error::from)?)
}

pub(crate) fn take_signal(signals: &SignalFd) -> Option<Signal> {
    Signal::try_from(signals.read_signal().ok()??.ssi_signo as i32).ok()
}
