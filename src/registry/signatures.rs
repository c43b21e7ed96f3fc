//! Finds cosign's signatures of a manifest in its repository, and adds ours.

use super::RegistryClient;
use crate::digest::Sha256Digest;
use crate::error::{ErrorKind, Result};
use crate::formats::oci::{BlobSource, Descriptor, Index, Manifest, cosign};
use crate::limits;
use crate::signing::PublicKey;

/// Returns the tag under which cosign 2 keeps a manifest's signatures.
fn tag_of(manifest: Sha256Digest) -> String {
    format!("sha256-{}.sig", manifest.hex())
}

/// Anyone who can push can add a broken signature, which must not hide a good one.
fn unless_broken<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() != ErrorKind::Io => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Returns the layers of a manifest of signatures that may be one.
fn signatures_in(manifest: &[u8], media_type: &str) -> Vec<Descriptor> {
    let layers = serde_json::from_slice::<Manifest>(manifest).map(|manifest| manifest.layers).unwrap_or_default();
    let fits = |layer: &Descriptor| layer.media_type.starts_with(media_type) && layer.size <= limits::SIGNATURE_BYTES;
    // The newest come last. Nobody has vouched for the URLs that a descriptor may give.
    let newest = layers.into_iter().rev().filter(fits).take(limits::SIGNATURES);
    newest.map(|layer| Descriptor { urls: Vec::new(), ..layer }).collect()
}

impl RegistryClient {
    /// Returns whether one of `keys` has signed the manifest with this digest.
    pub(crate) fn is_signed_by(&self, manifest: Sha256Digest, keys: &[PublicKey]) -> Result<bool> {
        let tagged = unless_broken(self.tagged(&tag_of(manifest)))?.flatten().unwrap_or_default();
        for layer in signatures_in(&tagged, cosign::PAYLOAD_TYPE) {
            let payload = unless_broken(self.document(&layer))?;
            if payload.is_some_and(|payload| cosign::payload_signs(&layer, &payload, manifest, keys)) {
                return Ok(true);
            }
        }
        for (_, layer) in self.bundles(manifest)? {
            if unless_broken(self.document(&layer))?.is_some_and(|bundle| cosign::bundle_signs(&bundle, manifest, keys))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns the digests of the manifests that hold signatures of this one, by any key.
    #[cfg(feature = "remote")]
    pub(crate) fn signature_manifests(&self, manifest: Sha256Digest) -> Result<Vec<Sha256Digest>> {
        let tagged =
            self.tagged(&tag_of(manifest))?.filter(|json| !signatures_in(json, cosign::PAYLOAD_TYPE).is_empty());
        let of_bundles = self.bundles(manifest)?.into_iter().map(|(holder, _)| holder);
        Ok(tagged.map(|json| Sha256Digest::of(&json)).into_iter().chain(of_bundles).collect())
    }

    /// Returns the manifests that refer to this one. A registry that cannot list them has an index under a tag.
    fn referrers(&self, manifest: Sha256Digest) -> Result<Vec<Descriptor>> {
        let mut referrers = Vec::new();
        for path in [format!("referrers/{manifest}"), format!("manifests/sha256-{}", manifest.hex())] {
            let listed = unless_broken(self.optional_document(&path))?.flatten().unwrap_or_default();
            referrers.extend(serde_json::from_slice(&listed).into_iter().flat_map(|index: Index| index.manifests));
        }
        Ok(referrers)
    }

    /// Returns each bundle about a manifest, after the digest of the manifest that holds it.
    fn bundles(&self, manifest: Sha256Digest) -> Result<Vec<(Sha256Digest, Descriptor)>> {
        let mut bundles = Vec::new();
        for referrer in self.referrers(manifest)?.iter().rev().take(limits::SIGNATURES) {
            let json = unless_broken(self.manifest(referrer))?.unwrap_or_default();
            bundles
                .extend(signatures_in(&json, cosign::BUNDLE_TYPE_PREFIX).pop().map(|bundle| (referrer.digest, bundle)));
        }
        Ok(bundles)
    }

    /// Signs a manifest of `repository` as cosign 2 does, unless `key` has. Other signatures stay.
    #[cfg(feature = "remote")]
    pub(crate) fn sign(
        &self,
        repository: &str,
        manifest: Sha256Digest,
        key: &crate::signing::SigningKey,
    ) -> Result<()> {
        if self.is_signed_by(manifest, std::slice::from_ref(&key.public))? {
            return Ok(());
        }
        let (descriptor, payload) = cosign::sign(repository, manifest, key)?;
        self.put_document(&descriptor.media_type, payload)?;
        let earlier = self.tagged(&tag_of(manifest))?.and_then(|json| serde_json::from_slice::<Manifest>(&json).ok());
        let mut layers = earlier.map(|earlier| earlier.layers).unwrap_or_default();
        layers.push(descriptor);
        let rootfs =
            serde_json::json!({"type": "layers", "diff_ids": Vec::from_iter(layers.iter().map(|layer| layer.digest))});
        let config = serde_json::json!({"architecture": "", "os": "", "config": {}, "rootfs": rootfs});
        let config = self.put_document(crate::formats::oci::CONFIG_TYPE, serde_json::to_vec(&config)?)?;
        self.put_manifest(&tag_of(manifest), &serde_json::to_vec(&Manifest::new(config, layers))?)
    }
}
