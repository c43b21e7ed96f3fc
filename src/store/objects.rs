//! Verified reads of objects. A backend supplies bytes that nobody trusts; no
//! byte leaves this module unless it led back to the object's id.

use std::cell::RefCell;
use std::fs::File;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;

use super::record::{self, Record};
use super::verity::{self, BLOCK, SMALL_OBJECT};
use super::{DamageNotes, HashAlgorithm, ObjectId};
use crate::error::{Context, Error, ErrorKind, Result, ensure, error};
use crate::memory::{Cached, Weigh};
use crate::metrics::count_if_damaged;
use crate::report::warn_once;

/// A hash file up to this size is kept in memory. A larger one is read a block at a time.
const RESIDENT_HASH_BYTES: u64 = 16 << 10;
/// At most this much is read and checked in one step.
const STEP: usize = 1 << 20;
const SHARDS: usize = 16;
const OBJECTS_PER_SHARD: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// Supplies the bytes of objects.
pub(crate) trait Backend: Send + Sync {
    fn size(&self, id: &ObjectId) -> Result<u64>;

    /// Reads part of an object, and fails unless the object has `size` bytes.
    fn read(&self, id: &ObjectId, size: u64, buf: &mut [u8], offset: u64) -> Result<()>;

    /// Reads part of an object's hash file.
    fn read_hashes(&self, id: &ObjectId, buf: &mut [u8], offset: u64) -> Result<()>;

    /// Returns the object as a file. With `sealed`, only if the kernel checks it against `id`.
    fn file(&self, _id: &ObjectId, _size: u64, _sealed: bool) -> Option<File> {
        None
    }

    /// Fails if the store requires fs-verity, and the object lacks it.
    fn check_seal(&self, _id: &ObjectId, _size: u64) -> Result<()> {
        Ok(())
    }

    /// Drops damaged local copies of the object, and says whether that makes a retry worthwhile.
    fn discard_damaged(&self, _id: &ObjectId) -> bool {
        false
    }

    /// Returns bytes that differ between two backends that look for the same objects in different places.
    fn revision(&self) -> &[u8] {
        &[]
    }

    /// Offers a hash file that had to be computed.
    fn keep_hashes(&self, _id: &ObjectId, _hash_file: &[u8]) {}

    /// Returns the recorded start of a stream, if it has one.
    fn record(&self, _stream: &ObjectId) -> Result<Option<Record>> {
        Ok(None)
    }

    /// Says that the stream's recorded start is about to be read.
    fn begin_start(&self, _stream: &ObjectId) {}
}

/// Sees how the objects of a store are used, to record a start or to replay one.
pub(crate) trait ReadHook: Send + Sync {
    /// Notes that the files of `stream` are about to be read.
    fn note_use(&self, objects: &Objects, stream: &ObjectId);

    /// Sees a read, and returns true if it has filled `buf` with bytes that an earlier read has checked.
    fn intercept(&self, id: &ObjectId, size: u64, buf: &mut [u8], offset: u64) -> bool;
}

/// Holds the levels of an object's tree that were checked against its id.
struct Hashes {
    size: u64,
    branches: Vec<u8>,
    leaves: Option<Vec<u8>>,
}

impl Weigh for Hashes {
    fn weight(&self) -> usize {
        self.branches.len() + self.leaves.as_ref().map_or(0, Vec::len)
    }
}

type RecentHashes = LruCache<ObjectId, Cached<Hashes>>;

/// A shared handle on the objects of one store.
#[derive(Clone)]
pub(crate) struct Objects(Arc<Shared>);

struct Shared {
    backend: Box<dyn Backend>,
    algorithm: HashAlgorithm,
    verify: bool,
    hook: OnceLock<Arc<dyn ReadHook>>,
    damage_notes: OnceLock<DamageNotes>,
    /// Each shard is made at first use, since a remote store has one of these for each item.
    hashes: [Mutex<Option<RecentHashes>>; SHARDS],
}

thread_local! {
    /// This holds the whole blocks around an unaligned read.
    static BLOCKS: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    static DIGESTS: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

fn mismatch() -> Error {
    error!(Damaged, "its content does not match its digest")
}

impl Objects {
    pub(crate) fn new(backend: impl Backend + 'static, algorithm: HashAlgorithm, verify: bool) -> Self {
        Self(Arc::new(Shared {
            backend: Box::new(backend),
            algorithm,
            verify,
            hook: OnceLock::new(),
            damage_notes: OnceLock::new(),
            hashes: Default::default(),
        }))
    }

    pub(crate) fn algorithm(&self) -> HashAlgorithm {
        self.0.algorithm
    }

    pub(crate) fn revision(&self) -> &[u8] {
        self.0.backend.revision()
    }

    pub(crate) fn verifies(&self) -> bool {
        self.0.verify
    }

    /// Returns the object's size as its backend reports it. A read checks it.
    pub(crate) fn size(&self, id: &ObjectId) -> Result<u64> {
        self.0.backend.size(id).map_err(|error| self.failed(id, error))
    }

    /// Returns a file that the kernel may serve in place of [`Self::read`].
    pub(crate) fn backing_file(&self, id: &ObjectId, size: u64) -> Option<File> {
        self.0.backend.file(id, size, self.0.verify)
    }

    /// Returns the stream's recorded start. It is only a hint, so one that cannot be read counts as none.
    pub(crate) fn record(&self, stream: &ObjectId) -> Option<Record> {
        self.0.backend.record(stream).unwrap_or_else(|error| {
            warn_once(format_args!("{}: {error}; this recorded start is not used", record::path_of(stream)));
            None
        })
    }

    /// The first hook stays.
    pub(crate) fn set_hook(&self, hook: Arc<dyn ReadHook>) {
        let _ = self.0.hook.set(hook);
    }

    /// Has each object that cannot be read noted there from now on.
    pub(crate) fn note_damage_in(&self, notes: &DamageNotes) {
        self.0.damage_notes.get_or_init(|| notes.clone());
    }

    pub(crate) fn note_use(&self, stream: &ObjectId) {
        if let Some(hook) = self.0.hook.get() {
            hook.note_use(self, stream);
        }
    }

    pub(crate) fn begin_start(&self, stream: &ObjectId) {
        self.0.backend.begin_start(stream);
    }

    /// Fills `buf` from `offset` of an object of `size` bytes. The range lies within it.
    pub(crate) fn read(&self, id: &ObjectId, size: u64, buf: &mut [u8], offset: u64) -> Result<()> {
        if self.0.hook.get().is_some_and(|hook| hook.intercept(id, size, buf, offset)) {
            return Ok(());
        }
        self.with_retry(id, || {
            if !self.0.verify {
                return self.0.backend.read(id, size, buf, offset);
            }
            if let Some(sealed) = self.0.backend.file(id, size, true) {
                return Ok(super::uncached::read_exact_at(&sealed, buf, offset)?);
            }
            if size <= SMALL_OBJECT {
                return self.read_span(id, size, 0..size, buf, offset, |whole| {
                    (verity::id_of(id.algorithm(), whole) == *id).then_some(()).ok_or_else(mismatch)
                });
            }
            for (part, offset) in buf.chunks_mut(STEP).zip((offset..).step_by(STEP)) {
                let end = (offset + part.len() as u64).next_multiple_of(BLOCK as u64).min(size);
                let start = offset - offset % BLOCK as u64;
                self.read_span(id, size, start..end, part, offset, |blocks| {
                    self.check_blocks(id, size, blocks, start)
                })?;
            }
            Ok(())
        })
    }

    /// Checks the whole object, trusting no hash file, and that it has fs-verity if it must. Returns its size.
    pub(crate) fn check(&self, id: &ObjectId) -> Result<u64> {
        let (size, _) = self.leaves(id)?;
        self.0.backend.check_seal(id, size).with_context(|| subject(id))?;
        Ok(size)
    }

    /// Returns the object's size and leaves, computed from all of its bytes and checked.
    pub(crate) fn leaves(&self, id: &ObjectId) -> Result<(u64, Vec<u8>)> {
        let size = self.size(id)?;
        self.with_retry(id, || Ok((size, self.compute_leaves(id, size)?)))
    }

    /// Returns the hash file of an object of `size` bytes, checked against the id.
    pub(crate) fn hash_file(&self, id: &ObjectId, size: u64) -> Result<Vec<u8>> {
        if size <= SMALL_OBJECT {
            return Ok(Vec::new());
        }
        let hashes = (self.stored_hashes(id, size, u64::MAX))
            .or_else(|_| self.computed_hashes(id, size))
            .with_context(|| subject(id))?;
        Ok([hashes.leaves.unwrap_or_default(), hashes.branches].concat())
    }

    fn with_retry<T>(&self, id: &ObjectId, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        match attempt().inspect_err(count_if_damaged) {
            Err(error) if error.kind() == ErrorKind::Damaged && self.0.backend.discard_damaged(id) => attempt(),
            result => result,
        }
        .map_err(|error| self.failed(id, error))
    }

    fn failed(&self, id: &ObjectId, error: Error) -> Error {
        // EIO comes from a disk or from fs-verity. Other errors of that kind say nothing about the object.
        let is_damage = error.kind() != ErrorKind::Io || error.raw_os_error() == Some(libc::EIO);
        if is_damage && let Some(notes) = self.0.damage_notes.get() {
            notes.add(id);
        }
        error.within(subject(id))
    }

    /// Reads and checks `span`, which covers the wanted range, and leaves that range in `buf`.
    fn read_span(
        &self,
        id: &ObjectId,
        size: u64,
        span: Range<u64>,
        buf: &mut [u8],
        offset: u64,
        check: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let length = (span.end - span.start) as usize;
        if length == buf.len() {
            self.0.backend.read(id, size, buf, offset)?;
            return check(buf);
        }
        BLOCKS.with_borrow_mut(|blocks| {
            blocks.resize(blocks.len().max(length), 0);
            self.0.backend.read(id, size, &mut blocks[..length], span.start)?;
            check(&blocks[..length])?;
            buf.copy_from_slice(&blocks[(offset - span.start) as usize..][..buf.len()]);
            Ok(())
        })
    }

    fn check_blocks(&self, id: &ObjectId, size: u64, blocks: &[u8], offset: u64) -> Result<()> {
        let algorithm = id.algorithm();
        let cell = self.hashes_cell(id);
        let mut hashes = cell.get_or_build(|| {
            self.stored_hashes(id, size, RESIDENT_HASH_BYTES).or_else(|error| self.recover_hashes(id, size, error))
        })?;
        ensure!(hashes.size == size, Damaged, "it has {} bytes where {size} were expected", hashes.size);
        DIGESTS.with_borrow_mut(|found| {
            found.clear();
            verity::hash_blocks(algorithm, blocks, found);
            let first = (offset / BLOCK as u64) as usize * algorithm.digest_bytes();
            let agrees = loop {
                if let Some(leaves) = &hashes.leaves {
                    break leaves[first..][..found.len()] == found[..];
                }
                match self.stored_leaves_equal(id, &hashes, first, found) {
                    Ok(agrees) => break agrees,
                    Err(error) => {
                        cell.clear();
                        hashes = cell.get_or_build(|| self.recover_hashes(id, size, error))?;
                    }
                }
            };
            agrees.then_some(()).ok_or_else(mismatch)
        })
    }

    fn hashes_cell(&self, id: &ObjectId) -> Cached<Hashes> {
        let mut shard = self.0.hashes[id.prefix() as usize % SHARDS].lock();
        shard.get_or_insert_with(|| LruCache::sparse(OBJECTS_PER_SHARD)).get_or_insert(*id, Cached::default).clone()
    }

    /// Compares `found` with the leaves at byte `first` of the hash file. An error is the hash file's fault.
    fn stored_leaves_equal(&self, id: &ObjectId, hashes: &Hashes, first: usize, found: &[u8]) -> Result<bool> {
        let algorithm = id.algorithm();
        let (leaf_bytes, _) = verity::hash_file_layout(algorithm, hashes.size);
        let start = first - first % BLOCK;
        let end = (first + found.len()).next_multiple_of(BLOCK).min(leaf_bytes as usize);
        let mut leaves = vec![0; end - start];
        self.0.backend.read_hashes(id, &mut leaves, start as u64)?;
        let branches = &hashes.branches[start / BLOCK * algorithm.digest_bytes()..];
        ensure!(branches.starts_with(&verity::parents(algorithm, &leaves)), Damaged, "its block hashes are damaged");
        Ok(leaves[first - start..].starts_with(found))
    }

    /// Returns the hash file, with its leaves if they take no more than `resident` bytes.
    fn stored_hashes(&self, id: &ObjectId, size: u64, resident: u64) -> Result<Hashes> {
        let algorithm = id.algorithm();
        // `size` comes from a stream, and is about to size an allocation.
        let actual = self.0.backend.size(id)?;
        ensure!(actual == size, Damaged, "it has {actual} bytes where {size} were expected");
        let (leaf_bytes, branch_bytes) = verity::hash_file_layout(algorithm, size);
        let (leaves, branches) = if leaf_bytes <= resident {
            let mut leaves = vec![0; leaf_bytes as usize];
            self.0.backend.read_hashes(id, &mut leaves, 0)?;
            let branches = verity::parents(algorithm, &leaves);
            (Some(leaves), branches)
        } else {
            let mut branches = vec![0; branch_bytes as usize];
            self.0.backend.read_hashes(id, &mut branches, leaf_bytes)?;
            (None, branches)
        };
        ensure!(verity::id_from_level(algorithm, size, &branches) == *id, Damaged, "its block hashes are damaged");
        Ok(Hashes { size, branches, leaves })
    }

    /// Does without a hash file that is missing or damaged.
    fn recover_hashes(&self, id: &ObjectId, size: u64, cause: Error) -> Result<Hashes> {
        // A store that cannot be reached will not serve the whole object either.
        if cause.kind() == ErrorKind::Io {
            return Err(cause);
        }
        if cause.kind() == ErrorKind::Damaged
            && self.0.backend.discard_damaged(id)
            && let Ok(hashes) = self.stored_hashes(id, size, u64::MAX)
        {
            return Ok(hashes);
        }
        self.computed_hashes(id, size)
    }

    fn computed_hashes(&self, id: &ObjectId, size: u64) -> Result<Hashes> {
        let mut leaves = self.compute_leaves(id, size)?;
        let (leaf_bytes, branches) = (leaves.len(), verity::parents(id.algorithm(), &leaves));
        leaves.extend_from_slice(&branches);
        self.0.backend.keep_hashes(id, &leaves);
        leaves.truncate(leaf_bytes);
        Ok(Hashes { size, branches, leaves: Some(leaves) })
    }

    fn compute_leaves(&self, id: &ObjectId, size: u64) -> Result<Vec<u8>> {
        let mut leaves = Vec::new();
        let mut buf = vec![0; size.min(STEP as u64 / 4) as usize];
        for offset in (0..size).step_by(STEP / 4) {
            let length = (size - offset).min(buf.len() as u64) as usize;
            self.0.backend.read(id, size, &mut buf[..length], offset)?;
            verity::hash_blocks(id.algorithm(), &buf[..length], &mut leaves);
        }
        (verity::id_from_level(id.algorithm(), size, &leaves) == *id).then_some(leaves).ok_or_else(mismatch)
    }
}

fn subject(id: &ObjectId) -> String {
    format!("object {}", id.path())
}
