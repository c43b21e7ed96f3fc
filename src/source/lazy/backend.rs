//! The objects of a lazy layer: those that the repository has come from there, and the others from the packed copy.

use std::fs::File;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{LazyLayers, OpenCopy};
use crate::digest::Sha256Digest;
use crate::error::{ErrorKind, Result};
use crate::remote::RemoteBackend;
use crate::store::record::Record;
use crate::store::{Backend, ObjectId};

pub(super) struct LazyBackend {
    pub(super) local: Box<dyn Backend>,
    pub(super) layers: Arc<LazyLayers>,
    pub(super) diff_id: Sha256Digest,
    /// The copy that was read from last.
    pub(super) copy: Mutex<Option<Arc<OpenCopy>>>,
}

impl LazyBackend {
    /// Returns the copy that the layer's note names now, or `None` once the layer is whole.
    fn current_copy(&self) -> Result<Option<Arc<OpenCopy>>> {
        self.layers.copy_of(&self.diff_id).inspect(|copy| self.copy.lock().clone_from(copy))
    }

    fn first_that_has<T>(&self, id: &ObjectId, mut read: impl FnMut(&dyn Backend) -> Result<T>) -> Result<T> {
        match read(&*self.local) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            outcome => return outcome,
        }
        if self.local.size(id).is_ok() {
            return read(&*self.local);
        }
        let known = self.copy.lock().clone();
        let copy = if known.is_some() { known } else { self.current_copy()? };
        let Some(copy) = copy else { return read(&*self.local) };
        let failure = match read(&copy.backend) {
            Err(error) => error,
            found => return found,
        };
        // Meanwhile the fill may have brought the object, or another image the same layer.
        match self.current_copy()? {
            _ if self.local.size(id).is_ok() => read(&*self.local),
            Some(other) if other.address != copy.address => read(&other.backend),
            _ if failure.kind() == ErrorKind::Io => {
                self.layers.notes.note_failure(&self.diff_id, &failure);
                Err(failure)
            }
            _ => Err(failure),
        }
    }

    fn with_copy<T>(&self, work: impl FnOnce(&RemoteBackend) -> T) -> Option<T> {
        self.current_copy().ok()?.map(|copy| work(&copy.backend))
    }
}

impl Backend for LazyBackend {
    fn size(&self, id: &ObjectId) -> Result<u64> {
        self.first_that_has(id, |backend| backend.size(id))
    }

    fn read(&self, id: &ObjectId, size: u64, buf: &mut [u8], offset: u64) -> Result<()> {
        self.first_that_has(id, |backend| backend.read(id, size, buf, offset))
    }

    fn read_hashes(&self, id: &ObjectId, buf: &mut [u8], offset: u64) -> Result<()> {
        self.first_that_has(id, |backend| backend.read_hashes(id, buf, offset))
    }

    fn file(&self, id: &ObjectId, size: u64, sealed: bool) -> Option<File> {
        self.local.file(id, size, sealed)
    }

    fn discard_damaged(&self, id: &ObjectId) -> bool {
        self.local.size(id).is_err() && self.with_copy(|copy| copy.discard_damaged(id)) == Some(true)
    }

    fn record(&self, stream: &ObjectId) -> Result<Option<Record>> {
        match self.with_copy(|copy| copy.record(stream)).transpose()?.flatten() {
            None => self.local.record(stream),
            record => Ok(record),
        }
    }

    fn begin_start(&self, stream: &ObjectId) {
        self.with_copy(|copy| copy.begin_start(stream));
    }
}
