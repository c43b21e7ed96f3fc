//! The cache's `imports/` folder: a repository for each source, kept within a limit.
//!
//! Processes share it with no index. Whoever uses an entry holds a shared lock on its directory,
//! and an entry is removed only under an exclusive one.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::error::{Context, Result, bail};
use crate::sys::atomic::{self, Access, Durability};

/// An entry that is complete has this file. It holds the entry's size, and its time is the last use.
const STAMP: &str = "size";
const BLOCK_BYTES: u64 = 4096;

/// A repository in the cache, which is not removed until this value is dropped.
pub(super) struct CacheEntry {
    path: PathBuf,
    _lock: File,
}

/// Whether `directory` is still the one at `path`.
fn is_at(directory: &File, path: &Path) -> bool {
    let inode = |meta: std::io::Result<fs::Metadata>| meta.ok().map(|meta| (meta.dev(), meta.ino()));
    inode(path.metadata()).is_some_and(|there| Some(there) == inode(directory.metadata()))
}

fn stamped_size(entry: &Path) -> Option<u64> {
    fs::read_to_string(entry.join(STAMP)).ok()?.parse().ok()
}

/// Returns what the files under `entry` take on disk, with a block for each folder and one for the stamp.
fn measure(entry: &Path) -> u64 {
    let (mut total, mut folders) = (BLOCK_BYTES, vec![entry.to_owned()]);
    while let Some(folder) = folders.pop() {
        total += BLOCK_BYTES;
        for found in fs::read_dir(folder).into_iter().flatten().flatten().filter(|found| found.file_name() != STAMP) {
            match found.metadata() {
                Ok(meta) if meta.is_dir() => folders.push(found.path()),
                Ok(meta) => total += meta.len().next_multiple_of(BLOCK_BYTES),
                Err(_) => {}
            }
        }
    }
    total
}

impl CacheEntry {
    /// Locks the entry, and makes its directory if need be.
    pub(super) fn hold(path: &Path) -> Result<Self> {
        // Until the directory is locked, another process can remove it.
        for _ in 0..100 {
            DirBuilder::new().recursive(true).mode(0o700).create(path).at_path(path)?;
            let lock = match File::open(path) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => continue,
                opened => opened.at_path(path)?,
            };
            lock.lock_shared().at_path(path)?;
            if is_at(&lock, path) {
                return Ok(Self { path: path.to_owned(), _lock: lock });
            }
        }
        bail!(Io, "its place in the cache is removed over and over")
    }

    /// Returns the entry's size, or `None` until it is complete.
    pub(super) fn size(&self) -> Option<u64> {
        stamped_size(&self.path)
    }

    /// Returns false if the entry has shrunk since it was complete. It reads no file.
    pub(super) fn has_its_size(&self) -> bool {
        self.size().is_some_and(|size| measure(&self.path) >= size)
    }

    pub(super) fn mark_complete(&self) -> Result<()> {
        let size = measure(&self.path).to_string();
        atomic::write_bytes(&self.path.join(STAMP), Access::Private, Durability::Unsynced, size.as_bytes())
    }

    pub(super) fn mark_used(&self) {
        // A failure only has the entry evicted sooner.
        let _ = File::open(self.path.join(STAMP)).and_then(|stamp| stamp.set_modified(SystemTime::now()));
    }
}

/// Removes an entry unless someone uses it. Returns whether it did.
pub(super) fn remove_unused(entry: &Path) -> bool {
    let Ok(lock) = File::open(entry) else { return false };
    if lock.try_lock().is_err() || !is_at(&lock, entry) {
        return false;
    }
    // The stamp goes first, so that what an interruption leaves is not taken for complete.
    let _ = fs::remove_file(entry.join(STAMP));
    fs::remove_dir_all(entry).is_ok()
}

/// Whether `name` is two hashes with a dash between them. The folder could be one that has other things too.
fn is_entry_name(name: &[u8]) -> bool {
    name.len() == 2 * super::KEY_DIGITS + 1 && name.iter().all(|&byte| byte.is_ascii_hexdigit() || byte == b'-')
}

/// Removes the entries that are incomplete or `outdated`, and then the least recently used until the rest fit.
pub(super) fn trim(folder: &Path, limit: u64, outdated: impl Fn(&Path) -> bool) {
    let mut kept = Vec::new();
    let found = fs::read_dir(folder).into_iter().flatten().flatten();
    for entry in found.filter(|found| is_entry_name(found.file_name().as_encoded_bytes())).map(|found| found.path()) {
        let size = stamped_size(&entry);
        if (size.is_none() || outdated(&entry)) && remove_unused(&entry) {
            continue;
        }
        let used = entry.join(STAMP).metadata().and_then(|meta| meta.modified()).unwrap_or(SystemTime::UNIX_EPOCH);
        kept.push((used, size.unwrap_or(0), entry));
    }
    // An entry that can never fit goes first, and displaces no other.
    kept.sort_by_key(|&(used, size, _)| (size <= limit, used));
    let mut total = kept.iter().fold(0u64, |total, (_, size, _)| total.saturating_add(*size));
    for (_, size, entry) in kept {
        if total > limit && (remove_unused(&entry) || size > limit) {
            total = total.saturating_sub(size);
        }
    }
}
