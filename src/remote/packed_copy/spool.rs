//! Holds the chunks that a download has fetched, as they came, in a file each.
//!
//! The files are not synced. One that an earlier process has left is checked before it counts.

use std::path::PathBuf;

use parking_lot::RwLock;

use crate::error::{Context, Result, ensure};

/// A chunk, by the index of its pack in the map and its position there.
pub(super) type ChunkAt = (usize, usize);

pub(super) struct Spool {
    folder: PathBuf,
    is_open: RwLock<bool>,
}

impl Spool {
    pub(super) fn open(folder: PathBuf) -> Result<Self> {
        std::fs::create_dir_all(&folder).at_path(&folder)?;
        Ok(Self { folder, is_open: RwLock::new(true) })
    }

    fn path(&self, (pack, chunk): ChunkAt) -> PathBuf {
        self.folder.join(format!("{pack}-{chunk}"))
    }

    pub(super) fn read(&self, at: ChunkAt) -> Option<Vec<u8>> {
        std::fs::read(self.path(at)).ok()
    }

    pub(super) fn write(&self, at: ChunkAt, frame: &[u8]) -> Result<()> {
        let is_open = self.is_open.read();
        ensure!(*is_open, Refused, "the download has been given up");
        std::fs::write(self.path(at), frame).at_path(&self.folder)
    }

    /// A file that stays is only found damaged again.
    pub(super) fn remove(&self, at: ChunkAt) {
        let _ = std::fs::remove_file(self.path(at));
    }

    pub(super) fn is_open(&self) -> bool {
        *self.is_open.read()
    }

    /// Nothing is written once this has returned, so the folder can be deleted.
    pub(super) fn close(&self) {
        *self.is_open.write() = false;
    }
}
