//! Ends a layer's being lazy, once the repository has a layer with its diff id.
//!
//! If the stream that was served is true, nothing changes for its containers. If it is false, they get errors, and the
//! snapshots that rest on it are made anew for later containers.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use super::Snapshots;
use super::fill::{LayerFill, WatchedReader};
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, bail, ensure, error};
use crate::formats::oci::choose::{ManifestKind, choose_in};
use crate::formats::oci::{BlobSource, Config};
use crate::formats::splitstream::Stream;
use crate::ingest::layer::StagedLayer;
use crate::metrics::Figure;
use crate::registry::{Purpose, Reference, RegistryClient, RegistryOptions};
use crate::remote::pace::Foreground;
use crate::snapshotter::database::SnapshotRecord;
use crate::snapshotter::layers::stream_name_of;
use crate::snapshotter::lazy::LazyNode;
use crate::snapshotter::protocol::SnapshotKind;
use crate::source::lazy::{LazyLayer, LazyState};
use crate::store::record;
use crate::store::repository::STREAMS;
use crate::sys::atomic::{self, Access, Durability};

/// The kernel remembers for less than this which directory a layer's name leads to.
const NAME_LIFE: Duration = Duration::from_millis(600);

impl Snapshots {
    /// Stops serving a layer that has turned out to be false.
    pub(super) fn withdraw(&self, lazy: &LazyNode, diff_id: Sha256Digest) -> Result<()> {
        let (_reservation, _noting) = (self.layers.holds.reserve(diff_id), lazy.noting.lock());
        let Some(layer) = lazy.unfinished_layer(&diff_id)? else { return Ok(()) };
        let layer = LazyLayer { state: LazyState::False, ..layer };
        lazy.notes.put(&layer)?;
        Figure::FalseFills.add(1);
        Figure::FailedChecks.add(1);
        let fault = layer.fault().expect("it is false");
        tracing::error!("{fault}; the containers that have run it get errors, and must not be trusted");
        Ok(())
    }

    /// Imports those of `layers` that `image` has from its own blobs. Each is checked, so no registry is trusted.
    /// `after_read` is told of each read's size, and may wait or fail.
    pub(super) fn complete_from_blobs(
        &'static self,
        lazy: &'static LazyNode,
        image: &Reference,
        registry: &RegistryOptions,
        layers: &[LazyLayer],
        after_read: impl Fn(u64) -> Result<()> + Clone + Send + 'static,
    ) -> Result<()> {
        let found = RegistryClient::new(image, registry, Purpose::Pull)?.find().context(image)?;
        let chosen = choose_in(&found, &found.document, None).context(image)?;
        let ManifestKind::Image { config, .. } = &chosen.contents else {
            bail!(Unsupported, "{image}: it is no image")
        };
        let config = Config::parse(config)?;
        for layer in layers {
            let mut blobs = chosen.manifest.layers.iter().zip(config.diff_ids());
            let Some((blob, diff_id)) = blobs.find(|(_, diff_id)| **diff_id == layer.diff_id) else { continue };
            let (fill, after_read) = (LayerFill::new(self, lazy, layer), after_read.clone());
            let input =
                WatchedReader(found.blob(blob)?, move |bytes| fill.check_wanted().and_then(|()| after_read(bytes)));
            let staged = StagedLayer::read(&lazy.repository, input, blob.digest, blob.size)?;
            let remedy = "remove the image, and pull one that has the true layer";
            ensure!(staged.diff_id() == *diff_id, Damaged, "the blob in {image} does not have the diff id; {remedy}");
            self.complete_with(lazy, &staged)?;
        }
        Ok(())
    }

    pub(super) fn complete_with(&self, lazy: &LazyNode, staged: &StagedLayer) -> Result<()> {
        let (holds, diff_id) = (&self.layers.holds, staged.diff_id());
        let reservation = holds.reserve(diff_id);
        self.commit_held(&lazy.repository, staged.stream(), |lock| staged.commit(&holds.ref_name(&diff_id), lock))?;
        let finished = self.finish_lazy_layer(lazy, diff_id);
        drop(reservation);
        self.wake_collector();
        finished
    }

    /// Each step can be repeated, and the note changes last. So a kill loses nothing.
    pub(super) fn finish_lazy_layer(&self, lazy: &LazyNode, diff_id: Sha256Digest) -> Result<()> {
        let (holds, repository) = (&self.layers.holds, &lazy.repository);
        let (_finishing, reservation) = (lazy.finishing.lock(), holds.reserve(diff_id));
        let Some(mut layer) = lazy.unfinished_layer(&diff_id)?.filter(|_| holds.has(&diff_id)) else { return Ok(()) };
        let name = stream_name_of(repository, &diff_id).ok_or_else(|| error!(Io, "a gc has taken it meanwhile"))?;
        let is_same = repository.resolve(&Path::new(STREAMS).join(&name))? == layer.stream;
        if layer.state == LazyState::Unchecked && !is_same && !self.is_true(lazy, &layer)? {
            self.withdraw(lazy, diff_id)?;
            layer.state = LazyState::False;
        }
        if layer.state == LazyState::Unchecked {
            self.keep_record(lazy, &layer);
        }
        holds.hold_stream(repository, &name, &diff_id)?;
        lazy.evict_chunks(&layer)?;
        let image = layer.copy.image.clone();
        if layer.state == LazyState::Unchecked {
            let _noting = lazy.noting.lock();
            lazy.notes.remove(&diff_id)?;
            Figure::WholeFills.add(1);
            tracing::info!("layer {diff_id} of {image}: checked, and whole in the repository");
        } else {
            std::thread::sleep(NAME_LIFE);
            self.attach_again(lazy, diff_id)?;
            let _noting = lazy.noting.lock();
            lazy.notes.put(&LazyLayer { state: LazyState::Replaced, ..layer })?;
            tracing::info!("layer {diff_id} of {image}: replaced by the true one, for new containers");
        }
        lazy.forget_logins();
        drop(reservation);
        self.wake_collector();
        Ok(())
    }

    /// Returns whether the stream that was served gives the layer's diff id, from the repository alone.
    fn is_true(&self, lazy: &LazyNode, layer: &LazyLayer) -> Result<bool> {
        self.keep_lazy_stream(lazy, layer)?;
        let stream = Stream::open(&lazy.repository.objects(true, None), &layer.stream);
        match stream.and_then(|stream| stream.tar_content()?.sha256()) {
            Err(error) if error.kind() == ErrorKind::Io => Err(error),
            digest => Ok(digest.is_ok_and(|digest| digest == layer.diff_id)),
        }
    }

    /// Copies the layer's recorded start into the repository, unless that has one. It is only a hint.
    fn keep_record(&self, lazy: &LazyNode, layer: &LazyLayer) {
        let path = lazy.repository.path().join(record::path_of(&layer.stream));
        if !path.exists()
            && let Some(json) =
                layer.copy.cached_record(&layer.stream).and_then(|record| serde_json::to_vec(&record).ok())
        {
            let _ = atomic::write_bytes(&path, Access::Usual, Durability::Synced, &json);
        }
    }

    /// Makes the snapshots of a layer and of those above it anew, since what they add to a layer came from its tree.
    fn attach_again(&self, lazy: &LazyNode, diff_id: Sha256Digest) -> Result<()> {
        let has_it = |record: &SnapshotRecord| record.stored.is_some_and(|layer| layer.diff_id == diff_id);
        let mut pending: VecDeque<_> =
            self.database.all()?.into_iter().filter(has_it).map(|record| record.name).collect();
        while let Some(name) = pending.pop_front() {
            let Some(record) = self.database.get(&name)?.filter(|record| record.kind == SnapshotKind::Committed) else {
                continue;
            };
            if let Some(layer) = record.stored.filter(|_| record.chain_id().is_some()) {
                // Another false layer has its own turn.
                let note = lazy.notes.get(&layer.diff_id)?;
                if layer.diff_id != diff_id && note.is_some_and(|note| note.state == LazyState::False) {
                    continue;
                }
                let ancestors = self.ancestors(&record.parent).map_err(|error| error!(Io, "{}", error.message))?;
                let held = self.layers.held_already(layer.diff_id)?;
                let (renewed, _id) = self.attach_in_new_directory(record.clone(), &ancestors, &held)?;
                let _changing = self.changing.lock();
                if let Some(current) = self.database.get(&name)?.filter(|current| current.id == record.id) {
                    self.database.replace(None, Some(&SnapshotRecord { labels: current.labels, ..renewed }))?;
                }
            }
            pending.extend(self.database.children(&name)?);
        }
        Ok(())
    }
}
