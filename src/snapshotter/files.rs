//! Measures, syncs and deletes the files that a container has written.
//!
//! A container can nest directories to any depth, so no walk recurses, builds a path or keeps a descriptor for each
//! level.

use std::collections::HashSet;
use std::ffi::{CStr, CString};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::Errno;

use super::protocol::Usage;
use crate::error::Result;
use crate::sys::{self, parallel};

/// A filesystem serves several syncs that wait at once with one flush of the disk.
const SYNC_THREADS: usize = 16;
const FILES_OPEN_FOR_SYNC: usize = 256;

pub(super) fn open_directory(
    root: &File,
    path: impl rustix::path::Arg,
    resolve: ResolveFlags,
) -> rustix::io::Result<File> {
    rustix::fs::openat2(root, path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty(), resolve).map(File::from)
}

/// A directory on the way from the root to where a walk is.
struct Level {
    name: CString,
    inode: u64,
    unvisited: Vec<CString>,
}

/// Returns `None` if the container has removed the directory, or has swapped it for something else.
fn open_child(directory: &File, name: &CStr) -> Result<Option<File>> {
    match open_directory(directory, name, ResolveFlags::NO_SYMLINKS) {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
        opened => Ok(Some(opened?)),
    }
}

/// Goes up from `here` to the last of `levels`. If the container has moved `here` meanwhile, the way is found from
/// the root, and the levels that are gone are dropped.
fn go_up(root: &File, here: &File, levels: &mut Vec<Level>) -> Result<File> {
    if let Some(parent) = open_child(here, c"..")?
        && Some(parent.metadata()?.ino()) == levels.last().map(|level| level.inode)
    {
        return Ok(parent);
    }
    let mut reached = root.try_clone()?;
    for depth in 1..levels.len() {
        let Some(child) = open_child(&reached, &levels[depth].name)? else {
            levels.truncate(depth);
            break;
        };
        levels[depth].inode = child.metadata()?.ino();
        reached = child;
    }
    Ok(reached)
}

/// Passes every entry below `root` to `visit`, with its directory. The container may be running.
fn walk(root: &File, mut visit: impl FnMut(&File, &CStr, &Stat) -> Result<()>) -> Result<()> {
    let mut enter = |directory: &File, name: CString| -> Result<Level> {
        let mut level = Level { name, inode: directory.metadata()?.ino(), unvisited: Vec::new() };
        for entry in Dir::read_from(directory)? {
            let entry = entry?;
            let name = entry.file_name();
            if name == c"." || name == c".." {
                continue;
            }
            let stat = match rustix::fs::statat(directory, name, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT) => continue,
                stat => stat?,
            };
            visit(directory, name, &stat)?;
            if FileType::from_raw_mode(stat.st_mode).is_dir() {
                level.unvisited.push(name.to_owned());
            }
        }
        Ok(level)
    };
    let mut here = root.try_clone()?;
    let mut levels = vec![enter(&here, CString::default())?];
    while let Some(level) = levels.last_mut() {
        let Some(name) = level.unvisited.pop() else {
            levels.pop();
            here = go_up(root, &here, &mut levels)?;
            continue;
        };
        if let Some(child) = open_child(&here, &name)? {
            levels.push(enter(&child, name)?);
            here = child;
        }
    }
    Ok(())
}

/// Counts blocks, and a file with several names once.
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
    walk(&root, |_, _, stat| {
        count(stat);
        Ok(())
    })?;
    Ok(usage)
}

/// Passes each file and directory below `root` to `visit`, opened. Other entries are synced with their directory.
fn for_each_opened(root: &File, mut visit: impl FnMut(File) -> Result<()>) -> Result<()> {
    walk(root, |directory, name, stat| {
        if !matches!(FileType::from_raw_mode(stat.st_mode), FileType::RegularFile | FileType::Directory) {
            return Ok(());
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        match rustix::fs::openat(directory, name, flags, Mode::empty()) {
            Err(Errno::NOENT | Errno::LOOP) => Ok(()),
            opened => visit(opened?.into()),
        }
    })
}

/// Puts the files below `root` on disk, and no others: a flush of the whole disk would wait for every pod's writes.
pub(super) fn sync(root: &Path) -> Result<()> {
    let root = File::open(root)?;
    // With all data on its way first, few of the syncs have to wait for the journal.
    for_each_opened(&root, |file| {
        sys::start_writeback(&file);
        Ok(())
    })?;
    let sync_all = |files: &[File]| parallel::try_map(files, SYNC_THREADS, |file| Ok(file.sync_all()?)).map(drop);
    let mut files = Vec::new();
    for_each_opened(&root, |file| {
        files.push(file);
        if files.len() == FILES_OPEN_FOR_SYNC {
            sync_all(&std::mem::take(&mut files))?;
        }
        Ok(())
    })?;
    files.push(root);
    sync_all(&files)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_stays_within_its_root_when_its_directory_is_moved_out() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        for name in ["root/a/one/inner", "root/a/two/inner", "elsewhere/one/secret", "elsewhere/two/secret"] {
            fs::create_dir_all(path(name)).unwrap();
        }
        let mut seen = Vec::new();
        let visit = |directory: &File, name: &CStr, _: &Stat| {
            if name == c"inner" && !path("elsewhere/moved").exists() {
                let is_one = path("root/a/one").metadata()?.ino() == directory.metadata()?.ino();
                fs::rename(path(if is_one { "root/a/one" } else { "root/a/two" }), path("elsewhere/moved"))?;
            }
            seen.push(name.to_str().unwrap().to_owned());
            Ok(())
        };
        walk(&File::open(path("root")).unwrap(), visit).unwrap();
        seen.sort();
        assert_eq!(seen, ["a", "inner", "inner", "one", "two"]);
    }
}
