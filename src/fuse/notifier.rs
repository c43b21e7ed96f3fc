//! Makes the server's own calls into the kernel: it stores pages, invalidates names, and accesses our own mount.
//!
//! Each of these can wait, beyond any signal, for a request that only a server can answer. So none
//! may be under way when a server exits by choice, and a server that is killed in one cannot
//! finish exiting, nor close its descriptors, until that request is dealt with.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard};

use super::RELAY_THREAD;
use super::device::{self, Notification};
use crate::sys::handover::keep_only_in_this_thread;

type Job = Box<dyn FnOnce(&File) + Send>;

pub(super) struct Notifier {
    device: Arc<File>,
    gate: RwLock<()>,
    /// Before Linux 6.9, a dead server's requests end only when its descriptor closes. The calls are then relayed to a
    /// thread that does not share that descriptor.
    relay: Option<mpsc::Sender<Job>>,
}

fn start_relay(device: Arc<File>) -> io::Result<mpsc::Sender<Job>> {
    let (relay, jobs) = mpsc::channel::<Job>();
    std::thread::Builder::new().name(RELAY_THREAD.to_owned()).spawn(move || {
        // The thread works without a descriptor table of its own too, and then `unmount` clears up after a kill.
        let _ = keep_only_in_this_thread(device.as_fd());
        jobs.into_iter().for_each(|job| job(&device));
    })?;
    Ok(relay)
}

impl Notifier {
    /// `device` must not be the descriptor through which requests are taken.
    pub(super) fn new(device: File, can_resend: bool) -> io::Result<Self> {
        let device = Arc::new(device);
        let relay = if can_resend { None } else { Some(start_relay(device.clone())?) };
        Ok(Self { device, gate: RwLock::new(()), relay })
    }

    pub(super) fn device(&self) -> &File {
        &self.device
    }

    /// Waits up to `timeout` for what is under way, and lets nothing more begin but [`Self::cause_request`].
    pub(super) fn stop(&self, timeout: Duration) {
        std::mem::forget(self.gate.try_write_for(timeout));
    }

    /// Runs `job`, which may use no descriptor but the one that it is given, and those that it opens.
    fn run(&self, job: impl FnOnce(&File) -> io::Result<()> + Send + 'static) -> io::Result<()> {
        let Some(relay) = &self.relay else { return job(&self.device) };
        let (done, outcome) = mpsc::sync_channel(1);
        let _ = relay.send(Box::new(move |device| _ = done.send(job(device))));
        outcome.recv().map_err(io::Error::other)?
    }

    fn notify(&self, notification: Notification, fields: Vec<u8>, data: &[u8]) -> io::Result<()> {
        let _open = self.gate.read();
        if self.relay.is_none() {
            return device::notify(&self.device, notification, &fields, data);
        }
        let data = data.to_vec();
        self.run(move |device| device::notify(device, notification, &fields, &data))
    }

    /// Puts bytes into the page cache. It fails if the kernel has no such inode.
    pub(super) fn store(&self, inode: u64, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let fields = [&inode.to_ne_bytes()[..], &offset.to_ne_bytes(), &(bytes.len() as u32).to_ne_bytes(), &[0; 4]];
        self.notify(Notification::Store, fields.concat(), bytes)
    }

    pub(super) fn forget_name(&self, parent: u64, name: &[u8]) {
        let fields = [&parent.to_ne_bytes()[..], &(name.len() as u32).to_ne_bytes(), &[0; 4], name, &[0]];
        if let Err(error) = self.notify(Notification::InvalidateEntry, fields.concat(), &[]) {
            tracing::debug!("the kernel declined to forget a name: {error}");
        }
    }

    /// Has the kernel drop all that it has cached of an inode, if it has the inode.
    pub(super) fn forget_contents(&self, inode: u64) {
        let _ = self.notify(Notification::InvalidateInode, [inode.to_ne_bytes(), [0; 8], [0; 8]].concat(), &[]);
    }

    /// Says whether the kernel has the inode. Asking makes it drop the attributes, and a negative offset spares the
    /// pages.
    pub(super) fn has_inode(&self, inode: u64) -> bool {
        let fields = [inode.to_ne_bytes(), (-1i64).to_ne_bytes(), [0; 8]].concat();
        !self
            .notify(Notification::InvalidateInode, fields, &[])
            .is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    }

    /// Runs `visit`, which makes requests of our own mount. It may use only the descriptors that it opens.
    pub(super) fn access_mount(&self, visit: impl FnOnce() -> io::Result<()> + Send + 'static) -> io::Result<()> {
        let _open = self.gate.read();
        self.run(move |_| visit())
    }

    /// Returns a guard under which a thread with its own descriptor table may make requests of our own mount.
    pub(super) fn begin_access(&self) -> RwLockReadGuard<'_, ()> {
        self.gate.read()
    }

    /// Causes one request. `statfs` is never answered from a cache.
    pub(super) fn cause_request(&self, point: &Path) -> io::Result<()> {
        let point = point.to_owned();
        self.run(move |_| Ok(rustix::fs::statfs(point).map(drop)?))
    }
}
