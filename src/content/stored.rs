//! The store's objects and loose files as [`Content`].

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::{Content, ReadAt};
use crate::error::Result;
use crate::store::loose::LooseFile;
use crate::store::{ObjectId, Objects};

struct StoredObject {
    objects: Objects,
    id: ObjectId,
    size: u64,
}

impl ReadAt for StoredObject {
    fn size(&self) -> u64 {
        self.size
    }

    fn fill(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        self.objects.read(&self.id, self.size, buf, offset)
    }

    fn backing_file(&self, range: Range<u64>) -> Option<File> {
        (range == (0..self.size)).then(|| self.objects.backing_file(&self.id, self.size))?
    }
}

impl ReadAt for LooseFile {
    fn size(&self) -> u64 {
        self.identity().size
    }

    fn fill(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        self.read(buf, offset)
    }
}

impl From<Arc<LooseFile>> for Content {
    fn from(file: Arc<LooseFile>) -> Self {
        Self(file)
    }
}

impl Content {
    /// An object, at the size that its store reports.
    pub(crate) fn object(objects: &Objects, id: &ObjectId) -> Result<Self> {
        let size = objects.size(id)?;
        // Nothing is ever read from an empty object, so no read would notice a truncation.
        if size == 0 && objects.verifies() {
            objects.check(id)?;
        }
        Ok(Self::new(StoredObject { objects: objects.clone(), id: *id, size }))
    }

    /// Returns the bytes of a file that nobody else can change.
    pub(crate) fn scratch(file: File) -> Result<Self> {
        let size = file.metadata()?.len();
        Ok(Self::from_fn(size, 0, move |buf, offset| Ok(file.read_exact_at(buf, offset)?)))
    }
}
