//! Checks and describes Wasm binaries.

use std::sync::Arc;

use super::Auditor;
use crate::error::Result;
use crate::formats::wasm;
use crate::source::{Item, Snapshot};
use crate::upkeep::details::Details;

pub(super) struct Binaries;

impl Auditor for Binaries {
    fn check(&self, item: &Arc<Item>) -> Result<()> {
        wasm::digest(&item.original()?).map(drop)
    }

    fn describe(&self, item: &Item, _: &Snapshot, details: &mut Details) -> Result<()> {
        details.facts.insert("digest", wasm::digest(&item.stored_form()?)?.to_string());
        Ok(())
    }
}
