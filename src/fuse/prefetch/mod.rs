//! Fills the kernel's caches ahead of a program: with the files that it reads in order, the directories
//! that it walks, and the files of a recorded start.
//!
//! A server can push pages, but only a reader can give the kernel names and listings. So directories
//! and recorded starts are read through a private copy of our own mount, which needs root.

mod directories;
mod files;
mod private_mount;
mod recorded_start;
mod walk_predictor;

pub(super) use directories::DirectoryPrefetcher;
pub(super) use files::FilePrefetcher;
pub(super) use private_mount::OwnMount;
pub(super) use recorded_start::CacheWarmer;
