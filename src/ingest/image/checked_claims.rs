//! The claims about blobs that a repository's images have had checked.

use std::collections::HashSet;

use crate::error::Result;
use crate::formats::oci::{Manifest, ManifestClaim};
use crate::source::Item;
use crate::source::kinds::image::Image;
use crate::view::Source;

/// Returns the claims that the images make without a mark. They outlast the cache, and are all that
/// cfsctl and earlier releases leave.
pub(super) fn checked_claims(source: &Source) -> HashSet<ManifestClaim> {
    let Ok(snapshot) = source.item_table.snapshot() else { return HashSet::new() };
    snapshot.images.values().filter_map(|item| unmarked_claims(item).ok()).flatten().collect()
}

fn unmarked_claims(item: &Item) -> Result<Vec<ManifestClaim>> {
    let image = Image::open(&item.open()?)?;
    let blobs = serde_json::from_slice::<Manifest>(&image.manifest)?.layers;
    let claims =
        blobs.iter().zip(&image.layers).map(|(blob, &(diff_id, _))| ManifestClaim::Blob { blob: blob.digest, diff_id });
    Ok(claims.filter(|&claim| image.is_checked(claim)).collect())
}
