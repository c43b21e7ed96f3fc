//! Measures and deletes the files that a container has written.
//!
//! A container can nest directories to any depth, so neither walk recurses or keeps a descriptor for each level.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::Errno;

use super::protocol::Usage;
use crate::error::Result;

pub(super) fn open_directory(root: &File, path: &Path, resolve: ResolveFlags) -> rustix::io::Result<File> {
    rustix::fs::openat2(root, path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty(), resolve).map(File::from)
}

/// Counts blocks, and a file with several names once. The container may be running.
/// It fails if a directory's path from `root` is longer than `PATH_MAX`.
pub(super) fn measure(root: &Path) -> Result<Usage> {
    let (mut usage, mut linked) = (Usage::default(), HashSet::new());
    let mut count = |stat: &Stat| {
        if stat.st_nlink == 1 || linked.insert(stat.st_ino) {
            usage.bytes += stat.st_blocks as u64 * 512;
            usage.inodes += 1;
        }
    };
    let root = File::open(root)?;
    count(&rustix::fs::fstat(&root)?);
    let mut pending = vec![PathBuf::from(".")];
    while let Some(path) = pending.pop() {
        // A directory that has been swapped for a symlink must not lead out of the snapshot.
        let directory = match open_directory(&root, &path, ResolveFlags::NO_SYMLINKS) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => continue,
            directory => directory?,
        };
        for entry in Dir::read_from(&directory)? {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name == "." || name == ".." {
                continue;
            }
            let stat = match rustix::fs::statat(&directory, name, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT) => continue,
                stat => stat?,
            };
            count(&stat);
            if FileType::from_raw_mode(stat.st_mode).is_dir() {
                pending.push(path.join(name));
            }
        }
    }
    Ok(usage)
}

/// Deletes `root`, which nothing uses any more. Each directory is first moved up into it.
pub(super) fn delete(root: &Path) -> Result<()> {
    let mut pending = vec![root.to_owned()];
    while let Some(directory) = pending.pop() {
        let is_root = directory == root;
        for entry in fs::read_dir(&directory)? {
            let entry = entry?;
            if !entry.file_type()?.is_dir() {
                fs::remove_file(entry.path())?;
            } else if is_root {
                pending.push(entry.path());
            } else {
                // No other directory has this name, even after a deletion that was interrupted.
                let moved = root.join(entry.metadata()?.ino().to_string());
                fs::rename(entry.path(), &moved)?;
                pending.push(moved);
            }
        }
        if !is_root {
            fs::remove_dir(directory)?;
        }
    }
    Ok(fs::remove_dir(root)?)
}
