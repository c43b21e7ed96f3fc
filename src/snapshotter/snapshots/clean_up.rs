//! Removes what no snapshot needs any more.
//!
//! A clean-up releases the layers that have lost their last snapshot, and notes them in the database as *dropped*.
//! The *collector*, a thread that no call waits for, then frees what only those needed.

use std::collections::{BTreeSet, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::Receiver;
use std::time::Duration;

use indicatif::HumanBytes;

use super::Snapshots;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result};
use crate::formats::oci::diff_id_in;
use crate::metrics::Figure;
use crate::report::warn_once;
use crate::snapshotter::layers::layer_of_stream;
use crate::snapshotter::lazy::LazyNode;
use crate::source::lazy::{LazyLayer, LazyState};
use crate::store::ObjectId;
use crate::store::repository::RepositoryLock;
use crate::upkeep::partial_gc::{Freed, PartialGc};

/// containerd removes an image's snapshots one by one, and one round should find them all.
const GATHERING_TIME: Duration = Duration::from_millis(500);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// Space is back within half a minute of its last reader's going.
const LONGEST_PAUSE: Duration = Duration::from_secs(16);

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
        self.layers.holds.release_all_but(|| self.stored_layers(), |streams| self.database.note_dropped(streams))
    }

    /// Has the collector clean up and free space soon.
    pub(super) fn wake_collector(&self) {
        let _ = self.collector.try_send(());
    }

    /// The collector's thread, which makes a round whenever it is woken, and goes on while any work is left.
    pub(super) fn collect(&self, wakes: &Receiver<()>) {
        let mut pause = FIRST_PAUSE;
        loop {
            // The panic hook has logged a panic, and the next round may fare better.
            let round = catch_unwind(AssertUnwindSafe(|| self.collect_once()));
            let round =
                round.map(|outcome| outcome.map_err(|error| warn_once(format_args!("cannot free space: {error}"))));
            let is_done = matches!(round, Ok(Ok(true)));
            let is_woken = if is_done { wakes.recv().is_ok() } else { wakes.recv_timeout(pause).is_ok() };
            pause = if is_woken { FIRST_PAUSE } else { LONGEST_PAUSE.min(2 * pause) };
            std::thread::sleep(GATHERING_TIME);
        }
    }

    /// Returns false if some of the work has to wait.
    fn collect_once(&self) -> Result<bool> {
        self.clean_up()?;
        let is_tidy = self.lazy.as_ref().map_or(Ok(true), |lazy| self.tidy_lazy_layers(lazy))?;
        Ok(self.free_dropped()? && is_tidy)
    }

    /// Has each lazy layer's objects spared, and removes what is left of those that are whole or released. Returns
    /// false if that has failed for one.
    fn tidy_lazy_layers(&self, lazy: &LazyNode) -> Result<bool> {
        let mut is_tidy = true;
        for layer in lazy.notes.all()? {
            let tidied = match self.layers.holds.has(&layer.diff_id) {
                true if layer.state == LazyState::Unchecked => self.keep_lazy_stream(lazy, &layer),
                true => Ok(()),
                false => self.forget_lazy_layer(lazy, &layer),
            };
            is_tidy &= tidied.with_context(|| format!("layer {}", layer.diff_id)).map_err(warn_once).is_ok();
        }
        for spool in std::fs::read_dir(self.state.spools()).into_iter().flatten() {
            let spool = spool?;
            let layer = diff_id_in(spool.file_name().as_encoded_bytes()).map(|diff_id| lazy.unfinished_layer(&diff_id));
            if matches!(layer, None | Some(Ok(None))) {
                is_tidy &= std::fs::remove_dir_all(spool.path()).is_ok();
            }
        }
        if let Some(finder) = &lazy.finder {
            is_tidy &= finder.forget_old_looks();
        }
        Ok(is_tidy)
    }

    fn forget_lazy_layer(&self, lazy: &LazyNode, layer: &LazyLayer) -> Result<()> {
        // A layer that is being made lazy has its note before its hold.
        if self.layers.holds.with_claimed(|claimed| Ok(claimed.contains(&layer.diff_id)))? {
            return Ok(());
        }
        lazy.evict_chunks(layer)?;
        // The stream may have an index though it never had a ref.
        self.database.note_dropped(&[layer.stream])?;
        self.layers.holds.with_claimed(|claimed| {
            if claimed.contains(&layer.diff_id) { Ok(()) } else { lazy.notes.remove(&layer.diff_id) }
        })?;
        lazy.forget_logins();
        Ok(())
    }

    /// Frees the space of the dropped layers. Returns false if some of it has to wait.
    fn free_dropped(&self) -> Result<bool> {
        let Some(repository) = self.layers.source.item_table.stores.repository() else { return Ok(true) };
        if repository.check_writable().is_err() {
            return Ok(true);
        }
        let locks = &self.layers.holds.locks;
        // A note is written before its ref is removed or made, and must not be judged in between.
        let cleaning = self.cleaning.lock();
        let notes = locks.between_commits(|| self.database.dropped())?;
        drop(cleaning);
        let has_leftovers = !repository.abandoned_staging()?.is_empty();
        if notes.is_empty() && !has_leftovers {
            return Ok(true);
        }
        let streams = BTreeSet::from_iter(notes.iter().map(|(_, stream)| *stream));
        let mut gc = PartialGc::begin(repository, streams.into_iter().collect())?;
        let has_work = gc.wait_for_readers()? || has_leftovers;
        let is_swept = has_work && locks.collecting(repository, |lock| self.free(&mut gc, lock))? == Some(true);
        let is_settled = |stream: &ObjectId| !gc.unnamed().contains(stream) || (is_swept && gc.frees(stream));
        let settled: Vec<_> =
            notes.iter().filter(|(_, stream)| is_settled(stream)).map(|(number, _)| *number).collect();
        if !settled.is_empty() {
            self.database.forget_dropped(&settled)?;
        }
        Ok(settled.len() == notes.len() && is_swept == has_work)
    }

    /// Returns false if a `Prepare` has taken up one of the layers again, so that the marks do not hold.
    fn free(&self, gc: &mut PartialGc, lock: &RepositoryLock) -> Result<bool> {
        gc.mark(lock)?;
        let are_names_removed = self.layers.holds.with_claimed(|claimed| {
            let is_claimed = gc.names().filter_map(layer_of_stream).any(|diff_id| claimed.contains(&diff_id));
            if is_claimed { Ok(false) } else { gc.remove_names().map(|()| true) }
        })?;
        if are_names_removed && let Freed { objects, bytes: bytes @ 1.. } = gc.sweep()? {
            let notes = self.layers.holds.damage_notes();
            notes.objects()?.iter().filter(|id| gc.frees(id)).for_each(|id| notes.remove(id));
            Figure::FreedBytes.add(bytes);
            tracing::info!("freed {} in {objects} objects", HumanBytes(bytes));
        }
        Ok(are_names_removed)
    }

    /// Returns the diff ids of the layers that snapshots take from the store.
    pub(super) fn stored_layers(&self) -> Result<HashSet<Sha256Digest>> {
        Ok(self.database.all()?.iter().filter_map(|record| Some(record.stored?.diff_id)).collect())
    }
}
