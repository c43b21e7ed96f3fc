//! Keeps the layers that snapshots use, whatever happens to the images that they came with.
//!
//! A hold is a file with the layer's address, by which the mount finds it. In a repository it is
//! also a ref, which keeps gc away even while nothing is running.

use std::collections::{BTreeSet, HashSet};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::locks::RepositoryLocks;
use super::reservations::{Reservation, Reservations};
use crate::digest::Sha256Digest;
use crate::error::{Context, Result};
use crate::formats::oci::{diff_id_in, layer_name};
use crate::report::warn_once;
use crate::source::ItemAddress;
use crate::source::lazy::LAZY_SUFFIX;
use crate::store::repository::{HELD, REFS, Repository, STREAMS};
use crate::store::transaction::Transaction;
use crate::store::{DamageNotes, ObjectId};
use crate::sys::atomic::{self, Access, Durability};

pub(super) struct Holds {
    addresses: PathBuf,
    repository: Option<Arc<Repository>>,
    /// This name tells our refs from those of other snapshotters on the same repository.
    owner: String,
    unrecorded: Reservations<Sha256Digest>,
    pub(super) locks: RepositoryLocks,
}

/// Returns the layer that a file or a ref belongs to, whatever suffix its name has.
fn layer_of(name: &OsStr) -> Option<Sha256Digest> {
    diff_id_in(Path::new(name).file_stem()?.as_encoded_bytes())
}

impl Holds {
    pub(super) fn new(addresses: PathBuf, repository: Option<Arc<Repository>>, owner: String) -> Self {
        Self { addresses, repository, owner, unrecorded: Reservations::new(), locks: RepositoryLocks::default() }
    }

    /// A reservation comes before a hold is made, and must last until a record names the layer.
    pub(super) fn reserve(&self, diff_id: Sha256Digest) -> Reservation<'_, Sha256Digest> {
        self.unrecorded.reserve(diff_id)
    }

    pub(super) fn ref_name(&self, diff_id: &Sha256Digest) -> String {
        format!("{HELD}{}/{}", self.owner, layer_name(diff_id))
    }

    /// Returns the name of the ref that keeps what the repository has of a lazy layer.
    pub(super) fn lazy_ref_name(&self, diff_id: &Sha256Digest) -> String {
        self.ref_name(diff_id) + LAZY_SUFFIX
    }

    pub(super) fn has(&self, diff_id: &Sha256Digest) -> bool {
        self.addresses.join(layer_name(diff_id)).exists()
    }

    /// Holds the layer that is `streams/STREAM` in the repository.
    pub(super) fn hold_stream(
        &self,
        repository: &Repository,
        stream: &str,
        diff_id: &Sha256Digest,
    ) -> Result<ItemAddress> {
        let resolve = || repository.resolve(&Path::new(STREAMS).join(stream));
        let is_held = repository.resolve(&Path::new(REFS).join(self.ref_name(diff_id))).is_ok();
        if let Err(error) = repository.check_writable() {
            warn_once(format_args!("{error}; nothing keeps a gc elsewhere from taking layers that snapshots use"));
        } else if !is_held {
            let lock = self.locks.for_ref(repository)?;
            let transaction = Transaction::begin_unlocked(repository)?;
            // The lock keeps gc out, and gc removes a stream's name before its objects.
            resolve()?;
            transaction.set_ref(self.ref_name(diff_id).as_bytes(), stream)?;
            transaction.commit_under(&lock)?;
        }
        let address = ItemAddress::of_layer(layer_name(diff_id).into_bytes(), resolve()?);
        self.hold_address(&address, diff_id)?;
        Ok(address)
    }

    pub(super) fn hold_address(&self, address: &ItemAddress, diff_id: &Sha256Digest) -> Result<()> {
        let (path, json) = (self.addresses.join(layer_name(diff_id)), serde_json::to_vec(address)?);
        if std::fs::read(&path).is_ok_and(|present| present == json) {
            return Ok(());
        }
        atomic::write_bytes(&path, Access::Private, Durability::Synced, &json)
    }

    pub(super) fn address(&self, diff_id: &Sha256Digest) -> Result<ItemAddress> {
        let path = self.addresses.join(layer_name(diff_id));
        serde_json::from_slice(&std::fs::read(&path).at_path(&path)?).at_path(&path)
    }

    /// The mount keeps these beside the addresses.
    pub(super) fn damage_notes(&self) -> DamageNotes {
        DamageNotes(self.addresses.clone())
    }

    /// Returns the layers that have an address.
    pub(super) fn layers(&self) -> Result<BTreeSet<Sha256Digest>> {
        let mut layers = BTreeSet::new();
        for entry in std::fs::read_dir(&self.addresses).at_path(&self.addresses)? {
            layers.extend(diff_id_in(entry?.file_name().as_encoded_bytes()));
        }
        Ok(layers)
    }

    /// Runs `work` with the layers that are reserved or held. No other can be until it returns.
    pub(super) fn with_claimed<T>(&self, work: impl FnOnce(BTreeSet<Sha256Digest>) -> Result<T>) -> Result<T> {
        let reserved = self.unrecorded.lock();
        let mut claimed = self.layers()?;
        claimed.extend(reserved.iter());
        work(claimed)
    }

    /// Releases every layer that is neither reserved nor among those that `recorded` returns.
    /// `note_dropped` gets their streams while those still have their refs.
    pub(super) fn release_all_but(
        &self,
        recorded: impl FnOnce() -> Result<HashSet<Sha256Digest>>,
        note_dropped: impl FnOnce(&[ObjectId]) -> Result<()>,
    ) -> Result<()> {
        let reserved = self.unrecorded.lock();
        let mut needed = recorded()?;
        needed.extend(reserved.iter());
        for entry in std::fs::read_dir(&self.addresses).at_path(&self.addresses)? {
            let entry = entry?;
            let name = entry.file_name();
            // The collector removes a lazy layer's note, once it has done what that tells it.
            if DamageNotes::object_of(&name).is_some() || name.as_encoded_bytes().ends_with(LAZY_SUFFIX.as_bytes()) {
                continue;
            }
            let is_unused = match layer_of(&name) {
                Some(diff_id) => !needed.contains(&diff_id),
                // This is a temporary file, either of a call that has a reservation or of one that was killed.
                None => reserved.is_empty(),
            };
            if is_unused {
                atomic::remove_if_present(&entry.path())?;
            }
        }
        let Some(repository) = &self.repository else { return Ok(()) };
        let folder = Path::new(REFS).join(HELD).join(&self.owner);
        let is_unused = |name: &OsString| layer_of(name).is_some_and(|id| !needed.contains(&id));
        let names = repository.list(&folder)?.into_iter().map(|(name, _)| name);
        let unused: Vec<_> = names.filter(is_unused).map(|name| folder.join(name)).collect();
        let Some((last, others)) = unused.split_last() else { return Ok(()) };
        note_dropped(&Vec::from_iter(unused.iter().filter_map(|link| repository.resolve(link).ok())))?;
        for link in others.iter().map(|link| repository.path().join(link)) {
            std::fs::remove_file(&link).at_path(&link)?;
        }
        // This syncs their folder, once for all of them.
        repository.remove_ref(last)
    }
}
