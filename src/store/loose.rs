//! Files that are served where they lie, with no digest to verify them against.
//!
//! Every read checks that the file is still the one that was found, so a change in
//! place gives an error and never a mix. Descriptors are kept within a budget, which
//! lets a reader go on with a file that was replaced or removed.

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use lru::LruCache;
use parking_lot::Mutex;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use rustix::process::Resource;

use crate::error::{Context, Result, ensure, error};

static NEXT_KEY: AtomicU64 = AtomicU64::new(0);
static DESCRIPTORS: LazyLock<Mutex<LruCache<u64, Arc<File>>>> = LazyLock::new(|| {
    let limit = rustix::process::getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 20);
    let mut cache = LruCache::unbounded();
    cache.resize(NonZeroUsize::new(limit.saturating_sub(16) as usize / 2).unwrap_or(NonZeroUsize::MIN));
    Mutex::new(cache)
});

/// The attributes that distinguish one state of a file from another.
#[derive(Clone, Copy, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) struct FileIdentity {
    pub(crate) size: u64,
    pub(crate) modified: (i64, i64),
    changed: (i64, i64),
    inode: (u64, u64),
    /// The link count, mode, owner and group: what moves the change time without a write.
    status: [u64; 4],
}

impl FileIdentity {
    fn of(file: &File) -> Result<Self> {
        let meta = file.metadata()?;
        ensure!(meta.is_file(), Refused, "it is not a regular file");
        Ok(Self {
            size: meta.len(),
            modified: (meta.mtime(), meta.mtime_nsec()),
            changed: (meta.ctime(), meta.ctime_nsec()),
            inode: (meta.dev(), meta.ino()),
            status: [meta.nlink(), meta.mode().into(), meta.uid().into(), meta.gid().into()],
        })
    }

    /// Returns whether a directory's entry with this inode is the file's only name.
    pub(crate) fn is_only_at(&self, inode: u64) -> bool {
        self.inode.1 == inode && self.status[0] == 1
    }

    /// Returns all attributes but the device, whose number can differ after a reboot.
    pub(crate) fn fingerprint(&self) -> Vec<u8> {
        let (modified, changed) = (self.modified, self.changed);
        let fields = [self.size as i64, modified.0, modified.1, changed.0, changed.1, self.inode.1 as i64];
        fields.into_iter().flat_map(i64::to_le_bytes).collect()
    }
}

/// The folder that loose files' paths start from.
#[derive(Clone)]
pub(crate) struct Folder {
    directory: Arc<OwnedFd>,
    resolve: ResolveFlags,
}

impl From<OwnedFd> for Folder {
    fn from(directory: OwnedFd) -> Self {
        Self { directory: Arc::new(directory), resolve: ResolveFlags::empty() }
    }
}

impl Folder {
    /// Paths may lead anywhere from it.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        let directory =
            rustix::fs::openat(CWD, path, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
        directory.map(Self::from).at_path(path)
    }

    /// The folder that holds the file at `path`, and the file's name there.
    pub(crate) fn holding(path: &Path) -> Result<(Self, PathBuf)> {
        let name = path.file_name().ok_or_else(|| error!(Refused, "it is not a regular file")).at_path(path)?;
        Ok((Self::open(path.parent().unwrap_or(Path::new("")))?, name.into()))
    }

    /// Paths stop at mount points, so a daemon can never wait on its own mount.
    pub(crate) fn within_one_mount(self) -> Self {
        Self { resolve: ResolveFlags::NO_XDEV, ..self }
    }

    pub(crate) fn directory(&self) -> &OwnedFd {
        &self.directory
    }

    pub(crate) fn open_at(&self, path: &Path, flags: OFlags) -> Result<OwnedFd> {
        match rustix::fs::openat2(&*self.directory, path, flags | OFlags::CLOEXEC, Mode::empty(), self.resolve) {
            Err(Errno::XDEV) => {
                let remedy = "use a relative symlink, a copy, or `mpkgfs import`";
                Err(error!(Unsupported, "the way to it crosses a mount point; {remedy}")
                    .with_source(io::Error::from(Errno::XDEV)))
            }
            opened => Ok(opened?),
        }
    }

    pub(crate) fn identity(&self, path: &Path) -> Result<FileIdentity> {
        FileIdentity::of(&self.open_at(path, OFlags::PATH)?.into())
    }

    /// Returns when a directory's entries last changed.
    pub(crate) fn change_time(&self, directory: &Path) -> Option<(i64, i64)> {
        let meta = File::from(self.open_at(&Path::new(".").join(directory), OFlags::PATH).ok()?).metadata().ok()?;
        Some((meta.ctime(), meta.ctime_nsec()))
    }

    pub(crate) fn file(&self, path: &Path) -> Result<LooseFile> {
        Ok(self.file_as(path, self.identity(path)?))
    }

    pub(crate) fn file_as(&self, path: &Path, identity: FileIdentity) -> LooseFile {
        LooseFile {
            folder: self.clone(),
            path: path.to_owned(),
            identity,
            accepted: Mutex::new(Some((identity, true))),
            key: NEXT_KEY.fetch_add(1, Relaxed),
        }
    }
}

pub(crate) struct LooseFile {
    folder: Folder,
    path: PathBuf,
    identity: FileIdentity,
    /// The last state that had the same bytes, and whether the file was at its path then. `None` once it has changed.
    accepted: Mutex<Option<(FileIdentity, bool)>>,
    key: u64,
}

impl LooseFile {
    pub(crate) fn identity(&self) -> &FileIdentity {
        &self.identity
    }

    /// Opens the file, or finds it open, and keeps it so for as long as the budget allows.
    pub(crate) fn descriptor(&self) -> Result<Arc<File>> {
        if let Some(file) = DESCRIPTORS.lock().get(&self.key) {
            return Ok(file.clone());
        }
        let file =
            Arc::new(File::from(self.folder.open_at(&self.path, OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY)?));
        ensure!(FileIdentity::of(&file)? == self.identity, Damaged, "the file has changed since it was found");
        DESCRIPTORS.lock().put(self.key, file.clone());
        Ok(file)
    }

    /// Takes a descriptor that was opened while the file was as it was found. Reads check that it still is.
    pub(crate) fn adopt(&self, descriptor: File) {
        DESCRIPTORS.lock().put(self.key, Arc::new(descriptor));
    }

    pub(crate) fn read(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        let file = self.descriptor()?;
        let outcome = file.read_exact_at(buf, offset);
        let mut accepted = self.accepted.lock();
        let now = FileIdentity::of(&file)?;
        *accepted = accepted.and_then(|(then, was_at_path)| {
            if now == then {
                return Some((then, was_at_path));
            }
            // A new change time needs an explanation other than a write.
            let at_path = self.folder.identity(&self.path).is_ok_and(|there| there.inode == now.inode);
            let explained = now.status != then.status || at_path != was_at_path;
            (explained && (now.size, now.modified) == (then.size, then.modified)).then_some((now, at_path))
        });
        ensure!(accepted.is_some(), Damaged, "the file has changed since it was found");
        Ok(outcome?)
    }
}

impl Drop for LooseFile {
    fn drop(&mut self) {
        DESCRIPTORS.lock().pop(&self.key);
    }
}
