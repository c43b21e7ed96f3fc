//! One layer from a registry, by its blob's digest, with no image around it.

use std::sync::Arc;

use super::image::store_blob;
use super::streams::{StoredStream, Streams};
use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::registry::{self, Reference};
use crate::store::repository::Repository;

/// A layer that is staged, so that the caller can check its diff id. If it is dropped, nothing of it stays.
pub(crate) struct PulledLayer<'r> {
    streams: Streams<'r>,
    stored: StoredStream,
}

pub(crate) fn pull_layer<'r>(
    repository: &'r Arc<Repository>,
    image: &Reference,
    blob: Sha256Digest,
    options: &registry::RegistryOptions,
) -> Result<PulledLayer<'r>> {
    let streams = Streams::begin(repository)?;
    let download = registry::open_blob(image, blob, options)?;
    let size = download.size().unwrap_or(0);
    let stored = store_blob(&streams, Box::new(download), size, &format!("blob {blob}"))?;
    streams.note_blob(blob, &stored);
    Ok(PulledLayer { streams, stored })
}

impl PulledLayer<'_> {
    pub(crate) fn diff_id(&self) -> Sha256Digest {
        self.stored.digest
    }

    /// Commits the layer under this ref, and returns its name in `streams/`.
    pub(crate) fn commit(self, ref_name: &str) -> Result<String> {
        self.streams.transaction.set_ref(ref_name.as_bytes(), &self.stored.name)?;
        self.streams.commit()?;
        Ok(self.stored.name)
    }
}
