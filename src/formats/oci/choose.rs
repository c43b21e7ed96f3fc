//! Chooses the one manifest to take from those that a name stands for, and tells an image from an artifact.

use super::blobs::BlobSource;
use crate::error::{Context, Error, ErrorKind, Result, ensure, error};
use crate::formats::oci::{self, Config, Descriptor, Index, Manifest, Platform};
use crate::limits;
use crate::text::escape::escaped;

pub(crate) struct ChosenManifest {
    /// The manifest's bytes, as they came.
    pub(crate) json: Vec<u8>,
    pub(crate) manifest: Manifest,
    pub(crate) contents: ManifestKind,
    /// The indexes that led to the manifest.
    pub(crate) indexes: Vec<Descriptor>,
}

pub(crate) enum ManifestKind {
    /// The layers stack to a filesystem.
    Image { config: Vec<u8>, platform: Platform },
    /// The layers are files.
    Artifact,
}

pub(crate) enum Choice {
    /// The manifest is an image's for the platform, or an artifact's.
    Matching(ChosenManifest),
    /// The image is for another platform, but it is the only one, and no platform was asked for.
    Foreign(ChosenManifest),
    /// Nothing is damaged, and there is nothing to take. The error says why.
    Nothing(Error),
}

impl ChosenManifest {
    fn read(blobs: &impl BlobSource, json: Vec<u8>) -> Result<Self> {
        oci::refuse_first_schema(&json)?;
        let manifest: Manifest = serde_json::from_slice(&json).context("its manifest")?;
        if !manifest.may_be_image() {
            return Ok(Self { json, manifest, contents: ManifestKind::Artifact, indexes: Vec::new() });
        }
        let config = blobs.document(&manifest.config)?;
        let contents = match Config::parse(&config) {
            Ok(parsed) if manifest.claims_to_be_image() || parsed.diff_ids().len() == manifest.layers.len() => {
                ManifestKind::Image { config, platform: parsed.platform }
            }
            Err(error) if manifest.claims_to_be_image() || error.kind() != ErrorKind::Unsupported => return Err(error),
            _ => ManifestKind::Artifact,
        };
        Ok(Self { json, manifest, contents, indexes: Vec::new() })
    }

    /// Returns the size of the manifest and the config together.
    fn held_bytes(&self) -> u64 {
        match &self.contents {
            ManifestKind::Image { config, .. } => (self.json.len() + config.len()) as u64,
            ManifestKind::Artifact => self.json.len() as u64,
        }
    }

    pub(crate) fn warn_if_foreign(&self, name: &str, wanted: Option<&Platform>) {
        if let ManifestKind::Image { platform, .. } = &self.contents {
            warn_of_platform(name, platform, wanted);
        }
    }
}

/// Says so if an image for `platform` is one that this machine cannot run, or runs only as a fallback.
pub(crate) fn warn_of_platform(name: &str, platform: &Platform, wanted: Option<&Platform>) {
    let name = escaped(name);
    match wanted {
        Some(wanted) if !wanted.has_architecture_of(platform) => {
            tracing::warn!("{name}: the image is for {platform}, the nearest to {wanted}");
        }
        None if !Platform::host().has_architecture_of(platform) => {
            tracing::warn!("{name}: the image is for {platform}, and this machine is {}", Platform::host());
        }
        _ => {}
    }
}

/// A manifest that an index lists.
struct IndexEntry {
    descriptor: Descriptor,
    /// An artifact may state no platform.
    platform: Option<Platform>,
    /// The manifest is read here only if the index does not state its platform.
    read: Option<ChosenManifest>,
    indexes: Vec<Descriptor>,
}

impl IndexEntry {
    fn take(self, blobs: &impl BlobSource, work: &mut IndexWork) -> Result<ChosenManifest> {
        let read = || {
            let chosen = ChosenManifest::read(blobs, blobs.manifest(&self.descriptor)?);
            chosen.inspect(|chosen| work.json_bytes += chosen.held_bytes())
        };
        let chosen = self.read.map_or_else(read, Ok)?;
        Ok(ChosenManifest { indexes: self.indexes, ..chosen })
    }
}

/// What has been looked at for one layout, or one pull. Many names can lead to the same large index.
#[derive(Default)]
pub(crate) struct IndexWork {
    entries: usize,
    json_bytes: u64,
}

impl IndexWork {
    pub(crate) fn check(&self) -> Result<()> {
        let (entries, bytes) = (limits::LAYOUT_ENTRIES, limits::LAYOUT_JSON_BYTES);
        ensure!(self.entries <= entries, TooLarge, "its indexes list over {entries} manifests, each use counted");
        ensure!(self.json_bytes <= bytes, TooLarge, "its manifests and configs have over {bytes} bytes together");
        Ok(())
    }
}

/// Returns the manifests among `entries` and in the indexes among them, and why the last of the other entries is none.
fn offers_in(
    blobs: &impl BlobSource,
    entries: &[Descriptor],
    work: &mut IndexWork,
) -> Result<(Vec<IndexEntry>, Option<Error>)> {
    let mut pending: Vec<_> = entries.iter().rev().map(|descriptor| (descriptor.clone(), Vec::new())).collect();
    let (mut offers, mut unusable, mut visited, mut held_bytes) = (Vec::new(), None, 0, 0);
    while let Some((descriptor, mut indexes)) = pending.pop() {
        ensure!(
            visited + pending.len() <= limits::INDEX_MANIFESTS && indexes.len() <= limits::INDEX_DEPTH,
            TooLarge,
            "its indexes hold over {} manifests or nest over {} deep",
            limits::INDEX_MANIFESTS,
            limits::INDEX_DEPTH
        );
        visited += 1;
        work.entries += 1;
        work.check()?;
        if !descriptor.may_be_manifest() {
            unusable = Some(error!(Unsupported, "{} is no manifest's type", escaped(&descriptor.media_type)));
            continue;
        }
        if descriptor.platform.is_some() && !descriptor.is_index() {
            offers.push(IndexEntry { platform: descriptor.platform.clone(), descriptor, read: None, indexes });
            continue;
        }
        let json = blobs.manifest(&descriptor)?;
        work.json_bytes += json.len() as u64;
        if let Ok(index) = serde_json::from_slice::<Index>(&json) {
            // One entry over the limit is enough to fail the next check.
            let entries = index.manifests.into_iter().rev().take(limits::INDEX_MANIFESTS + 1);
            // The index's annotations could be large, so each entry gets its descriptor without them.
            indexes.push(Descriptor::new("", descriptor.digest, descriptor.size));
            pending.extend(entries.map(|inner| (inner, indexes.clone())));
            continue;
        }
        match ChosenManifest::read(blobs, json) {
            Ok(chosen) => {
                let platform = match &chosen.contents {
                    ManifestKind::Image { platform, .. } => Some(platform.clone()),
                    ManifestKind::Artifact => None,
                };
                // Past this limit, reading one manifest again is better than holding them all.
                held_bytes += chosen.held_bytes();
                work.json_bytes += chosen.held_bytes() - chosen.json.len() as u64;
                let read = (held_bytes <= limits::JSON_BYTES).then_some(chosen);
                offers.push(IndexEntry { descriptor, platform, read, indexes });
            }
            Err(error) if error.kind() == ErrorKind::Unsupported => unusable = Some(error),
            Err(error) => return Err(error),
        }
    }
    Ok((offers, unusable))
}

/// Chooses within a manifest or an index, and fails if it has nothing to take.
pub(crate) fn choose_in(blobs: &impl BlobSource, document: &[u8], wanted: Option<&Platform>) -> Result<ChosenManifest> {
    match choose(blobs, &[Descriptor::of("", document)], wanted, &mut IndexWork::default())? {
        Choice::Matching(chosen) | Choice::Foreign(chosen) => Ok(chosen),
        Choice::Nothing(cause) => Err(cause),
    }
}

/// Chooses among `entries`, and the entries of the indexes among them.
pub(crate) fn choose(
    blobs: &impl BlobSource,
    entries: &[Descriptor],
    wanted: Option<&Platform>,
    work: &mut IndexWork,
) -> Result<Choice> {
    let (mut offers, unusable) = offers_in(blobs, entries, work)?;
    offers.retain(|offer| !offer.platform.as_ref().is_some_and(Platform::is_unknown));
    if offers.iter().any(|offer| blobs.may_have(&offer.descriptor)) {
        offers.retain(|offer| blobs.may_have(&offer.descriptor));
    }
    let platform = wanted.cloned().unwrap_or_else(Platform::host);
    let distance = |offer: &IndexEntry| platform.distance_to(offer.platform.as_ref()?);
    let nearest = (0..offers.len()).filter_map(|position| Some((distance(&offers[position])?, position))).min();
    if let Some((_, position)) = nearest {
        return Ok(Choice::Matching(offers.swap_remove(position).take(blobs, work)?));
    }

    let (mut images, mut artifacts): (Vec<_>, Vec<_>) = offers.into_iter().partition(|offer| offer.platform.is_some());
    if images.len() == 1 && wanted.is_none() && blobs.may_have(&images[0].descriptor) {
        let chosen = images.remove(0).take(blobs, work)?;
        let is_artifact = matches!(chosen.contents, ManifestKind::Artifact);
        return Ok(if is_artifact { Choice::Matching(chosen) } else { Choice::Foreign(chosen) });
    }
    if !images.is_empty() {
        let offered: Vec<_> = images.iter().flat_map(|offer| &offer.platform).map(Platform::to_string).collect();
        let offered = offered.join(", ");
        let cause = error!(NotFound, "it has no image for {platform}; choose one of {offered} with --platform");
        return Ok(Choice::Nothing(cause));
    }
    // An artifact that refers to another manifest is its signature or the like.
    if artifacts.len() > 1 {
        artifacts.retain(|offer| offer.read.as_ref().is_none_or(|chosen| chosen.manifest.subject.is_none()));
    }
    Ok(match artifacts.len() {
        0 => Choice::Nothing(unusable.unwrap_or_else(|| error!(NotFound, "it holds no image"))),
        1 => Choice::Matching(artifacts.remove(0).take(blobs, work)?),
        count => Choice::Nothing(error!(Refused, "it holds {count} artifacts and no image; pull one by its digest")),
    })
}
