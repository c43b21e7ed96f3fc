//! Checks and describes Wasm binaries.

use crate::digest::Sha256Digest;
use crate::error::{Result, ensure};
use crate::formats::{delta, wasm};
use crate::source::Item;
use crate::source::kinds::wasm::recipe;
use crate::upkeep::details::ItemDetails;

/// The digest in the name of the stream that the item's ref leads to, if that is a recipe's name.
fn named_digest(item: &Item) -> Option<Sha256Digest> {
    let target = rustix::fs::readlinkat(item.repository()?.directory(), item.ref_link()?, Vec::new()).ok()?;
    let name = target.to_str().ok()?.rsplit('/').next()?;
    name.strip_prefix(delta::STREAM_PREFIX)?.parse().ok()
}

pub(super) fn check(item: &Item) -> Result<()> {
    let found = wasm::digest(&item.original()?)?;
    let recorded = recipe(&item.open()?)?.map(|recipe| recipe.header.digest);
    for (origin, expected) in [("recipe", recorded), ("name", named_digest(item))] {
        if let Some(expected) = expected {
            ensure!(found == expected, Damaged, "its digest is {found}, where its {origin} says {expected}");
        }
    }
    Ok(())
}

pub(super) fn describe(item: &Item, details: &mut ItemDetails) -> Result<()> {
    let Some(recipe) = recipe(&item.open()?)? else {
        details.facts.insert("digest", wasm::digest(&item.stored_form()?)?.to_string());
        return Ok(());
    };
    details.facts.insert("digest", recipe.header.digest.to_string());
    details.facts.insert("delta_depth", recipe.depth().to_string());
    Ok(())
}
