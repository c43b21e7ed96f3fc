//! A [`Source`](crate::Source) as a FUSE mount: inode numbers, kernel caching, and the daemon's life.
//! Nothing here knows a file format.

pub(crate) mod daemon;
mod filesystem;
mod inodes;
pub(crate) mod mountpoint;
mod passthrough;
mod readahead;
mod watcher;

use std::path::PathBuf;

/// The type in the mount table is `fuse.` and this.
const SUBTYPE: &str = "mpkgfs";

/// The names of the threads that send the kernel notifications.
const NOTIFYING_THREADS: [&str; 2] = ["mpkgfs-push", "mpkgfs-watch"];

#[derive(Default)]
pub(crate) struct MountOptions {
    /// The path within the source that becomes the top of the mount.
    pub(crate) root: Option<PathBuf>,
    pub(crate) allow_other: bool,
    pub(crate) passthrough: bool,
    pub(crate) threads: Option<usize>,
    pub(crate) suid: bool,
    pub(crate) dev: bool,
    pub(crate) noexec: bool,
    /// The source as the mount table shows it.
    pub(crate) name: Option<String>,
    /// Passed to the kernel as they are.
    pub(crate) kernel_options: Vec<String>,
}
