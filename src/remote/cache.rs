//! What has been fetched, on local disk: a file for each chunk or map, named by its digest.
//!
//! Files are renamed into place and never synced. One that a crash has torn fails its
//! check like any other damage, and is fetched again. A file's time is its last use,
//! so that several processes can share the folder with no index.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::page_sweeper::PageSweeper;
use crate::digest::Sha256Digest;
use crate::error::{Context, Error, Result};
use crate::memory::{Block, BlockCache};
use crate::report::warn_once;
use crate::store::{CacheUse, cache_folder};
use crate::sys::atomic::{self, Access, Durability};
use crate::text::escape::escaped_path;

const CHUNKS: &str = "chunks";
const STRUCTURE_EXTRA_LIFE: Duration = Duration::from_secs(3600);
const UNWRITTEN_FILES: usize = 48;
/// A full disk costs the cache an eighth of its files, and at least this much.
const LEAST_EVICTED_BYTES: u64 = 4 << 20;

pub(super) struct ChunkCache {
    data: PathBuf,
    /// Catalogues are small, and are never evicted: without its catalogue, nothing of a store can be read offline.
    catalogues: PathBuf,
    limit: u64,
    usage: Mutex<Option<SizeEstimate>>,
    pages: Arc<PageSweeper>,
    /// The last few files that could not be written, each followed by its digest.
    unwritten: BlockCache,
    has_lacked_room: AtomicBool,
}

struct SizeEstimate {
    counted: u64,
    /// The bytes that this process has written since the count.
    written: u64,
}

fn warn_of_write(path: &Path, error: &Error) {
    // A warning that named the file would be repeated for each one.
    let folder = escaped_path(path.parent().expect("it is in the cache"));
    warn_once(format_args!("{folder}: cannot write to the cache: {}", error.cause()));
}

/// A chunk of Wasm can be mostly zeros at its end. They become a hole, which takes no space.
fn without_padding(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}

fn block_index(digest: &Sha256Digest) -> usize {
    usize::from_le_bytes(*digest.0.first_chunk().expect("a digest is longer"))
}

impl ChunkCache {
    pub(super) fn open(folder: Option<&Path>, limit: u64) -> Result<Self> {
        let folder = cache_folder(folder)?;
        let (data, catalogues) = (folder.join(CHUNKS), folder.join("catalogues"));
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&data);
        made.context("cannot make the cache").at_path(&folder)?;
        Ok(Self {
            pages: PageSweeper::new(data.clone()),
            data,
            catalogues,
            limit,
            usage: Mutex::new(None),
            unwritten: BlockCache::new(UNWRITTEN_FILES),
            has_lacked_room: false.into(),
        })
    }

    /// Returns how long it is since any process stored a file in the cache in `folder`.
    pub(super) fn idle_time(folder: &Path) -> Duration {
        let changed = folder.join(CHUNKS).metadata().and_then(|chunks| chunks.modified());
        changed.ok().and_then(|changed| changed.elapsed().ok()).unwrap_or(Duration::MAX)
    }

    /// Removes files, which does not count against [`Self::idle_time`]. One that stays is evicted in its turn.
    pub(super) fn remove<'d>(&self, digests: impl Iterator<Item = &'d Sha256Digest>) {
        let changed = self.data.metadata().and_then(|chunks| chunks.modified());
        for digest in digests {
            let _ = fs::remove_file(self.data.join(digest.hex()));
        }
        let _ = changed.and_then(|changed| File::open(&self.data)?.set_modified(changed));
    }

    /// Returns how much stays when the cache evicts.
    pub(super) fn capacity(&self) -> u64 {
        self.limit - self.limit / 16
    }

    /// Returns whether a full disk has cost a file its place since the last call.
    pub(super) fn take_lack_of_room(&self) -> bool {
        self.has_lacked_room.swap(false, Relaxed)
    }

    pub(super) fn has(&self, digest: &Sha256Digest) -> bool {
        self.file(digest).is_some() || self.in_memory(digest).is_some()
    }

    fn in_memory(&self, digest: &Sha256Digest) -> Option<Block> {
        self.unwritten.get(block_index(digest)).filter(|block| block.ends_with(&digest.0))
    }

    pub(super) fn file(&self, digest: &Sha256Digest) -> Option<File> {
        File::open(self.data.join(digest.hex())).ok()
    }

    /// Reads part of a file, unchecked, and says whether it was there.
    pub(super) fn read(&self, digest: &Sha256Digest, buf: &mut [u8], offset: u64) -> bool {
        let Some(file) = self.file(digest) else {
            let Some(block) = self.in_memory(digest) else { return false };
            let part = block[..block.len() - digest.0.len()].get(offset as usize..offset as usize + buf.len());
            return part.map(|part| buf.copy_from_slice(part)).is_some();
        };
        self.pages.note_use(digest);
        file.read_exact_at(buf, offset).is_ok()
    }

    /// Marks a file as used. Structure, such as a map, outlasts the data that cannot be read without it.
    pub(super) fn touch(&self, digest: &Sha256Digest, is_structure: bool) {
        let extra_life = if is_structure { STRUCTURE_EXTRA_LIFE } else { Duration::ZERO };
        // If this fails, the file is only evicted sooner.
        let _ = self.file(digest).map(|file| file.set_modified(SystemTime::now() + extra_life));
    }

    /// Returns the file's bytes if they are right. A wrong file is removed.
    pub(super) fn checked(&self, digest: &Sha256Digest) -> Option<Vec<u8>> {
        let path = self.data.join(digest.hex());
        let bytes = fs::read(&path).ok()?;
        if Sha256Digest::of(&bytes) != *digest {
            let _ = fs::remove_file(path);
            return None;
        }
        Some(bytes)
    }

    /// The caller has checked `bytes` against `digest`.
    pub(super) fn store(&self, digest: &Sha256Digest, bytes: &[u8]) {
        let path = self.data.join(digest.hex());
        if let Err(error) = self.write(&path, bytes, Durability::Unsynced) {
            warn_of_write(&path, &error);
            // A chunk holds many small files, and must not be fetched again for each.
            let _ = self.unwritten.get_or_decode(block_index(digest), bytes.len() + digest.0.len(), |block| {
                block.extend(bytes.iter().chain(&digest.0));
                Ok(())
            });
            return;
        }
        self.pages.note_use(digest);
        let mut usage = self.usage.lock();
        if let Some(SizeEstimate { counted, written }) = &mut *usage {
            *written += (without_padding(bytes).len() as u64).next_multiple_of(4096);
            // Other processes write here too, so the count is renewed well before the limit.
            if *counted + *written <= self.limit && *written <= self.limit / 16 {
                return;
            }
        }
        *usage = Some(SizeEstimate {
            counted: self.evict(|total| if total > self.limit { self.capacity() } else { total }),
            written: 0,
        });
    }

    /// Writes a file. If the disk is full, the least recently used files make room.
    fn write(&self, path: &Path, bytes: &[u8], durability: Durability) -> Result<()> {
        let write = || {
            atomic::write(path, Access::Private, durability, |file| {
                file.write_all_at(without_padding(bytes), 0)
                    .and_then(|()| file.set_len(bytes.len() as u64))
                    .at_path(path)
            })
        };
        let is_full = |outcome: &Result<()>| outcome.as_ref().is_err_and(Error::is_disk_full);
        let outcome = write();
        if !is_full(&outcome) {
            return outcome;
        }
        self.has_lacked_room.store(true, Relaxed);
        // One thread evicts for all that have found the disk full.
        let mut usage = self.usage.lock();
        let outcome = write();
        if !is_full(&outcome) {
            return outcome;
        }
        warn_once(format_args!("{}: its disk is full, so it keeps less than --cache-size", escaped_path(&self.data)));
        let counted = self.evict(|total| total.saturating_sub(LEAST_EVICTED_BYTES.max(total / 8)));
        *usage = Some(SizeEstimate { counted, written: 0 });
        write()
    }

    /// Returns each file's time of last use, size on disk, and name.
    fn files(&self) -> Vec<(SystemTime, u64, OsString)> {
        let describe = |file: fs::DirEntry| {
            let meta = file.metadata().ok()?;
            let size = meta.len().min(512 * meta.blocks()).max(1).next_multiple_of(4096);
            Some((meta.modified().ok()?, size, file.file_name()))
        };
        fs::read_dir(&self.data).into_iter().flatten().flatten().filter_map(describe).collect()
    }

    /// Removes the least recently used files, down to what `goal` makes of their size. Returns the bytes that stay.
    fn evict(&self, goal: impl FnOnce(u64) -> u64) -> u64 {
        let mut files = self.files();
        let mut total = files.iter().map(|(_, size, _)| size).sum();
        let goal = goal(total);
        if total <= goal {
            return total;
        }
        files.sort_unstable();
        for (_, size, name) in files {
            if total <= goal {
                break;
            }
            let _ = fs::remove_file(self.data.join(name));
            total -= size;
        }
        total
    }

    pub(super) fn usage(&self) -> CacheUse {
        let folder = self.data.parent().unwrap_or(&self.data).to_string_lossy().into_owned();
        CacheUse { folder, bytes: self.files().iter().map(|(_, size, _)| size).sum(), limit: self.limit }
    }

    pub(super) fn catalogue(&self, name: &Sha256Digest) -> Option<Vec<u8>> {
        fs::read(self.catalogues.join(name.hex())).ok()
    }

    /// Gives a catalogue another name, and returns it. In a cache that cannot be written, it stays where it is.
    pub(super) fn move_catalogue(&self, from: &Sha256Digest, to: &Sha256Digest) -> Option<Vec<u8>> {
        let _ = fs::rename(self.catalogues.join(from.hex()), self.catalogues.join(to.hex()));
        self.catalogue(to).or_else(|| self.catalogue(from))
    }

    /// Keeps other processes from changing catalogues meanwhile. In a cache that cannot be written, none does.
    pub(super) fn lock_catalogues(&self) -> Option<File> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.catalogues).ok()?;
        File::open(&self.catalogues).ok().filter(|folder| folder.lock().is_ok())
    }

    pub(super) fn keep_catalogue(&self, name: &Sha256Digest, bytes: &[u8]) {
        let path = self.catalogues.join(name.hex());
        if self.catalogue(name).as_deref() != Some(bytes)
            && let Err(error) = self.write(&path, bytes, Durability::Synced)
        {
            warn_of_write(&path, &error);
        }
    }
}
