//! A [`Source`](crate::Source) as FUSE sees it: requests, inode numbers and kernel caching.
//! Nothing here knows a file format, a process or a signal.

mod attributes;
mod change_watcher;
pub(crate) mod device;
mod filesystem;
mod handover;
mod inodes;
mod notifier;
mod passthrough;
mod prefetch;
mod service;
mod service_state;
mod workers;

use std::os::fd::BorrowedFd;
use std::path::PathBuf;

pub(crate) use handover::HandoverState;
pub(crate) use service::{Connection, ItemInUse, Service, Startup};

const PUSH_THREAD: &str = "mpkgfs-push";
const LIST_THREAD: &str = "mpkgfs-list";
const WATCH_THREAD: &str = "mpkgfs-watch";
const RELAY_THREAD: &str = "mpkgfs-courier";
const RETIRE_THREAD: &str = "mpkgfs-retire";
/// The names of the threads that can be left waiting for the mount when their server is killed. The holder looks for
/// these names and may be of an earlier release, so they must not change.
pub(crate) const NOTIFYING_THREADS: [&str; 5] = [PUSH_THREAD, LIST_THREAD, WATCH_THREAD, RELAY_THREAD, RETIRE_THREAD];

/// Says who may use a mount besides its owner.
#[derive(Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Audience {
    #[default]
    Owner,
    OwnerAndRoot,
    Everyone,
}

#[derive(Default)]
pub(crate) struct ServiceConfig {
    /// The mount point.
    pub(crate) point: PathBuf,
    /// The mount's `st_dev`, which only its first server is told.
    pub(crate) device: Option<u64>,
    pub(crate) threads: usize,
    pub(crate) busy_poll: bool,
    pub(crate) audience: Audience,
    /// The mount has `default_permissions`.
    pub(crate) kernel_checks: bool,
    /// The mount was made by the machine's root, and not by that of a user namespace.
    pub(crate) is_privileged: bool,
    pub(crate) passthrough: bool,
    /// A layer's file is one inode in every tree that shows it.
    pub(crate) share_inodes: bool,
    /// The mount shows no extended attribute.
    pub(crate) no_xattrs: bool,
    /// Recorded starts are put into the kernel's caches.
    pub(crate) warms_cache: bool,
    /// The owner and the group to show for everything.
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
}

/// The server's link to the holder, which outlives it and starts the next server.
pub(crate) trait HolderLink: Send + Sync {
    /// Asks the holder to keep a copy of a descriptor for later servers.
    fn keep(&self, name: &str, descriptor: BorrowedFd);

    /// Asks the holder to close its copy.
    fn release(&self, name: &str);

    /// Tells the holder that this server has not died of what the last one was doing.
    fn report_progress(&self);

    fn is_alive(&self) -> bool;
}
