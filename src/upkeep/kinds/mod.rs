//! What fsck checks and info says of each kind of item.

mod image;
#[cfg(feature = "miden")]
mod package;
mod wasm;

use std::path::Path;
use std::sync::Arc;

use super::details::ItemDetails;
use crate::error::Result;
use crate::formats::Kind;
use crate::source::{Item, ItemSnapshot};
use crate::store::repository::STREAMS;
use crate::view::{check_directory, check_index};

/// Returns the name in `streams/` that the item's ref leads to, or that stands in for a ref.
pub(super) fn stream_name(item: &Item) -> Option<String> {
    let link = item.ref_link()?;
    let target = rustix::fs::readlinkat(item.repository()?.directory(), link, Vec::new()).ok()?;
    let path = if link.parent() == Some(Path::new(STREAMS)) { link.to_str()? } else { target.to_str().ok()? };
    path.rsplit('/').next().map(str::to_owned)
}

/// Checks what the digests of the item's objects do not cover.
pub(super) fn check(kind: Kind, item: &Arc<Item>) -> Result<()> {
    match kind {
        Kind::Tar => check_directory(item).and_then(|()| check_index(item)),
        Kind::Wasm => wasm::check(item),
        Kind::Image => image::check(item),
        #[cfg(feature = "miden")]
        Kind::Package => package::check(item),
        _ => Ok(()),
    }
}

pub(super) fn describe(item: &Item, _snapshot: &ItemSnapshot, details: &mut ItemDetails) -> Result<()> {
    match item.summary()?.kind {
        Kind::Wasm => wasm::describe(item, details),
        Kind::Image => image::describe(item, details),
        #[cfg(feature = "miden")]
        Kind::Package => package::describe(item, _snapshot, details),
        _ => Ok(()),
    }
}
