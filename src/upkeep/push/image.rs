//! Uploads an image as an ordinary one, which any engine can pull.

use std::collections::HashMap;
use std::io::{self, BufWriter};

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result};
use crate::formats::oci::{self, CheckedReader, Descriptor, Manifest, ManifestClaim};
use crate::registry::RegistryClient;
use crate::report::progress;
use crate::source::Item;
use crate::source::kinds::image::Image;
use crate::sys::parallel;
use crate::upkeep::export::with_layers;

const LAYERS_AT_ONCE: usize = 3;

/// Uploads the image under its digest, with no tag yet. Returns its manifest.
pub(super) fn upload(client: &RegistryClient, item: &Item, image: &Image) -> Result<Vec<u8>> {
    let (listed, layers) = (serde_json::from_slice::<Manifest>(&image.manifest)?.layers, item.layers()?);
    let mut distinct: Vec<_> =
        image.layers.iter().map(|(diff_id, _)| *diff_id).zip(listed.iter().zip(&layers)).collect();
    distinct.sort_by_key(|(diff_id, _)| *diff_id);
    distinct.dedup_by_key(|(diff_id, _)| *diff_id);
    let blobs = parallel::try_map(&distinct, LAYERS_AT_ONCE, |&(diff_id, (blob, layer))| {
        // The blob that the image came with serves, if it was seen to hold the layer and the registry has it.
        let is_there =
            image.is_checked(ManifestClaim::Blob { blob: blob.digest, diff_id }) && client.has_blob(blob.digest)?;
        let blob = if is_there { Ok(blob.clone()) } else { upload_layer(client, layer, diff_id) };
        Ok((diff_id, blob.with_context(|| format!("layer {diff_id}"))?))
    })?;
    let blobs: HashMap<_, _> = blobs.into_iter().collect();
    let manifest =
        with_layers(&image.manifest, &Vec::from_iter(image.layers.iter().map(|(diff_id, _)| blobs[diff_id].clone())))?;
    client.put_document(oci::CONFIG_TYPE, image.config.clone())?;
    client.put_manifest(&Sha256Digest::of(&manifest).to_string(), &manifest)?;
    Ok(manifest)
}

/// The same layer always gives the same blob, so one that an earlier push has uploaded is found again.
fn upload_layer(client: &RegistryClient, layer: &Item, diff_id: Sha256Digest) -> Result<Descriptor> {
    let (tar, name) = (layer.original()?, &diff_id.hex()[..12]);
    // A layer can be far larger than the room in /tmp.
    let beside = layer.repository().and_then(|repository| tempfile::tempfile_in(repository.path()).ok());
    let scratch = beside.map_or_else(tempfile::tempfile, Ok).context("cannot make a scratch file")?;
    let mut encoder = GzEncoder::new(BufWriter::new(scratch), Compression::default());
    let bar = progress::bar(format!("compressing {name}"), Some(tar.size()));
    io::copy(&mut bar.wrap_read(CheckedReader::new(tar.reader(), diff_id, tar.size())), &mut encoder)?;
    let blob = Content::scratch(encoder.finish()?.into_inner().map_err(io::IntoInnerError::into_error)?)?;
    drop(bar);

    let digest = blob.sha256()?;
    if !client.has_blob(digest)? {
        client.upload(digest, &blob, &progress::bar(format!("uploading {name}"), Some(blob.size())))?;
    }
    Ok(Descriptor::new(&format!("{}+gzip", oci::LAYER_TYPE), digest, blob.size()))
}
