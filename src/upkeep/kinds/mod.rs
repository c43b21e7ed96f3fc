//! What fsck checks and info says of each kind: one file for a kind, and [`of`] to reach it.

mod image;
#[cfg(feature = "miden")]
mod package;
mod tar;
mod wasm;

use std::sync::Arc;

use super::details::Details;
use crate::error::Result;
use crate::formats::Kind;
use crate::source::{Item, Snapshot};

pub(super) trait Auditor {
    /// Checks what the digests of its objects do not vouch for.
    fn check(&self, _item: &Arc<Item>) -> Result<()> {
        Ok(())
    }

    fn describe(&self, _item: &Item, _snapshot: &Snapshot, _details: &mut Details) -> Result<()> {
        Ok(())
    }
}

struct Unstructured;

impl Auditor for Unstructured {}

pub(super) fn of(kind: Kind) -> &'static dyn Auditor {
    match kind {
        Kind::Tar => &tar::Tars,
        Kind::Wasm => &wasm::Binaries,
        Kind::Image => &image::Images,
        #[cfg(feature = "miden")]
        Kind::Package => &package::Packages,
        _ => &Unstructured,
    }
}
