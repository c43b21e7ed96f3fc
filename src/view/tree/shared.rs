//! The tree of a stored tar, as all that show the tar share it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::Tree;
use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::memory::Cached;
use crate::source::Item;
use crate::store::ObjectId;

pub(crate) struct SharedLayer {
    identity: Sha256Digest,
    /// The item has no ref of its own, so that it keeps no image.
    item: Mutex<Arc<Item>>,
    index: fn(&Item) -> Result<Tree>,
    cell: Cached<Tree>,
    /// Images hold on to the tree too, and so it can outlive its place in the cell.
    latest: Mutex<Weak<Tree>>,
    has_failed: AtomicBool,
}

impl SharedLayer {
    pub(in crate::view) fn new(item: &Item, stream: &ObjectId, index: fn(&Item) -> Result<Tree>) -> Self {
        let identity = Sha256::new().chain_update([0, item.is_layer.into()]).chain_update(stream.bytes()).into();
        let item = Mutex::new(item.without_ref());
        Self { identity, item, index, cell: Cached::default(), latest: Mutex::default(), has_failed: false.into() }
    }

    /// Makes a layer for a test that supplies the tree itself.
    #[cfg(test)]
    pub(in crate::view) fn detached() -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("empty.tar"), [0; 1024]).unwrap();
        let item_table = crate::source::ItemTable::open(folder.path(), &Default::default()).unwrap();
        let item = item_table.snapshot().unwrap().all[&b"empty.tar"[..]].clone();
        Self::new(&item, &ObjectId::from_bytes(&[0; 32]).unwrap(), |_| Ok(Tree::default()))
    }

    /// Returns the identity of the volume that its shared files belong to. No volume with a path has it.
    pub(crate) fn identity(&self) -> &Sha256Digest {
        &self.identity
    }

    pub(in crate::view) fn item(&self) -> Arc<Item> {
        self.item.lock().clone()
    }

    pub(in crate::view) fn loaded(&self) -> Option<Arc<Tree>> {
        self.cell.get().or_else(|| self.latest.lock().upgrade())
    }

    pub(in crate::view) fn tree(&self) -> Result<Arc<Tree>> {
        if let Some(tree) = self.loaded() {
            return Ok(tree);
        }
        let tree = self.cell.get_or_build(|| (self.index)(&self.item())).inspect_err(|_| self.note_failure())?;
        *self.latest.lock() = Arc::downgrade(&tree);
        Ok(tree)
    }

    pub(in crate::view) fn note_failure(&self) {
        self.has_failed.store(true, Relaxed);
    }

    /// A pushed store can have the same tar in another place, as after a repair. It is taken if ours has failed.
    pub(in crate::view) fn offer(&self, other: &Item) {
        if self.has_failed.load(Relaxed) && other.version() != self.item().version() {
            self.has_failed.store(false, Relaxed);
            *self.item.lock() = other.without_ref();
            *self.latest.lock() = Weak::new();
            self.cell.clear();
        }
    }
}
