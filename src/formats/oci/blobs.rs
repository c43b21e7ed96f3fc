//! Where an image's blobs come from: a registry, a folder or an archive.

use std::io::Read;

use crate::error::{Context, Result, ensure};
use crate::formats::oci::Descriptor;
use crate::limits;

pub(crate) trait BlobSource: Sync {
    /// Returns a reader that fails at its end unless it gave what the descriptor says.
    fn blob(&self, descriptor: &Descriptor) -> Result<Box<dyn Read + Send>>;

    /// Returns a manifest or an index, checked against its digest.
    fn manifest(&self, descriptor: &Descriptor) -> Result<Vec<u8>> {
        self.document(descriptor)
    }

    /// An archive can list platforms whose manifests it does not hold.
    fn may_have(&self, _descriptor: &Descriptor) -> bool {
        true
    }

    /// Whether blobs come over the network, so that a layer which the repository has is skipped.
    fn is_remote(&self) -> bool {
        false
    }

    /// Reads the whole of a blob of JSON.
    fn document(&self, descriptor: &Descriptor) -> Result<Vec<u8>> {
        let read = || {
            let limit = limits::JSON_BYTES;
            ensure!(descriptor.size <= limit, TooLarge, "it is over the limit of {limit} bytes");
            let mut bytes = Vec::new();
            self.blob(descriptor)?.read_to_end(&mut bytes)?;
            Ok(bytes)
        };
        read().with_context(|| format!("blob {}", descriptor.digest))
    }
}
