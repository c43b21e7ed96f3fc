//! Messages to the kernel that it did not ask for.

use std::io;
use std::time::Duration;

use fuser::Notifier;
use parking_lot::RwLock;

pub(crate) struct Kernel {
    notifier: Notifier,
    /// A message can wait for a request that only we can answer, so none may be under way at exit.
    gate: RwLock<()>,
}

impl Kernel {
    pub(super) fn new(notifier: Notifier) -> Self {
        Self { notifier, gate: RwLock::new(()) }
    }

    /// Waits up to `patience` for the messages that are under way, and lets no more begin.
    pub(crate) fn fall_silent(&self, patience: Duration) {
        std::mem::forget(self.gate.try_write_for(patience));
    }

    pub(super) fn notify(&self, send: impl FnOnce(&Notifier) -> io::Result<()>) {
        let _open = self.gate.read();
        if let Err(error) = send(&self.notifier) {
            tracing::debug!("the kernel declined a notification: {error}");
        }
    }
}
