//! Imports one layer from its blob or its tar, with no image around it. gc is kept out for the commit alone.

use std::io::Read;
use std::sync::Arc;

use super::image::writer::store_blob;
use super::kinds::tar::store_layer;
use super::layer_blobs;
use super::streams::{StoredStream, Streams};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure};
use crate::formats::oci::CheckedReader;
use crate::store::repository::{Repository, RepositoryLock};
use crate::store::transaction::{ObjectWriter, Transaction};
use crate::store::{ObjectId, Objects};

/// A layer that is on disk, and not yet in the repository. If it is dropped, nothing of it stays.
pub(crate) struct StagedLayer<'r> {
    streams: Streams<'r>,
    stored: StoredStream,
    blob: Sha256Digest,
}

/// Returns whether mpkgfs has itself read `blob`, and got the layer with this diff id and stream from it.
pub(crate) fn is_blob_of(
    repository: &Repository,
    blob: Sha256Digest,
    diff_id: Sha256Digest,
    stream: &ObjectId,
) -> bool {
    blob == diff_id || layer_blobs::known_blobs(repository, stream).contains(&blob)
}

fn copy_object(transaction: &Transaction, objects: &Objects, id: &ObjectId) -> Result<()> {
    let mut writer = ObjectWriter::new(transaction);
    Content::object(objects, id)?.write_to(&mut writer)?;
    ensure!(writer.finish()? == *id, Damaged, "object {}: its content does not match its digest", id.path());
    Ok(())
}

/// Returns a transaction that stores a lazy layer's stream under a ref, without its objects.
///
/// Every gc then spares those that the repository has or gets. The stream's name does not say whose layer it is, since
/// nothing has checked that, so no import takes it for one.
pub(crate) fn stage_lazy_stream<'r>(
    repository: &'r Repository,
    objects: &Objects,
    stream: &ObjectId,
    ref_name: &str,
) -> Result<Transaction<'r>> {
    let (transaction, name) = (Transaction::begin_unlocked(repository)?, format!("lazy-{stream}"));
    copy_object(&transaction, objects, stream)?;
    transaction.set_stream(&name, *stream);
    transaction.set_ref(ref_name.as_bytes(), &name)?;
    Ok(transaction)
}

impl<'r> StagedLayer<'r> {
    /// Reads the blob of this digest and size from `input`.
    pub(crate) fn read(
        repository: &'r Arc<Repository>,
        input: impl Read + Send + 'static,
        blob: Sha256Digest,
        size: u64,
    ) -> Result<Self> {
        let streams = Streams::within(Transaction::begin_unlocked(repository)?, repository);
        let input = Box::new(CheckedReader::new(input, blob, size));
        let stored = store_blob(&streams, input, size, &format!("blob {blob}"))?;
        streams.transaction.flush()?;
        Ok(Self { streams, stored, blob })
    }

    /// Reads a tar that was rebuilt from `objects`. Those of the ids `also` that it does not make are copied too.
    pub(crate) fn rebuild(
        repository: &'r Arc<Repository>,
        tar: impl Read + Send + 'static,
        objects: &Objects,
        also: &[ObjectId],
    ) -> Result<Self> {
        let streams = Streams::within(Transaction::begin_unlocked(repository)?, repository);
        let stored = store_layer(&streams, Box::new(tar), u64::MAX)?;
        for id in also.iter().filter(|id| !streams.transaction.has_object(id)) {
            copy_object(&streams.transaction, objects, id)?;
        }
        streams.transaction.flush()?;
        Ok(Self { streams, blob: stored.digest, stored })
    }

    pub(crate) fn diff_id(&self) -> Sha256Digest {
        self.stored.digest
    }

    pub(crate) fn stream(&self) -> ObjectId {
        self.stored.id
    }

    /// Puts the layer into the repository, under this ref.
    pub(crate) fn commit(&self, ref_name: &str, lock: &RepositoryLock) -> Result<()> {
        let transaction = &self.streams.transaction;
        transaction.set_ref(ref_name.as_bytes(), &self.stored.name)?;
        transaction.commit_under(lock)?;
        if self.blob != self.stored.digest {
            // Without the note, the blob is only read again.
            let _ = layer_blobs::add_blob(transaction.repository(), &self.stored.id, self.blob);
        }
        Ok(())
    }
}
