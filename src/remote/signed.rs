//! Signed catalogues. The signature follows the catalogue in a skippable zstd frame, which other readers pass over.

use super::cache::ChunkCache;
use super::layout::{self, Catalogue};
use crate::digest::Sha256Digest;
use crate::error::{Result, bail, ensure};
use crate::signing::{PublicKey, SigningKey};

const SKIPPABLE_MAGIC: [u8; 4] = *b"\x5b\x2a\x4d\x18";
/// This comes before the catalogue in what is signed, so that no other signature by the key can pass for one.
const CONTEXT: &[u8] = b"mpkgfs catalogue\0";

/// Splits a stored catalogue into its own frame and its signature, if it has one.
pub(super) fn split(stored: &[u8]) -> Option<(&[u8], &[u8])> {
    let (frame, rest) = stored.split_at_checked(zstd::zstd_safe::find_frame_compressed_size(stored).ok()?)?;
    let (length, signature) = rest.strip_prefix(&SKIPPABLE_MAGIC)?.split_first_chunk()?;
    (u32::from_le_bytes(*length) as usize == signature.len()).then_some((frame, signature))
}

pub(super) fn encode(catalogue: &Catalogue, key: &SigningKey) -> Result<Vec<u8>> {
    let frame = layout::encode(catalogue)?;
    let signature = key.sign(&[CONTEXT, &frame].concat())?;
    Ok([&frame[..], &SKIPPABLE_MAGIC, &(signature.len() as u32).to_le_bytes(), &signature].concat())
}

/// Returns the one of `keys` that has signed a stored catalogue.
pub(super) fn signer<'k>(stored: &[u8], keys: &'k [PublicKey]) -> Option<&'k PublicKey> {
    let (frame, signature) = split(stored)?;
    let message = [CONTEXT, frame].concat();
    keys.iter().find(|key| key.verifies(&message, signature))
}

/// Which catalogues of one store are accepted. Without keys, all are.
pub(super) struct CatalogueCheck<'c> {
    pub(super) keys: &'c [PublicKey],
    pub(super) cache: &'c ChunkCache,
    /// The name under which the cache has the store's last catalogue, whoever fetched it.
    pub(super) store: Sha256Digest,
}

impl CatalogueCheck<'_> {
    /// Parses a catalogue, however old it is, if one of the keys has signed it.
    pub(super) fn parse(&self, stored: &[u8]) -> Result<Catalogue> {
        if self.keys.is_empty() || signer(stored, self.keys).is_some() {
            return Catalogue::parse(stored);
        }
        // Damage is worth another download.
        Catalogue::parse(stored)?;
        ensure!(split(stored).is_some(), Refused, "it is not signed, and --key accepts only what is");
        bail!(Refused, "none of the keys has signed it")
    }

    /// A command with other keys, or with none, must not make the cache forget what a key has signed.
    fn name_for(&self, key: &PublicKey) -> Sha256Digest {
        Sha256Digest::of(format!("signed {} {key}", self.store).as_bytes())
    }

    /// Returns the newest catalogue that is in the cache and would be accepted.
    pub(super) fn newest_cached(&self) -> Option<Catalogue> {
        let names = self.keys.iter().map(|key| self.name_for(key)).chain([self.store]);
        names.filter_map(|name| self.parse(&self.cache.catalogue(&name)?).ok()).max_by_key(|catalogue| catalogue.serial)
    }

    /// Keeps a signed catalogue as the newest that its key has signed. Returns false if the cache has seen a newer one.
    pub(super) fn note_if_newest(&self, stored: &[u8], catalogue: &Catalogue) -> bool {
        let Some(key) = signer(stored, self.keys) else { return true };
        let _lock = self.cache.lock_catalogues();
        let is_newest = self.newest_cached().is_none_or(|newest| newest.serial <= catalogue.serial);
        if is_newest {
            self.cache.keep_catalogue(&self.name_for(key), stored);
        }
        is_newest
    }

    /// Parses a catalogue that has just been fetched and caches it, unless the cache has seen a newer one.
    pub(super) fn accept(&self, stored: &[u8]) -> Result<Catalogue> {
        let catalogue = self.parse(stored)?;
        ensure!(
            self.note_if_newest(stored, &catalogue),
            Refused,
            "it is older than one that the cache has seen; name it with --expect, or sign it anew with `push --repair`"
        );
        self.cache.keep_catalogue(&self.store, stored);
        Ok(catalogue)
    }
}
