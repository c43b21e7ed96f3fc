//! Checks and describes images.

use crate::digest::Sha256Digest;
use crate::error::{Result, ensure};
use crate::formats::oci;
use crate::source::Item;
use crate::source::kinds::image::Image;
use crate::upkeep::details::ItemDetails;

pub(super) fn check(item: &Item) -> Result<()> {
    let image = Image::open(&item.open()?)?;
    let declared = serde_json::from_slice::<oci::Manifest>(&image.manifest)?.config.digest;
    let found = Sha256Digest::of(&image.config);
    ensure!(found == declared, Damaged, "its config hashes to {found}, where its manifest says {declared}");
    Ok(())
}

pub(super) fn describe(item: &Item, details: &mut ItemDetails) -> Result<()> {
    let image = Image::open(&item.open()?)?;
    details.facts.insert("digest", Sha256Digest::of(&image.manifest).to_string());
    details.facts.insert("platform", image.platform.to_string());
    let manifest: serde_json::Value = serde_json::from_slice(&image.manifest)?;
    if let Some(digest) = manifest["annotations"][oci::SOURCE_DIGEST].as_str() {
        details.facts.insert("source_digest", digest.to_owned());
    }
    let path = |(diff_id, _): &_| format!("layers/{}", oci::layer_name(diff_id));
    details.layers = Some(image.layers.iter().map(path).collect());
    Ok(())
}
