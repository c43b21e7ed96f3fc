//! The one call of containerd's diff service that we take: `Apply` imports a layer in place of unpacking it.
//!
//! containerd holds no lock meanwhile. Whatever we cannot take is answered `UNIMPLEMENTED`, with the snapshot as
//! it was, and goes to containerd's next differ.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use tonic::Code;

use super::{RpcError, RpcResult, Snapshots};
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure, error};
use crate::formats::oci;
use crate::ingest::layer::{StagedLayer, is_blob_of};
use crate::metrics::Figure;
use crate::report::warn_once;
use crate::snapshotter::containerd::{BlobReader, ContainerdClient};
use crate::snapshotter::database::SnapshotRecord;
use crate::snapshotter::keys;
use crate::snapshotter::layers::HeldLayer;
use crate::snapshotter::lazy::LazyNode;
use crate::snapshotter::protocol::{ApplyRequest, ApplyResponse, Descriptor, SnapshotKind};
use crate::source::ItemAddress;
use crate::store::ObjectId;
use crate::store::repository::{Repository, RepositoryLock};
use crate::text::escape::escaped;

const TAR_TYPES: [&str; 4] = [
    oci::LAYER_TYPE,
    "application/vnd.oci.image.layer.nondistributable.v1.tar",
    "application/vnd.docker.image.rootfs.diff.tar",
    "application/vnd.docker.image.rootfs.foreign.diff.tar",
];

fn is_layer_type(media_type: &str) -> bool {
    let mut suffixes = TAR_TYPES.iter().filter_map(|tar| media_type.strip_prefix(tar));
    suffixes.any(|suffix| matches!(suffix, "" | "+gzip" | "+zstd" | ".gzip" | ".zstd"))
}

fn declined() -> RpcError {
    RpcError { code: Code::Unimplemented, message: "mpkgfs leaves this layer to the next differ".to_owned() }
}

impl Snapshots {
    /// `caller` lives for as long as containerd waits for the answer.
    pub(crate) fn apply(&'static self, request: ApplyRequest, caller: Weak<()>) -> RpcResult<ApplyResponse> {
        let ([mount], Some(blob)) = (&request.mounts[..], request.blob) else { return Err(declined()) };
        let id = self.state.id_in(mount).ok_or_else(declined)?;
        // A cancelled pull removes the snapshot, whose directory must stay while we write to it.
        let in_use = self.unrecorded.reserve(id);
        let record = self.database.all()?.into_iter().find(|record| record.id == id).ok_or_else(declined)?;
        // Other keys are those of snapshots in use, as when a checkpoint is restored.
        let chain_id = keys::unpacked_under(&record.name).ok_or_else(declined)?;
        if record.kind != SnapshotKind::Active || record.stored.is_some() || self.state.has_files(id)? {
            return Err(declined());
        }
        let ancestors = self.ancestors(&record.parent)?;
        match self.take_layer(&record, &ancestors, chain_id, &blob, caller) {
            Ok(applied) => Ok(ApplyResponse { applied: Some(applied) }),
            Err(why) => {
                tracing::info!("layer {chain_id}: left to containerd to unpack: {why}");
                self.declined.lock().insert(id);
                let emptied =
                    self.state.remove(id).and_then(|()| self.state.create(id, self.state.owner(ancestors.first())?));
                drop(in_use);
                self.wake_collector();
                emptied?;
                Err(declined())
            }
        }
    }

    /// Returns the repository that layers are imported into. The error says why there is none.
    fn repository_for_layers(&self) -> Result<&Arc<Repository>> {
        ensure!(self.imports, Refused, "--no-pull is given");
        let repository = self.layers.source.item_table.stores.repository();
        let repository = repository.ok_or_else(|| error!(Refused, "the source is a URL"))?;
        repository.check_writable()?;
        Ok(repository)
    }

    /// Says what to do if containerd has unpacked a layer that we could have taken, without asking us.
    pub(super) fn advise_on_differ(&self, key: &str) {
        if keys::unpacked_under(key).is_some() && self.repository_for_layers().is_ok() {
            warn_once(
                "containerd unpacks the layers that the repository lacks, so they share no files; from 1.7.4 on, add \
                 this socket to its config.toml as a proxy plugin of type \"diff\", as `mpkgfs doctor` shows",
            );
        }
    }

    fn take_layer(
        &'static self,
        record: &SnapshotRecord,
        ancestors: &[SnapshotRecord],
        chain_id: Sha256Digest,
        blob: &Descriptor,
        caller: Weak<()>,
    ) -> Result<Descriptor> {
        ensure!(is_layer_type(&blob.media_type), Unsupported, "it is of the type {}", escaped(&blob.media_type));
        let digest = blob.digest.parse()?;
        self.mounts.ensure()?;
        let (layer, way, how) = match self.known_layer(chain_id, ancestors.first(), digest) {
            Some(layer) => (layer, Figure::StoredLayers, "served from the store"),
            None => (
                self.import_blob(&record.name, digest, blob.size, caller)?,
                Figure::ImportedLayers,
                "imported into the repository",
            ),
        };
        let (diff_id, size) = (layer.diff_id, layer.item.summary()?.size);
        let (stored, usage) = self.attach_layer(record, ancestors, &layer)?;

        let _changing = self.changing.lock();
        let current = self.database.get(&record.name)?.filter(|current| current.id == record.id);
        let current = current.ok_or_else(|| error!(NotFound, "its snapshot was removed meanwhile"))?;
        self.database.replace(None, Some(&SnapshotRecord { stored: Some(stored), usage, ..current }))?;
        way.add(1);
        tracing::info!("layer {chain_id}: {how} (diff id {diff_id})");
        Ok(Descriptor { media_type: oci::LAYER_TYPE.to_owned(), digest: diff_id.to_string(), size })
    }

    /// The chain id only says where to look. What counts is that we have hashed this very blob before.
    fn known_layer(
        &self,
        chain_id: Sha256Digest,
        parent: Option<&SnapshotRecord>,
        blob: Sha256Digest,
    ) -> Option<HeldLayer<'_>> {
        let repository = self.layers.source.item_table.stores.repository()?;
        let layer = self.layers.obtain(chain_id, parent).ok()?;
        is_blob_of(repository, blob, layer.diff_id, &layer.item.address().stream()?).then_some(layer)
    }

    fn import_blob(
        &'static self,
        key: &str,
        blob: Sha256Digest,
        size: u64,
        caller: Weak<()>,
    ) -> Result<HeldLayer<'static>> {
        let repository = self.repository_for_layers()?;
        // containerd 1.7 sends no namespace with the call.
        let namespace = keys::namespace(key).ok_or_else(|| error!(NotFound, "its key names no namespace"))?;
        let client = ContainerdClient::connect(&self.containerd, namespace)?;
        let check_wanted = move || {
            ensure!(caller.strong_count() > 0, Refused, "the pull was given up");
            ensure!(!self.is_stopping.load(Relaxed), Refused, "the snapshotter is stopping");
            Ok(())
        };
        let staged = StagedLayer::read(repository, BlobReader::open(&client, blob, check_wanted)?, blob, size)?;

        let (holds, diff_id) = (&self.layers.holds, staged.diff_id());
        let reservation = holds.reserve(diff_id);
        self.commit_held(repository, staged.stream(), |lock| staged.commit(&holds.ref_name(&diff_id), lock))?;
        let address = ItemAddress::of_layer(oci::layer_name(&diff_id).into_bytes(), staged.stream());
        holds.hold_address(&address, &diff_id)?;
        // The layer may be lazy in another chain.
        self.lazy.iter().for_each(LazyNode::wake_filler);
        self.layers.held(reservation, &address)
    }

    /// Runs the `commit` of a transaction that gives `stream` one of our refs.
    pub(super) fn commit_held(
        &self,
        repository: &Repository,
        stream: ObjectId,
        commit: impl FnOnce(&RepositoryLock) -> Result<()>,
    ) -> Result<()> {
        self.layers.holds.locks.committing(repository, |lock| {
            // After a kill from here on, the collector finds what has been moved into place.
            self.database.note_dropped(&[stream])?;
            commit(lock)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_and_compressed_tars_are_layers() {
        assert!(is_layer_type("application/vnd.oci.image.layer.v1.tar+zstd"));
        assert!(is_layer_type("application/vnd.docker.image.rootfs.diff.tar.gzip"));
        assert!(!is_layer_type("application/vnd.oci.image.layer.v1.tar+gzip+encrypted"));
        assert!(!is_layer_type("application/vnd.erofs.layer.v1"));
    }
}
