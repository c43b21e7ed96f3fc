//! Adds objects, streams and refs to a repository, whole or not at all.
//!
//! New files gather in a staging folder. Committing makes them durable, moves them
//! into place, makes that durable, and only then writes the refs that show them.
//!
//! A transaction keeps gc out for all of its life, or else it is *unlocked* until it commits. An unlocked one links
//! each object that it shares into its staging folder, so that it can put back whatever gc has taken meanwhile.

mod object_writer;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{SyncSender, sync_channel};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, FileType, Mode};
use rustix::io::Errno;

pub(crate) use object_writer::ObjectWriter;

use super::repository::{
    HASHES, OBJECTS, REFS, Repository, RepositoryLock, STAGING_PREFIX, STREAMS, check_ref_name, open_directory,
};
use super::{IdSet, ObjectId};
use crate::error::{Context, Result, ensure};
use crate::sys::interrupt::{self, Unfinished};
use crate::text::escape::escaped;

/// Up to this many files are synced one by one, which does not wait for other programs' writes.
const FEW_FILES: usize = 24;
/// The disk is set to work each time this much has been staged.
const WRITEBACK_BYTES: u64 = 32 << 20;

/// The files of an object that are in the staging folder.
#[derive(Clone, Copy, Default)]
struct StagedFiles {
    data: bool,
    hashes: bool,
}

/// Counts of the objects that an import wrote, and of those that it shared.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Added {
    /// The number of objects that were written.
    pub new_objects: u64,
    /// The size of the new objects, in bytes.
    pub new_bytes: u64,
    /// The number of objects that were there already.
    pub shared_objects: u64,
    /// The size of the shared objects, in bytes.
    pub shared_bytes: u64,
    /// The number of new objects that replace damaged ones.
    pub healed_objects: u64,
}

struct TransactionState {
    ids: IdSet,
    staged: Vec<StagedFiles>,
    streams: Vec<(String, ObjectId)>,
    /// Ref names, and the stream that each is to name; `None` removes the ref.
    refs: Vec<(Vec<u8>, Option<String>)>,
    /// Each name in `refs`, with its first position there.
    ref_names: BTreeMap<Vec<u8>, usize>,
    added: Added,
    unsynced_bytes: u64,
    writeback: Option<SyncSender<()>>,
    is_flushed: bool,
}

impl TransactionState {
    fn push_ref(&mut self, name: &[u8], stream: Option<&str>) {
        self.ref_names.entry(name.to_vec()).or_insert(self.refs.len());
        self.refs.push((name.to_vec(), stream.map(str::to_owned)));
    }

    /// Returns whether another ref would be a folder of `name`, or lie within it.
    fn has_ref_around(&self, name: &[u8]) -> bool {
        let folder = [name, b"/"].concat();
        self.ref_names.range(folder.clone()..).next().is_some_and(|(inner, _)| inner.starts_with(&folder))
            || memchr::memchr_iter(b'/', name).any(|slash| self.ref_names.contains_key(&name[..slash]))
    }

    fn has_few_files(&self) -> bool {
        self.staged.len() + self.streams.len() + self.refs.len() <= FEW_FILES
    }
}

/// A point to which a transaction can be rolled back.
pub(crate) struct Savepoint([usize; 3]);

pub(crate) struct Transaction<'r> {
    repository: &'r Repository,
    staging: tempfile::TempDir,
    folder: File,
    state: Mutex<TransactionState>,
    _unfinished: Unfinished,
    lock: Option<RepositoryLock>,
}

fn hashes_name(id: &ObjectId) -> String {
    format!("{id}.hashes")
}

impl<'r> Transaction<'r> {
    pub(crate) fn begin(repository: &'r Repository) -> Result<Self> {
        repository.check_writable()?;
        Self::with_lock(repository, Some(repository.lock_shared()?))
    }

    /// Begins a transaction that gc does not wait for. It ends in [`Self::commit_under`].
    pub(crate) fn begin_unlocked(repository: &'r Repository) -> Result<Self> {
        repository.check_writable()?;
        Self::with_lock(repository, None)
    }

    fn with_lock(repository: &'r Repository, lock: Option<RepositoryLock>) -> Result<Self> {
        let staging = tempfile::Builder::new().prefix(STAGING_PREFIX).tempdir_in(repository.path());
        let staging = staging.at_path(repository.path())?;
        let state = TransactionState {
            ids: IdSet::new(repository.algorithm()),
            staged: Vec::new(),
            streams: Vec::new(),
            refs: Vec::new(),
            ref_names: BTreeMap::new(),
            added: Added::default(),
            unsynced_bytes: 0,
            writeback: None,
            is_flushed: false,
        };
        let folder = File::open(staging.path()).at_path(staging.path())?;
        // This tells gc that the folder is not abandoned. Without it, gc can only make the commit fail.
        let _ = folder.lock();
        let _unfinished = Unfinished::at(staging.path());
        Ok(Self { repository, staging, folder, state: Mutex::new(state), _unfinished, lock })
    }

    pub(crate) fn repository(&self) -> &'r Repository {
        self.repository
    }

    /// Returns a [`Self::scratch_file`] that stays in memory for as long as it is small.
    pub(crate) fn scratch_buffer(&self) -> tempfile::SpooledTempFile {
        tempfile::spooled_tempfile_in(4 << 20, self.staging.path())
    }

    /// A file for scratch work, which is gone once closed.
    pub(crate) fn scratch_file(&self) -> Result<File> {
        tempfile::tempfile_in(self.staging.path()).at_path(self.repository.path())
    }

    /// Returns the path for a folder of scratch work, which goes when the transaction ends.
    #[cfg(feature = "remote")]
    pub(crate) fn scratch_folder(&self) -> PathBuf {
        self.staging.path().join("scratch")
    }

    /// Returns whether the object has been written, or found intact, in this transaction.
    pub(crate) fn has_object(&self, id: &ObjectId) -> bool {
        self.state.lock().ids.contains(id)
    }

    /// Makes sure that an intact object of the repository is still there after the commit. Returns whether it will be.
    pub(crate) fn keep_object(&self, id: &ObjectId) -> bool {
        let mut state = self.state.lock();
        if self.lock.is_some() || state.ids.contains(id) {
            return true;
        }
        let data = self.link_existing(OBJECTS, id, &id.to_string());
        if data {
            state.ids.insert(id);
            state.staged.push(StagedFiles { data, hashes: self.link_existing(HASHES, id, &hashes_name(id)) });
        }
        data
    }

    /// Like [`Self::keep_object`], for a name in `streams/`.
    pub(crate) fn keep_stream(&self, name: &str, id: ObjectId) {
        if self.lock.is_none() {
            self.set_stream(name, id);
        }
    }

    fn link_existing(&self, folder: &str, id: &ObjectId, staged: &str) -> bool {
        let path = Path::new(folder).join(id.path());
        rustix::fs::linkat(self.repository.directory(), path, &self.folder, staged, AtFlags::empty()).is_ok()
    }

    /// The object's file, if this transaction has written it.
    pub(crate) fn staged_file(&self, id: &ObjectId) -> Result<Option<File>> {
        match File::open(self.staging.path().join(id.to_string())) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some).at_path(self.repository.path()),
        }
    }

    /// Returns what was added since the last call.
    pub(crate) fn take_added(&self) -> Added {
        std::mem::take(&mut self.state.lock().added)
    }

    /// Points `streams/NAME` at an object.
    pub(crate) fn set_stream(&self, name: &str, id: ObjectId) {
        self.state.lock().streams.push((name.to_owned(), id));
    }

    /// Fails if `name` cannot become a ref.
    pub(crate) fn check_ref(&self, name: &[u8]) -> Result<()> {
        check_ref_name(name)?;
        let path = Path::new(OsStr::from_bytes(name));
        let kind_of = |path: &Path| {
            let stat =
                rustix::fs::statat(self.repository.directory(), Path::new(REFS).join(path), AtFlags::SYMLINK_NOFOLLOW);
            stat.ok().map(|stat| FileType::from_raw_mode(stat.st_mode))
        };
        let clashes = kind_of(path).is_some_and(FileType::is_dir)
            || path.ancestors().skip(1).any(|above| kind_of(above).is_some_and(|kind| !kind.is_dir()))
            || self.state.lock().has_ref_around(name);
        ensure!(!clashes, Refused, "the name {} would be both a file and a folder", escaped(name));
        Ok(())
    }

    /// Points `streams/refs/NAME` at `streams/STREAM`.
    pub(crate) fn set_ref(&self, name: &[u8], stream: &str) -> Result<()> {
        self.check_ref(name)?;
        self.state.lock().push_ref(name, Some(stream));
        Ok(())
    }

    pub(crate) fn remove_ref(&self, name: &[u8]) {
        self.state.lock().push_ref(name, None);
    }

    /// The refs that the commit will set.
    pub(crate) fn set_refs(&self) -> Vec<Vec<u8>> {
        self.state.lock().refs.iter().filter(|(_, stream)| stream.is_some()).map(|(name, _)| name.clone()).collect()
    }

    /// The refs that the commit will point at something other than they lead to now.
    pub(crate) fn replaced_refs(&self) -> Vec<Vec<u8>> {
        let state = self.state.lock();
        let staged: BTreeMap<_, _> = state.streams.iter().map(|(name, id)| (name, *id)).collect();
        let resolve =
            |folder: &str, name: &[u8]| self.repository.resolve(&Path::new(folder).join(OsStr::from_bytes(name))).ok();
        let mut replaced = Vec::new();
        for (name, stream) in &state.refs {
            if let (Some(stream), Some(old)) = (stream, resolve(REFS, name))
                && staged.get(stream).copied().or_else(|| resolve(STREAMS, stream.as_bytes())) != Some(old)
            {
                replaced.push(name.clone());
            }
        }
        replaced
    }

    pub(crate) fn savepoint(&self) -> Savepoint {
        let state = self.state.lock();
        Savepoint([state.staged.len(), state.streams.len(), state.refs.len()])
    }

    pub(crate) fn roll_back(&self, Savepoint([objects, streams, refs]): Savepoint) {
        let mut state = self.state.lock();
        for id in state.ids.table().iter().skip(objects) {
            // This frees the space early. What stays goes with the staging folder.
            for name in [id.to_string(), hashes_name(&id)] {
                let _ = rustix::fs::unlinkat(&self.folder, name, AtFlags::empty());
            }
        }
        state.ids.truncate(objects);
        state.staged.truncate(objects);
        state.streams.truncate(streams);
        for (name, _) in state.refs.split_off(refs) {
            if state.ref_names.get(&name).is_some_and(|first| *first >= refs) {
                state.ref_names.remove(&name);
            }
        }
        state.added = Added::default();
    }

    /// Starts writing to disk in the background, so that the commit has less to wait for.
    fn note_staged(&self, state: &mut TransactionState, bytes: u64) {
        state.unsynced_bytes += bytes;
        if state.unsynced_bytes < WRITEBACK_BYTES {
            return;
        }
        state.unsynced_bytes = 0;
        // A descriptor of its own, so that a write error is still reported to the commit.
        if state.writeback.is_none()
            && let Ok(folder) = open_directory(&self.folder, ".")
        {
            let (sender, requests) = sync_channel(1);
            let _ = std::thread::Builder::new()
                .spawn(move || requests.iter().try_for_each(|()| rustix::fs::syncfs(&folder)));
            state.writeback = Some(sender);
        }
        if let Some(sender) = &state.writeback {
            let _ = sender.try_send(());
        }
    }

    /// Makes the staged files durable, which is the slow part of a commit. Nothing may be staged after that.
    pub(crate) fn flush(&self) -> Result<()> {
        self.sync_staged(&mut self.state.lock()).context("cannot finish writing").at_path(self.repository.path())
    }

    fn sync_staged(&self, state: &mut TransactionState) -> Result<()> {
        state.writeback = None;
        if std::mem::replace(&mut state.is_flushed, true) {
            return Ok(());
        }
        if !state.has_few_files() {
            return Ok(rustix::fs::syncfs(&self.folder)?);
        }
        for (id, _) in state.ids.table().iter().zip(&state.staged).filter(|(_, staged)| staged.data) {
            File::open(self.staging.path().join(id.to_string()))?.sync_all()?;
        }
        Ok(())
    }

    pub(crate) fn commit(self) -> Result<()> {
        assert!(self.lock.is_some(), "an unlocked transaction needs a lock to commit");
        self.finish()
    }

    /// Commits an unlocked transaction. It is then only borrowed, so that its folder can be deleted after the lock ends.
    pub(crate) fn commit_under(&self, _: &RepositoryLock) -> Result<()> {
        self.finish()
    }

    fn finish(&self) -> Result<()> {
        let published = interrupt::uninterrupted(|| self.publish(&mut self.state.lock()));
        published.context("cannot finish writing").at_path(self.repository.path())
    }

    fn publish(&self, state: &mut TransactionState) -> Result<()> {
        if state.refs.is_empty() && state.streams.is_empty() {
            return Ok(());
        }
        let bar = crate::report::progress::counter("writing to disk", state.staged.len());
        self.sync_staged(state)?;
        // gc must not come to wait for other programs' writes through an unlocked transaction.
        let few = state.has_few_files() || self.lock.is_none();

        // Streams go first, so that what a kill leaves of an unlocked transaction can be found from them.
        let streams: HashSet<_> = state.streams.iter().map(|(_, id)| *id).collect();
        let objects = || state.ids.table().iter().zip(&state.staged);
        let (first, rest) =
            (objects().filter(|(id, _)| streams.contains(id)), objects().filter(|(id, _)| !streams.contains(id)));
        let mut touched = BTreeSet::new();
        for (id, staged) in first.chain(rest) {
            let path = Path::new(OBJECTS).join(id.path());
            if staged.data {
                self.move_into_place(&id.to_string(), &path)?;
            }
            if staged.hashes {
                self.move_into_place(&hashes_name(&id), &Path::new(HASHES).join(id.path()))?;
            }
            bar.inc(1);
            // Shared objects are synced too: another import may not have synced their names yet.
            if few {
                touched.insert(path);
            }
        }
        for (name, id) in &state.streams {
            let path = Path::new(STREAMS).join(name);
            self.link(&path, &format!("../{OBJECTS}/{}", id.path()))?;
            touched.insert(path);
        }
        self.sync_names(few, &touched)?;

        let refs: BTreeMap<_, _> = state.refs.iter().map(|(name, stream)| (name, stream)).collect();
        let ref_path = |name: &[u8]| Path::new(REFS).join(OsStr::from_bytes(name));
        touched.clear();
        for (name, stream) in &refs {
            if let Some(stream) = stream {
                let depth = name.split(|&byte| byte == b'/').count();
                self.link(&ref_path(name), &format!("{}{stream}", "../".repeat(depth)))?;
                touched.insert(ref_path(name));
            }
        }
        self.sync_names(few, &touched)?;
        refs.iter()
            .filter(|(_, stream)| stream.is_none())
            .try_for_each(|(name, _)| self.repository.remove_ref(&ref_path(name)))
    }

    fn sync_names(&self, one_by_one: bool, paths: &BTreeSet<PathBuf>) -> Result<()> {
        if !one_by_one {
            return Ok(rustix::fs::syncfs(&self.folder)?);
        }
        let folders: BTreeSet<_> = paths.iter().flat_map(|path| path.ancestors().skip(1)).collect();
        for folder in folders {
            match open_directory(self.repository.directory(), Path::new(".").join(folder)) {
                // The ref in it has been removed already.
                Err(Errno::NOENT) => {}
                opened => rustix::fs::fsync(opened?)?,
            }
        }
        Ok(())
    }

    fn link(&self, path: &Path, target: &str) -> Result<()> {
        let current = rustix::fs::readlinkat(self.repository.directory(), path, Vec::new());
        if current.is_ok_and(|current| current.as_bytes() == target.as_bytes()) {
            return Ok(());
        }
        rustix::fs::symlinkat(target, &self.folder, "link")?;
        self.move_into_place("link", path)
    }

    fn move_into_place(&self, staged: &str, path: &Path) -> Result<()> {
        let root = self.repository.directory();
        let rename = || rustix::fs::renameat(&self.folder, staged, root, path);
        let mut result = rename();
        // `rm` prunes empty folders, so one that was just made can be gone again.
        for _ in 0..8 {
            if result != Err(Errno::NOENT) {
                break;
            }
            let folders: Vec<_> = path.ancestors().skip(1).filter(|folder| !folder.as_os_str().is_empty()).collect();
            for folder in folders.into_iter().rev() {
                match rustix::fs::mkdirat(root, folder, Mode::from_raw_mode(0o777)) {
                    Err(Errno::EXIST | Errno::NOENT) => {}
                    made => made.at_path(folder)?,
                }
            }
            result = rename();
        }
        result.at_path(path)
    }
}
