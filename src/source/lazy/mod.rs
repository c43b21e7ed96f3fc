//! A *lazy layer* is one that a snapshotter holds before its repository has all of it.
//!
//! It has the address of any held layer, so it stays the same directory when the fill has made it whole. Its note says
//! where the missing objects are.

mod backend;
mod notes;

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::item_address::ItemAddress;
use crate::digest::Sha256Digest;
use crate::error::{Error, Result};
use crate::formats::oci::{diff_id_in, layer_name};
use crate::remote::RemoteBackend;
use crate::remote::packed_copy::lazy::CopyAddress;
use crate::store::repository::Repository;
use crate::store::{CacheUse, FillStatus, Meter, ObjectId, Objects};
use backend::LazyBackend;
pub(crate) use notes::{LAZY_SUFFIX, LazyLayer, LazyNotes, LazyState, Obstacle};

/// A second change of a folder can get the same time as the first within this period.
const CLOCK_TICK: Duration = Duration::from_secs(2);

struct OpenCopy {
    address: CopyAddress,
    backend: RemoteBackend,
}

pub(super) struct LazyLayers {
    notes: LazyNotes,
    repository: Arc<Repository>,
    verify: bool,
    /// The layers of an image share its copy, and so its map and its connections.
    copies: Mutex<Vec<Weak<OpenCopy>>>,
    fetched: Arc<AtomicU64>,
    /// The layers that were opened while they had a note, and have not been seen to be whole or false.
    watched: Mutex<HashSet<Sha256Digest>>,
    notes_seen_at: Mutex<Option<SystemTime>>,
}

impl LazyLayers {
    pub(super) fn new(notes: LazyNotes, repository: Arc<Repository>, verify: bool) -> Arc<Self> {
        Arc::new(Self {
            notes,
            repository,
            verify,
            copies: Mutex::default(),
            fetched: Arc::default(),
            watched: Mutex::default(),
            notes_seen_at: Mutex::default(),
        })
    }

    /// Returns the objects of the held layer `name`, and its stream or why that is false. Returns `None` unless the
    /// layer is lazy with this stream.
    pub(super) fn open(self: &Arc<Self>, name: &[u8], stream: ObjectId) -> Result<Option<(Objects, Result<ObjectId>)>> {
        let layer = diff_id_in(name).map(|diff_id| self.notes.get(&diff_id)).transpose()?.flatten();
        let Some(layer) = layer.filter(|layer| layer.stream == stream) else { return Ok(None) };
        self.watched.lock().insert(layer.diff_id);
        *self.notes_seen_at.lock() = None;
        let local = Box::new(self.repository.backend(None));
        let backend = LazyBackend { local, layers: self.clone(), diff_id: layer.diff_id, copy: Mutex::default() };
        Ok(Some((Objects::new(backend, stream.algorithm(), self.verify), layer.fault().map_or(Ok(stream), Err))))
    }

    fn copy_of(&self, diff_id: &Sha256Digest) -> Result<Option<Arc<OpenCopy>>> {
        let Some(LazyLayer { copy: address, .. }) = self.notes.get(diff_id)? else { return Ok(None) };
        let mut copies = self.copies.lock();
        copies.retain(|copy| copy.strong_count() > 0);
        if let Some(open) = copies.iter().filter_map(Weak::upgrade).find(|open| open.address == address) {
            return Ok(Some(open));
        }
        let backend = address.open(self.repository.objects(false, None), self.fetched.clone())?;
        let open = Arc::new(OpenCopy { address, backend });
        copies.push(Arc::downgrade(&open));
        Ok(Some(open))
    }

    /// Returns the layers that were opened here and have turned out to be false since the last call.
    pub(super) fn take_false(&self) -> Vec<(ItemAddress, Error)> {
        let changed_at = self.notes.changed_at().filter(|time| time.elapsed().is_ok_and(|age| age > CLOCK_TICK));
        if std::mem::replace(&mut *self.notes_seen_at.lock(), changed_at) == changed_at && changed_at.is_some() {
            return Vec::new();
        }
        let mut found = Vec::new();
        self.watched.lock().retain(|diff_id| {
            let Ok(layer) = self.notes.get(diff_id) else { return true };
            let Some(layer) = layer else { return false };
            let Some(fault) = layer.fault() else { return true };
            found.push((ItemAddress::of_layer(layer_name(diff_id).into_bytes(), layer.stream), fault));
            false
        });
        found
    }
}

impl Meter for LazyLayers {
    fn fetched_bytes(&self) -> u64 {
        self.fetched.load(Relaxed)
    }

    fn cache_use(&self) -> Option<CacheUse> {
        self.notes.all().ok()?.first()?.copy.cache_use()
    }

    fn fills(&self) -> Vec<FillStatus> {
        self.notes.statuses()
    }
}
