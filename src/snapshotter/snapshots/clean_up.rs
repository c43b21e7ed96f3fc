//! Removes what no snapshot needs any more.

use std::collections::HashSet;

use super::Snapshots;
use crate::digest::Sha256Digest;
use crate::error::Result;

impl Snapshots {
    /// Deletes the directories, and releases the layers, that no snapshot has.
    pub(crate) fn clean_up(&self) -> Result<()> {
        let _cleaning = self.cleaning.lock();
        // The order matters: a directory is reserved before it is made, and recorded before its reservation ends.
        let present = self.state.ids()?;
        let mut needed: HashSet<_> = self.unrecorded.lock().iter().copied().collect();
        needed.extend(self.database.all()?.iter().map(|record| record.id));
        for id in present.into_iter().filter(|id| !needed.contains(id)) {
            if let Err(error) = self.state.remove(id) {
                tracing::warn!("cannot delete a removed snapshot: {error}");
            }
        }
        self.layers.holds.release_all_but(|| self.stored_layers())
    }

    /// Returns the diff ids of the layers that snapshots take from the store.
    pub(super) fn stored_layers(&self) -> Result<HashSet<Sha256Digest>> {
        Ok(self.database.all()?.iter().filter_map(|record| Some(record.stored?.diff_id)).collect())
    }
}
