//! Checks and describes Wasm binaries.

use crate::error::{Result, ensure};
use crate::formats::{delta, wasm};
use crate::source::Item;
use crate::source::kinds::wasm::recipe;
use crate::upkeep::details::ItemDetails;

pub(super) fn check(item: &Item) -> Result<()> {
    let found = wasm::digest(&item.original()?)?;
    let recorded = recipe(&item.open()?)?.map(|recipe| recipe.header.digest);
    let named = super::stream_name(item).and_then(|name| name.strip_prefix(delta::STREAM_PREFIX)?.parse().ok());
    for (origin, expected) in [("recipe", recorded), ("name", named)] {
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
