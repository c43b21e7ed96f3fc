//! Commits a layer that the source has already, so that containerd need not download it.

use super::{NewSnapshot, Snapshots};
use crate::digest::Sha256Digest;
use crate::error::{Result, error};
use crate::snapshotter::corrections::LayerScan;
use crate::snapshotter::database::{SnapshotRecord, StoredLayer};
use crate::snapshotter::layers::HeldLayer;
use crate::snapshotter::protocol::{CHAIN_ID_LABEL, SnapshotKind};

impl Snapshots {
    /// Commits a snapshot of a stored layer, and returns what to log.
    pub(super) fn skip(&self, NewSnapshot { record, ancestors, .. }: &NewSnapshot, chain_id: &str) -> Result<String> {
        let chain_id: Sha256Digest = chain_id.parse()?;
        // containerd takes any snapshot with this label and parent, so a second one would never be used.
        for sibling in self.database.children(&record.parent)? {
            if let Some(sibling) = self.database.get(&sibling)?
                && let Some(layer) = sibling.stored
                && sibling.labels.get(CHAIN_ID_LABEL) == record.labels.get(CHAIN_ID_LABEL)
            {
                return Ok(format!("served from the store, as before (diff id {})", layer.diff_id));
            }
        }
        self.mount.ensure()?;
        let layer = self.layers.obtain(chain_id, ancestors.first())?;
        let HeldLayer { diff_id, item, .. } = &layer;
        let scan = LayerScan::of(item)?;

        // This takes another id than the request's, whose directory must be unused if this fails halfway.
        let id = self.new_id();
        self.state.create(id.value, ancestors.first(), Some(diff_id))?;
        let lower = self.state.lower_directories(ancestors);
        let corrected = scan.correct(&self.state.layer(id.value), &lower, &self.state.files(id.value))?;
        if corrected {
            self.state.sync(id.value)?;
        }
        let stored = Some(StoredLayer { diff_id: *diff_id, corrected });
        let committed =
            SnapshotRecord { id: id.value, kind: SnapshotKind::Committed, usage: scan.usage, stored, ..record.clone() };
        self.insert(&committed, ancestors.first()).map_err(|error| error!(Refused, "{}", error.message))?;
        Ok(format!("served from the store (diff id {diff_id})"))
    }
}
