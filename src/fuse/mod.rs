//! A [`Source`](crate::Source) as FUSE sees it: requests, inode numbers and kernel caching.
//! Nothing here knows a file format, a process or a signal.

mod filesystem;
mod inodes;
mod kernel;
mod passthrough;
mod readahead;
pub(crate) mod session;
mod watcher;

/// The names of the threads that send the kernel notifications.
pub(crate) const NOTIFYING_THREADS: [&str; 2] = ["mpkgfs-push", "mpkgfs-watch"];
