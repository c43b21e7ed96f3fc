//! Unverified reads from a repository's `objects/`.
//!
//! Every read opens and closes its file. That costs about a microsecond, and in return a
//! daemon holds at most one descriptor per thread and sees a healed object at once.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::AtFlags;
use rustix::io::Errno;

use super::{HASHES, OBJECTS, open_file};
use crate::error::{Error, Result, ensure, error};
use crate::store::record::{self, Record};
use crate::store::{Backend, ObjectId, seal, uncached};
use crate::sys::atomic::{self, Access, Durability};
use crate::text::escape::escaped_path;

pub(super) struct LocalBackend {
    pub(super) directory: Arc<OwnedFd>,
    pub(super) sealed: bool,
    pub(super) spare_hashes: Option<PathBuf>,
}

fn missing(errno: Errno) -> Error {
    match errno {
        Errno::NOENT => error!(NotFound, "it is missing").with_source(std::io::Error::from(errno)),
        _ => errno.into(),
    }
}

impl LocalBackend {
    fn open(&self, id: &ObjectId, size: u64) -> Result<File> {
        let file = id.with_path(OBJECTS, |path| open_file(&*self.directory, path)).map_err(missing)?;
        let actual = rustix::fs::fstat(&file)?.st_size as u64;
        ensure!(actual == size, Damaged, "it has {actual} bytes where {size} were expected");
        Ok(file)
    }
}

impl Backend for LocalBackend {
    fn size(&self, id: &ObjectId) -> Result<u64> {
        let stat = id.with_path(OBJECTS, |path| rustix::fs::statat(&*self.directory, path, AtFlags::empty()));
        Ok(stat.map_err(missing)?.st_size as u64)
    }

    fn read(&self, id: &ObjectId, size: u64, buf: &mut [u8], offset: u64) -> Result<()> {
        Ok(uncached::read_exact_at(&self.open(id, size)?, buf, offset)?)
    }

    fn read_hashes(&self, id: &ObjectId, buf: &mut [u8], offset: u64) -> Result<()> {
        let spare = self.spare_hashes.as_ref().and_then(|folder| File::open(folder.join(id.to_string())).ok());
        let file = spare.or_else(|| id.with_path(HASHES, |path| open_file(&*self.directory, path)).ok());
        // It is only a cache, so whatever keeps it from being read, it counts as absent.
        file.and_then(|file| file.read_exact_at(buf, offset).ok())
            .ok_or_else(|| error!(NotFound, "it has no block hashes"))
    }

    fn file(&self, id: &ObjectId, size: u64, sealed: bool) -> Option<File> {
        if sealed && !self.sealed {
            return None;
        }
        self.open(id, size).ok().filter(|file| !sealed || seal::is_sealed_as(file, id))
    }

    fn check_seal(&self, id: &ObjectId, size: u64) -> Result<()> {
        ensure!(
            !self.sealed || seal::is_sealed_as(&self.open(id, size)?, id),
            Damaged,
            "it lacks the fs-verity that this repository requires"
        );
        Ok(())
    }

    fn record(&self, stream: &ObjectId) -> Result<Option<Record>> {
        match open_file(&*self.directory, record::path_of(stream)) {
            Err(Errno::NOENT) => Ok(None),
            file => Record::read(file?).map(Some),
        }
    }

    fn keep_hashes(&self, id: &ObjectId, hash_file: &[u8]) {
        let Some(folder) = &self.spare_hashes else { return };
        let path = folder.join(id.to_string());
        if let Err(error) = atomic::write_bytes(&path, Access::Private, Durability::Unsynced, hash_file) {
            tracing::warn!("{}: cannot keep block hashes: {}", escaped_path(folder), error.cause());
        }
    }
}
