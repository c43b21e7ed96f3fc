//! Commits a layer that the source has already, so that containerd need not download it.

use std::time::Duration;

use super::{NewSnapshot, Snapshots};
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure, error};
use crate::snapshotter::database::SnapshotRecord;
use crate::snapshotter::keys;
use crate::snapshotter::protocol::{CHAIN_ID_LABEL, SnapshotKind};

/// With what follows it in a `Prepare`, this keeps containerd's wait for a network under two seconds.
pub(super) const REMOTE_LIMIT: Duration = Duration::from_millis(1800);
/// A repository is this slow only if its disk or the mount hangs, or for a layer of millions of files.
pub(super) const LOCAL_LIMIT: Duration = Duration::from_secs(5);

impl Snapshots {
    /// Commits a snapshot of a stored layer, and returns its diff id. An error of the kind `Io` may pass.
    pub(super) fn skip_in_time(&'static self, new: &NewSnapshot, chain_id: &str) -> Result<Sha256Digest> {
        let is_pulled_by_docker =
            keys::is_dockers(&new.record.name) && keys::unpacked_under(&new.record.name).is_some();
        ensure!(!is_pulled_by_docker, Refused, "Docker needs its blob to save or push it");
        let (record, ancestors, chain_id) = (new.record.clone(), new.ancestors.clone(), chain_id.parse()?);
        // A snapshot that is recorded too late does no harm: containerd removes those that it does not know.
        let skip = move || self.skip(record, &ancestors, chain_id).inspect_err(|_| self.wake_collector());
        self.skip_limit.run(skip, || self.layers.source.item_table.stores.probe().is_ok())?
    }

    fn skip(
        &self,
        record: SnapshotRecord,
        ancestors: &[SnapshotRecord],
        chain_id: Sha256Digest,
    ) -> Result<Sha256Digest> {
        // containerd takes any snapshot with this label and parent, so a second one would never be used.
        for sibling in self.database.children(&record.parent)? {
            if let Some(sibling) = self.database.get(&sibling)?
                && sibling.kind == SnapshotKind::Committed
                && let Some(layer) = sibling.stored
                && sibling.labels.get(CHAIN_ID_LABEL) == record.labels.get(CHAIN_ID_LABEL)
            {
                return self.layers.check_held(layer.diff_id).map(|()| layer.diff_id);
            }
        }
        let layer = self.layers.obtain(chain_id, ancestors.first())?;
        // This takes another id than the request's, whose directory must be unused if this fails halfway.
        let id = self.new_id();
        self.state.create(id.value, self.state.owner(ancestors.first())?)?;
        let mut committed = SnapshotRecord { id: id.value, kind: SnapshotKind::Committed, ..record };
        let (stored, usage) = self.attach_layer(&committed, ancestors, &layer)?;
        (committed.stored, committed.usage) = (Some(stored), usage);
        self.insert(&committed, ancestors.first()).map_err(|error| error!(Refused, "{}", error.message))?;
        Ok(layer.diff_id)
    }
}
