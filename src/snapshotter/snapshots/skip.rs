//! Commits a layer that the source or a trusted packed copy has, so that containerd need not download it.

use std::time::{Duration, Instant};

use super::{NewSnapshot, Snapshots};
use crate::digest::Sha256Digest;
use crate::error::{ErrorKind, Result, ensure, error};
use crate::formats::oci::layer_name;
use crate::metrics::Figure;
use crate::snapshotter::database::SnapshotRecord;
use crate::snapshotter::keys;
use crate::snapshotter::layers::{HeldLayer, fit_for};
use crate::snapshotter::lazy::{FoundLayer, LazyNode};
use crate::snapshotter::protocol::{CHAIN_ID_LABEL, SnapshotKind};
use crate::snapshotter::reservations::Reservation;
use crate::source::ItemAddress;
use crate::source::lazy::LazyState;

/// A repository is this slow only if its disk or the mount hangs, or for a layer of millions of files.
pub(super) const LOCAL_LIMIT: Duration = Duration::from_secs(5);

/// What containerd has asked for, in a form that can outlive its call.
struct Requested {
    record: SnapshotRecord,
    ancestors: Vec<SnapshotRecord>,
}

impl Snapshots {
    /// Commits a snapshot of a stored or a lazy layer, and returns its diff id and how it is served. An error of the
    /// kind `Io` may pass.
    pub(super) fn skip_in_time(&'static self, new: &NewSnapshot, chain_id: &str) -> Result<(Sha256Digest, String)> {
        let is_pulled_by_docker =
            keys::is_dockers(&new.record.name) && keys::unpacked_under(&new.record.name).is_some();
        ensure!(!is_pulled_by_docker, Refused, "Docker needs its blob to save or push it");
        let chain_id = chain_id.parse()?;
        let absent = match self.in_time(new, move |new| self.skip(new, chain_id)) {
            Err(absent) if absent.kind() == ErrorKind::NotFound => absent,
            stored => {
                let diff_id = stored?;
                Figure::StoredLayers.add(1);
                return Ok((diff_id, "served from the store".to_owned()));
            }
        };
        let Some((lazy, finder)) = self.lazy.as_ref().and_then(|lazy| Some((lazy, lazy.finder.as_ref()?))) else {
            return Err(absent);
        };
        let found = finder.find(&new.record.labels, fit_for(chain_id, new.ancestors.first())?);
        let found = found.map_err(|why| error!(NotFound, "{absent}; {why}"))?;
        let how = format!("served lazily from the packed copy of {}, which {}", found.layer.copy.image, found.reason);
        let diff_id = self.in_time(new, move |new| self.commit_layer(new, &self.hold_lazily(lazy, found)?))?;
        Figure::LazyLayers.add(1);
        lazy.wake_filler();
        self.wake_collector();
        Ok((diff_id, how))
    }

    /// A snapshot that is recorded too late does no harm: containerd removes those that it does not know.
    fn in_time(
        &'static self,
        new: &NewSnapshot,
        commit: impl FnOnce(&Requested) -> Result<Sha256Digest> + Send + 'static,
    ) -> Result<Sha256Digest> {
        let requested = Requested { record: new.record.clone(), ancestors: new.ancestors.clone() };
        let commit = move || commit(&requested).inspect_err(|_| self.wake_collector());
        self.skip_limit.run(commit, || self.layers.source.item_table.stores.probe().is_ok())?
    }

    fn skip(&self, requested: &Requested, chain_id: Sha256Digest) -> Result<Sha256Digest> {
        let record = &requested.record;
        // containerd takes any snapshot with this label and parent, so a second one would never be used.
        for sibling in self.database.children(&record.parent)? {
            if let Some(sibling) = self.database.get(&sibling)?
                && sibling.kind == SnapshotKind::Committed
                && let Some(layer) = sibling.stored
                && sibling.labels.get(CHAIN_ID_LABEL) == record.labels.get(CHAIN_ID_LABEL)
            {
                return self.layers.held_already(layer.diff_id).map(|layer| layer.diff_id);
            }
        }
        self.commit_layer(requested, &self.layers.obtain(chain_id, requested.ancestors.first())?)
    }

    fn hold_lazily(&self, lazy: &LazyNode, FoundLayer { layer, login, .. }: FoundLayer) -> Result<HeldLayer<'_>> {
        let (holds, diff_id) = (&self.layers.holds, layer.diff_id);
        let reservation = holds.reserve(diff_id);
        *lazy.last_use.lock() = Instant::now();
        let _noting = lazy.noting.lock();
        if !holds.has(&diff_id) {
            lazy.add(&layer, login.as_ref())?;
            holds.hold_address(&ItemAddress::of_layer(layer_name(&diff_id).into_bytes(), layer.stream), &diff_id)?;
        } else if let Some(earlier) = lazy.notes.get(&diff_id)?
            // Another chain has the layer already, and what its containers see must not change.
            && (earlier.stream == layer.stream && earlier.state == LazyState::Unchecked)
            && lazy.is_stranded(&earlier)
        {
            lazy.add(&layer, login.as_ref())?;
        }
        let mut held = self.layers.held(reservation, &holds.address(&diff_id)?)?;
        held.is_lazy = true;
        Ok(held)
    }

    fn commit_layer(&self, Requested { record, ancestors }: &Requested, layer: &HeldLayer) -> Result<Sha256Digest> {
        let committed = SnapshotRecord { kind: SnapshotKind::Committed, ..record.clone() };
        let (committed, _id) = self.attach_in_new_directory(committed, ancestors, layer)?;
        self.insert(&committed, ancestors.first()).map_err(|error| error!(Refused, "{}", error.message))?;
        Ok(layer.diff_id)
    }

    /// Returns the record with another id, so that its own directory is untouched if this fails halfway.
    pub(super) fn attach_in_new_directory(
        &self,
        record: SnapshotRecord,
        ancestors: &[SnapshotRecord],
        layer: &HeldLayer,
    ) -> Result<(SnapshotRecord, Reservation<'_, u64>)> {
        let id = self.new_id();
        self.state.create(id.value, self.state.owner(ancestors.first())?)?;
        let mut record = SnapshotRecord { id: id.value, ..record };
        let (stored, usage) = self.attach_layer(&record, ancestors, layer)?;
        (record.stored, record.usage) = (Some(stored), usage);
        Ok((record, id))
    }
}
