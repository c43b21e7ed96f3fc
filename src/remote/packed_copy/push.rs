//! Adds the packed copy of an image to its registry, and deletes those whose image is gone.

use std::collections::HashSet;
use std::sync::Arc;

use serde::Serialize;

use super::reuse::reusable_packs;
use super::{
    CopyManifest, DESCRIPTION_TYPE, Description, MAP_TYPE, PACK_TYPE, PackedCopy, PackedLayer, image_of, tag_of,
};
use crate::digest::Sha256Digest;
use crate::error::{Error, ErrorKind, Result, bail, ensure};
use crate::formats::oci::{BlobSource, Descriptor, Platform};
use crate::registry::RegistryClient;
use crate::remote::layout::{self, VERSION};
use crate::remote::packing::{EMPTY_SKIPPABLE_FRAME, PushItem, build, plan};
use crate::remote::publish::{PushOptions, REQUESTS_AT_ONCE, UPLOADS_AT_ONCE};
use crate::report::progress;
use crate::store::{ObjectId, Objects};
use crate::sys::parallel;

/// Amazon's registry takes no more blobs in one manifest. Others limit a manifest's size, which allows more.
const MOST_BLOBS: usize = 4200;
const MOST_PADDINGS: usize = 8;
const OPEN_PACKS_OF_LARGE_IMAGES: usize = 64;

/// The image in the registry that a copy is to be of.
pub(crate) struct CopyTarget<'t> {
    pub(crate) client: &'t Arc<RegistryClient>,
    /// The name of its repository, with the registry's host.
    pub(crate) repository: String,
    pub(crate) manifest: Sha256Digest,
    pub(crate) config: Sha256Digest,
    pub(crate) platform: &'t Platform,
    /// A copy that another key has signed may be replaced.
    pub(crate) force: bool,
    /// Each layer's diff id and stream.
    pub(crate) layers: &'t [(Sha256Digest, ObjectId)],
}

#[derive(Serialize)]
pub(crate) struct CopyReport {
    pub(crate) tag: String,
    /// The digest of the copy's manifest.
    pub(crate) digest: Sha256Digest,
    pub(crate) uploaded_packs: usize,
    pub(crate) uploaded_bytes: u64,
    /// The packs that the registry had already.
    pub(crate) reused_packs: usize,
    pub(crate) has_recorded_start: bool,
}

/// Uploads what the registry lacks. The tag comes last, so the copy appears whole and signed, or not at all.
pub(crate) fn push(
    target: &CopyTarget,
    objects: &Objects,
    item: &PushItem,
    options: &PushOptions,
) -> Result<CopyReport> {
    let (client, tag, platform) = (target.client, tag_of(target.manifest), target.platform.to_string());
    if options.sign_key.is_none()
        && let Some(present) = client.digest_of(&tag)?
    {
        ensure!(
            client.signature_manifests(present)?.is_empty(),
            Refused,
            "its packed copy is signed, so a push needs --sign-key"
        );
    }
    let mut stored_packs = reusable_packs(client, (target.manifest, &platform), objects, item, options)?;
    let items = std::slice::from_ref(item);
    let mut planned = plan(objects, items, &stored_packs, 1)?;
    if planned.len() > MOST_BLOBS / 2 {
        planned = plan(objects, items, &stored_packs, OPEN_PACKS_OF_LARGE_IMAGES)?;
    }
    let bar = progress::bar("uploading", Some(planned.iter().map(|pack| pack.size).sum()));
    let packs = parallel::try_map(&planned, UPLOADS_AT_ONCE, |plan| {
        // The same plan gives the same pack, so a push that is repeated finds those that it has uploaded.
        let (mut pack, mut stored) = build(objects, plan)?;
        if options.repair {
            let padding = pad_past_damage(client, &mut stored)?;
            pack.chunks.last_mut().expect("no pack is empty").0 += padding;
            pack.name = Sha256Digest::of(&stored);
        }
        let is_uploaded = client.put_blob(pack.name, &stored.into())?;
        bar.inc(pack.size);
        Ok((pack, is_uploaded))
    })?;
    let uploaded: Vec<_> =
        packs.iter().filter(|(_, is_uploaded)| *is_uploaded).map(|(pack, _)| pack.stored_size()).collect();
    packs.into_iter().for_each(|(pack, _)| stored_packs.add(pack));

    let map = stored_packs.map_of(item);
    let mut stored = layout::encode(&map)?;
    pad_past_damage(client, &mut stored)?;
    let mut blobs = vec![client.put_document(MAP_TYPE, stored)?];
    let mut seen = HashSet::new();
    let packs = map.into_packs().into_iter().filter(|pack| seen.insert(pack.name));
    blobs.extend(packs.map(|pack| Descriptor::new(PACK_TYPE, pack.name, pack.stored_size())));
    if blobs.len() > MOST_BLOBS {
        tracing::warn!("the copy has {} blobs, and some registries take no more than {MOST_BLOBS}", blobs.len());
    }
    let reused_packs = seen.len().saturating_sub(uploaded.len());
    let description = Description {
        version: VERSION,
        manifest: target.manifest,
        config: target.config,
        platform,
        layers: target.layers.iter().map(|&(diff_id, stream)| PackedLayer { diff_id, stream }).collect(),
        stream: item.stream,
        map: blobs[0].digest,
        summary: item.summary.clone(),
    };
    Ok(CopyReport {
        digest: publish(target, &description, blobs, options)?,
        tag,
        uploaded_packs: uploaded.len(),
        uploaded_bytes: uploaded.iter().sum(),
        reused_packs,
        has_recorded_start: !item.records.is_empty(),
    })
}

/// A registry never overwrites a blob. So if it has these zstd frames damaged, an empty frame is added, which gives
/// them another digest. Returns how many bytes were added.
fn pad_past_damage(client: &RegistryClient, stored: &mut Vec<u8>) -> Result<u64> {
    let length = stored.len();
    for _ in 0..MOST_PADDINGS {
        let blob = Descriptor::of("", stored);
        let read = || Ok::<_, Error>(std::io::copy(&mut client.blob(&blob)?, &mut std::io::sink())?);
        if !client.has_blob(blob.digest)? || read().is_ok() {
            return Ok((stored.len() - length) as u64);
        }
        stored.extend_from_slice(EMPTY_SKIPPABLE_FRAME);
    }
    bail!(Io, "the registry does not give back what is uploaded")
}

/// Returns the digest of the copy's manifest. One that says just what ours would stays, and keeps its signatures.
fn publish(
    target: &CopyTarget,
    description: &Description,
    blobs: Vec<Descriptor>,
    options: &PushOptions,
) -> Result<Sha256Digest> {
    let (client, json) = (target.client, serde_json::to_vec(description)?);
    let sign = |digest| options.sign_key.as_ref().map_or(Ok(()), |key| client.sign(&target.repository, digest, key));
    let manifest = CopyManifest::new(&json, blobs);
    let listed = |manifest: &CopyManifest| -> Vec<_> {
        manifest.layers.iter().chain([&manifest.config.descriptor]).map(|blob| (blob.digest, blob.size)).collect()
    };
    let earlier = match PackedCopy::find(client, target.manifest) {
        Err(error) if error.kind() == ErrorKind::Io => return Err(error),
        found => found.ok().flatten(),
    };
    if let Some(earlier) = earlier.as_ref().filter(|earlier| listed(&earlier.manifest) == listed(&manifest)) {
        return sign(earlier.digest).map(|()| earlier.digest);
    }
    if let Some(PackedCopy { digest, .. }) = earlier.as_ref().filter(|_| !target.force) {
        let is_anothers =
            !client.signature_manifests(*digest)?.is_empty() && !client.is_signed_by(*digest, &options.keys)?;
        ensure!(
            !is_anothers,
            Refused,
            "another key has signed the copy that is there; replace it with --force, or name that key with --key"
        );
    }
    client.put_document(DESCRIPTION_TYPE, json)?;
    let manifest = serde_json::to_vec(&manifest)?;
    let digest = Sha256Digest::of(&manifest);
    sign(digest)?;
    client.put_manifest(&tag_of(target.manifest), &manifest)?;
    // A registry's gc keeps a manifest that has lost its tag, and with it every pack that it lists.
    if let Some(earlier) = earlier.filter(|earlier| earlier.digest != digest)
        && let Err(error) = delete(client, earlier.digest)
    {
        tracing::info!("the earlier copy has lost its tag, and stays: {error}");
    }
    Ok(digest)
}

/// Deletes a copy's manifest and its signatures.
fn delete(client: &RegistryClient, copy: Sha256Digest) -> Result<()> {
    let signatures = client.signature_manifests(copy)?;
    [copy].into_iter().chain(signatures).try_for_each(|manifest| client.delete_manifest(manifest))
}

/// Deletes the copies whose image is gone, and returns their tags.
pub(crate) fn prune(client: &RegistryClient) -> Result<Vec<String>> {
    let images: Vec<_> = client.tags()?.iter().filter_map(|tag| image_of(tag)).collect();
    let deleted = parallel::try_map(&images, REQUESTS_AT_ONCE, |&image| {
        if client.digest_of(&image.to_string())?.is_some() {
            return Ok(None);
        }
        // Deleting goes by digest, and so would take every tag of whatever else someone has put here.
        match PackedCopy::find(client, image) {
            Ok(Some(copy)) => delete(client, copy.digest).map(|()| Some(tag_of(image))),
            Err(error) if error.kind() == ErrorKind::Io => Err(error),
            _ => Ok(None),
        }
    })?;
    Ok(deleted.into_iter().flatten().collect())
}
