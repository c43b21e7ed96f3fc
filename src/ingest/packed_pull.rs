//! Takes an image's layers from its packed copy, where that fetches less than their blobs would.
//!
//! This needs no trust. A rebuilt tar passes through the ordinary import, and counts only if it has the diff id.

use std::collections::HashSet;

use super::image::writer::ImageWriter;
use super::report::Savings;
use super::streams::Streams;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result};
use crate::formats::oci::choose::ChosenManifest;
use crate::formats::oci::{Config, Descriptor};
use crate::formats::splitstream::ContentType;
use crate::registry::FoundImage;
use crate::remote::packed_copy::download::CopyDownload;

/// Stores what layers it can, and leaves the others to `writer`. Whatever goes wrong costs a warning.
pub(super) fn store_layers(
    found: &FoundImage,
    chosen: &ChosenManifest,
    config: &[u8],
    writer: &ImageWriter,
    streams: &Streams,
) -> Option<Savings> {
    let (config, mut seen) = (Config::parse(config).ok()?, HashSet::new());
    let layers = chosen.manifest.layers.iter().zip(config.diff_ids());
    let missing: Vec<_> = layers
        .filter(|(blob, diff_id)| seen.insert(blob.digest) && !streams.has_name(ContentType::LAYER, diff_id))
        .collect();
    let all_blobs = missing.iter().map(|(blob, _)| blob.size).fold(0, u64::saturating_add);
    if missing.is_empty() {
        return None;
    }
    let warn = |error| tracing::warn!("{}: its packed copy is not used: {error}", found.name);
    let open = || {
        let (local, scratch) =
            (streams.transaction.repository().objects(false, None), streams.transaction.scratch_folder());
        CopyDownload::open(&found.client, Sha256Digest::of(&chosen.json), all_blobs, local, scratch)
    };
    let copy = open().map_err(warn).ok()??;
    let mut spared = 0u64;
    for (blob, diff_id) in missing {
        match store_layer(&copy, blob, diff_id, writer).with_context(|| format!("layer {diff_id}")) {
            Ok(true) => spared = spared.saturating_add(blob.size),
            Ok(false) => tracing::debug!("layer {diff_id}: its blob is smaller than what the packed copy would fetch"),
            Err(error) => {
                warn(error);
                break;
            }
        }
    }
    let from_copy = copy.fetched_bytes();
    drop(copy);
    // The commit would write it to disk. What stays goes with the transaction.
    let _ = std::fs::remove_dir_all(streams.transaction.scratch_folder());
    let fetched_bytes = from_copy.saturating_add(all_blobs - spared);
    (spared > 0).then_some(Savings { fetched_bytes, saved_bytes: spared.saturating_sub(from_copy) })
}

/// Returns false if the blob is the cheaper way.
fn store_layer(copy: &CopyDownload, blob: &Descriptor, diff_id: &Sha256Digest, writer: &ImageWriter) -> Result<bool> {
    let Some(tar) = copy.layer(diff_id, blob.size)? else { return Ok(false) };
    writer.store_rebuilt(blob, diff_id, &tar)?;
    Ok(true)
}
