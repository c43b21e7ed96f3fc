//! A composefs repository on a local disk: opening, creating and locking it.
//!
//! Everything is reached from a descriptor of its directory, so a mount on top of
//! the directory hides nothing from the daemon. Reading never writes.

mod backend;
mod refs;

use std::ffi::{OsStr, OsString};
use std::fs::{DirBuilder, File};
use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{AtFlags, CWD, Dir, FileType, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

pub(crate) use refs::{HELD, RefsStamp, check_ref_name};

use super::meta::Meta;
use super::pins::Pins;
use super::{Backend, HashAlgorithm, ObjectId, Objects, StreamFormat, seal};
use crate::error::{Context, Result, bail, ensure};
use crate::text::escape::{escaped, escaped_path};
use crate::{limits, sys};

pub(crate) const OBJECTS: &str = "objects";
pub(crate) const STREAMS: &str = "streams";
pub(crate) const REFS: &str = "streams/refs";
pub(crate) const IMAGES: &str = "images";
/// The hash files, laid out as `objects/` is. They are safe to delete.
pub(crate) const HASHES: &str = "cache/block-hashes";
/// The trees of tars by themselves and of layers, by their streams, laid out in the same way. They are safe to delete.
pub(crate) const INDEXES: [&str; 2] = ["cache/tar-indexes", "cache/layer-indexes"];
/// For the stream of a layer, the compressed blobs that were seen to hold it.
pub(crate) const LAYER_BLOBS: &str = "cache/layer-blobs";
/// The prefix of a folder of work in progress.
pub(crate) const STAGING_PREFIX: &str = ".staging-";
const META: &str = "meta.json";
/// One seal among so many objects shows a sealed repository, even if some have lost theirs.
const SAMPLED_OBJECTS: usize = 64;

/// The settings that are fixed when a repository is made.
#[derive(Clone, Copy, Default)]
pub(crate) struct RepositorySettings {
    pub(crate) algorithm: HashAlgorithm,
    pub(crate) stream_format: StreamFormat,
    /// Every object is to have fs-verity.
    pub(crate) sealed: bool,
}

pub(crate) struct Repository {
    path: PathBuf,
    directory: Arc<OwnedFd>,
    meta: Meta,
    has_meta_file: bool,
    /// Every object must have fs-verity.
    sealed: bool,
    pins: Arc<Pins>,
}

/// Holds a `flock` on the repository until dropped.
pub(crate) struct RepositoryLock(#[expect(dead_code, reason = "closing it unlocks")] OwnedFd);

pub(crate) fn open_directory(parent: impl AsFd, path: impl rustix::path::Arg) -> rustix::io::Result<OwnedFd> {
    rustix::fs::openat(parent, path, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
}

/// Opens without waiting, in case a FIFO stands where a file should.
pub(super) fn open_file(parent: impl AsFd, path: impl rustix::path::Arg) -> rustix::io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
    rustix::fs::openat(parent, path, flags, Mode::empty()).map(File::from)
}

/// The names in a directory, sorted.
fn read_directory(directory: OwnedFd) -> Result<Vec<(OsString, FileType)>> {
    let mut entries = Vec::new();
    let mut reader = Dir::new(directory)?;
    while let Some(entry) = reader.read() {
        let entry = entry?;
        let name = entry.file_name();
        if name == c"." || name == c".." {
            continue;
        }
        let kind = match entry.file_type() {
            FileType::Unknown => match rustix::fs::statat(reader.fd()?, name, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT) => continue,
                stat => FileType::from_raw_mode(stat?.st_mode),
            },
            known => known,
        };
        entries.push((OsString::from_vec(name.to_bytes().to_vec()), kind));
    }
    entries.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    Ok(entries)
}

fn read_meta_file(directory: impl AsFd) -> Result<Option<(Vec<u8>, bool)>> {
    let file = match open_file(directory, META) {
        Err(Errno::NOENT) => return Ok(None),
        file => file?,
    };
    let mut json = Vec::new();
    (&file).take(limits::JSON_BYTES).read_to_end(&mut json)?;
    Ok(Some((json, sys::measure_verity(&file).is_some())))
}

/// Returns whether a path that a user gave begins with `SCHEME://`.
pub(crate) fn is_url(path: &Path) -> bool {
    let bytes = path.as_os_str().as_encoded_bytes();
    memchr::memmem::find(bytes, b"://").is_some_and(|end| end > 0 && bytes[..end].iter().all(u8::is_ascii_alphanumeric))
}

/// The message leaves the URL out, since it may hold a password.
fn refuse_url(path: &Path) -> Result<()> {
    ensure!(
        !is_url(path),
        Refused,
        "this command needs a local repository, not a URL; change one locally and use `mpkgfs push`"
    );
    Ok(())
}

impl Repository {
    pub(crate) fn exists_at(path: &Path) -> bool {
        let names_verity = || {
            let meta = open_directory(CWD, path).ok().and_then(|directory| read_meta_file(directory).ok()?);
            meta.is_some_and(|(json, _)| memchr::memmem::find(&json, b"fsverity-").is_some())
        };
        (path.join(OBJECTS).is_dir() && path.join(STREAMS).is_dir()) || names_verity()
    }

    pub(crate) fn open(path: &Path) -> Result<Self> {
        refuse_url(path)?;
        let directory = open_directory(CWD, path).at_path(path)?;
        let shown = escaped_path(path);
        ensure!(
            Self::exists_at(path),
            Refused,
            "{shown}: not a repository; `mpkgfs init` or `mpkgfs import` makes one"
        );
        let meta_file = read_meta_file(&directory).at_path(path.join(META))?;
        let meta = match &meta_file {
            Some((json, _)) => Meta::parse(json).at_path(path.join(META))?,
            None => Meta::default(),
        };
        let mut repository = Self {
            path: path.to_owned(),
            pins: Pins::new(open_directory(&directory, ".")?),
            directory: Arc::new(directory),
            meta,
            has_meta_file: meta_file.is_some(),
            sealed: meta_file.is_some_and(|(_, sealed)| sealed),
        };
        if !repository.has_meta_file {
            repository.learn_from_objects()?;
        }
        Ok(repository)
    }

    /// Opens the repository that was at `path` when `directory` was opened, whatever is there now.
    /// `None` if it has been deleted.
    pub(crate) fn reopen(directory: BorrowedFd, path: &Path) -> Result<Option<Arc<Self>>> {
        let through_descriptor = PathBuf::from(format!("/proc/self/fd/{}/.", directory.as_raw_fd()));
        if !Self::exists_at(&through_descriptor) {
            return Ok(None);
        }
        Ok(Some(Arc::new(Self { path: path.to_owned(), ..Self::open(&through_descriptor).at_path(path)? })))
    }

    /// Without a `meta.json`, the objects show the hash, and whether the repository is sealed.
    fn learn_from_objects(&mut self) -> Result<()> {
        let Some(first) = self.object_ids(OBJECTS)?.next().transpose()? else { return Ok(()) };
        let is_sealed = |id: ObjectId| {
            let file = open_file(&*self.directory, Path::new(OBJECTS).join(id.path()));
            file.is_ok_and(|file| seal::is_sealed_as(&file, &id))
        };
        let sealed = self.object_ids(OBJECTS)?.take(SAMPLED_OBJECTS).flatten().any(is_sealed);
        (self.meta.algorithm, self.sealed) = (first.algorithm(), sealed);
        Ok(())
    }

    /// Makes a repository at `path`, which is missing or empty. Returns false if one is there already.
    /// If it fails, it leaves no new folder at `path`.
    pub(crate) fn create(path: &Path, settings: RepositorySettings) -> Result<bool> {
        refuse_url(path)?;
        if Self::exists_at(path) {
            return Ok(false);
        }
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        std::fs::create_dir_all(parent).at_path(parent)?;
        let is_new_folder = match DirBuilder::new().mode(0o700).create(path) {
            Ok(()) => true,
            Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => false,
            Err(error) => return Err(error).at_path(path),
        };
        let created = Self::populate(path, settings);
        if created.is_err() && is_new_folder {
            let _ = std::fs::remove_dir(path);
        }
        if created.is_ok()
            && let Ok(parent) = File::open(parent)
        {
            parent.sync_all().at_path(path)?;
        }
        created.at_path(path)
    }

    fn populate(path: &Path, settings: RepositorySettings) -> Result<bool> {
        let directory = File::from(open_directory(CWD, path)?);
        for (name, _) in read_directory(open_directory(&directory, ".")?)? {
            let unrelated = name != "lost+found" && !name.as_encoded_bytes().starts_with(STAGING_PREFIX.as_bytes());
            if unrelated && Self::exists_at(path) {
                return Ok(false);
            }
            ensure!(!unrelated, Refused, "it is neither a repository nor empty; name a new folder");
        }
        let mut file = tempfile::Builder::new()
            .prefix(STAGING_PREFIX)
            .permissions(PermissionsExt::from_mode(0o644))
            .tempfile_in(path)?;
        file.write_all(&Meta::encode(settings.algorithm, settings.stream_format)?)?;
        let meta = file.into_temp_path();
        // It is sealed before it has its name, so that no writer sees the repository unsealed.
        if settings.sealed {
            seal::seal(&meta, settings.algorithm)?;
        }
        File::open(&meta)?.sync_all()?;
        if let Err(error) = directory.set_permissions(PermissionsExt::from_mode(0o700)) {
            tracing::warn!("{}: cannot make it private: {error}", escaped_path(path));
        }
        // Of several creators at once, one wins and the others use its repository.
        match meta.persist_noclobber(path.join(META)) {
            Err(_) if Self::exists_at(path) => return Ok(false),
            persisted => persisted.map_err(|failed| failed.error)?,
        }
        for folder in [OBJECTS, REFS] {
            std::fs::create_dir_all(path.join(folder))?;
        }
        directory.sync_all()?;
        Ok(true)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn directory(&self) -> BorrowedFd<'_> {
        self.directory.as_fd()
    }

    pub(crate) fn algorithm(&self) -> HashAlgorithm {
        self.meta.algorithm
    }

    /// Returns `None` without a `meta.json`.
    pub(crate) fn stream_format(&self) -> Option<StreamFormat> {
        self.has_meta_file.then_some(self.meta.stream_format)
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.sealed
    }

    pub(crate) fn pins(&self) -> &Arc<Pins> {
        &self.pins
    }

    /// `spare_hashes` is a folder outside the repository for the hash files that it lacks.
    pub(crate) fn objects(&self, verify: bool, spare_hashes: Option<PathBuf>) -> Objects {
        Objects::new(self.backend(spare_hashes), self.algorithm(), verify)
    }

    /// Returns the objects unverified, for a backend that adds others to them.
    pub(crate) fn backend(&self, spare_hashes: Option<PathBuf>) -> impl Backend + use<> {
        backend::LocalBackend { directory: self.directory.clone(), sealed: self.sealed, spare_hashes }
    }

    /// A file of the repository, to read.
    pub(crate) fn open_file(&self, path: &Path) -> Result<File> {
        open_file(&*self.directory, path).at_path(path)
    }

    /// The entries of a folder of the repository. A missing folder is empty.
    pub(crate) fn list(&self, folder: impl AsRef<Path>) -> Result<Vec<(OsString, FileType)>> {
        match open_directory(&*self.directory, folder.as_ref()) {
            // A dangling symlink is not an empty folder: gc would take it for a lack of roots.
            Err(Errno::NOENT) if rustix::fs::readlinkat(&*self.directory, folder.as_ref(), Vec::new()).is_err() => {
                Ok(Vec::new())
            }
            opened => opened.map_err(Into::into).and_then(read_directory).at_path(self.path.join(folder)),
        }
    }

    /// The ids under `folder`, which is laid out as `objects/` is. Other names are passed over.
    pub(crate) fn object_ids(&self, folder: &'static str) -> Result<impl Iterator<Item = Result<ObjectId>>> {
        let shards = self.list(folder)?.into_iter().filter(|(name, kind)| name.len() == 2 && !kind.is_file());
        Ok(shards.flat_map(move |(shard, _)| match self.ids_in_shard(folder, &shard) {
            Err(error) => vec![Err(error)],
            Ok(ids) => ids.into_iter().map(Ok).collect(),
        }))
    }

    /// The ids under `folder` that begin with the two digits of `shard`.
    pub(crate) fn ids_in_shard(&self, folder: &str, shard: &OsStr) -> Result<Vec<ObjectId>> {
        let id =
            |(rest, _): (OsString, _)| ObjectId::from_hex([shard.as_encoded_bytes(), rest.as_encoded_bytes()].concat());
        Ok(self.list(Path::new(folder).join(shard))?.into_iter().filter_map(id).collect())
    }

    /// Fails unless we may write, and know every feature that a writer must.
    pub(crate) fn check_writable(&self) -> Result<()> {
        if let Some(flag) = &self.meta.unknown_write_feature {
            let (path, flag) = (escaped_path(&self.path), escaped(flag));
            bail!(Unsupported, "{path}: writing needs the unknown feature \"{flag}\"; upgrade mpkgfs");
        }
        rustix::fs::accessat(&*self.directory, ".", rustix::fs::Access::WRITE_OK, AtFlags::EACCESS)
            .context("cannot write to the repository")
            .at_path(&self.path)
    }

    /// Keeps gc out.
    pub(crate) fn lock_shared(&self) -> Result<RepositoryLock> {
        self.lock(FlockOperation::NonBlockingLockShared, FlockOperation::LockShared, "gc")
    }

    /// Keeps writers out.
    pub(crate) fn lock_exclusive(&self) -> Result<RepositoryLock> {
        self.lock(FlockOperation::NonBlockingLockExclusive, FlockOperation::LockExclusive, "other commands")
    }

    /// Like [`Self::lock_shared`], but returns `None` where that would wait.
    pub(crate) fn try_lock_shared(&self) -> Result<Option<RepositoryLock>> {
        self.try_lock(FlockOperation::NonBlockingLockShared)
    }

    /// Like [`Self::lock_exclusive`], but returns `None` where that would wait.
    pub(crate) fn try_lock_exclusive(&self) -> Result<Option<RepositoryLock>> {
        self.try_lock(FlockOperation::NonBlockingLockExclusive)
    }

    fn try_lock(&self, operation: FlockOperation) -> Result<Option<RepositoryLock>> {
        let directory = open_directory(&*self.directory, ".").at_path(&self.path)?;
        match rustix::fs::flock(&directory, operation) {
            Err(Errno::WOULDBLOCK) => Ok(None),
            locked => locked.map(|()| Some(RepositoryLock(directory))).context("cannot lock it").at_path(&self.path),
        }
    }

    /// Returns the work in progress that no writer has locked. Earlier releases lock none, so only the holder of the
    /// exclusive lock may delete it.
    pub(crate) fn abandoned_staging(&self) -> Result<Vec<PathBuf>> {
        let is_in_use = |name: &OsString| {
            let lock = |file| rustix::fs::flock(file, FlockOperation::NonBlockingLockShared);
            open_file(&*self.directory, name).and_then(lock) == Err(Errno::WOULDBLOCK)
        };
        let names = self.list(".")?.into_iter().map(|(name, _)| name);
        let staging = names.filter(|name| name.as_encoded_bytes().starts_with(STAGING_PREFIX.as_bytes()));
        Ok(staging.filter(|name| !is_in_use(name)).map(|name| self.path.join(name)).collect())
    }

    fn lock(&self, attempt: FlockOperation, wait: FlockOperation, holder: &str) -> Result<RepositoryLock> {
        let directory = open_directory(&*self.directory, ".").at_path(&self.path)?;
        if rustix::fs::flock(&directory, attempt).is_err() {
            tracing::info!("{}: waiting for {holder} to finish", escaped_path(&self.path));
            rustix::io::retry_on_intr(|| rustix::fs::flock(&directory, wait))
                .context("cannot lock it")
                .at_path(&self.path)?;
        }
        Ok(RepositoryLock(directory))
    }
}
