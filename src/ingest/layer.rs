//! Imports one layer from its blob, with no image around it. gc is kept out for the commit alone.

use std::io::Read;
use std::sync::Arc;

use super::image::writer::store_blob;
use super::layer_blobs;
use super::streams::{StoredStream, Streams};
use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::formats::oci::CheckedReader;
use crate::store::ObjectId;
use crate::store::repository::{Repository, RepositoryLock};
use crate::store::transaction::Transaction;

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
