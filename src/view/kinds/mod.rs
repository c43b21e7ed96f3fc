//! The directory that an item of each kind is shown as: one file for a kind, and [`tree`] to reach it.

mod image;
#[cfg(feature = "miden")]
mod package;
pub(super) mod tar;
pub(super) mod wasm;

use std::path::Path;
use std::sync::Arc;

pub(crate) use tar::check_index;

use super::layers::Layers;
use super::tree::Tree;
use crate::error::{Result, error};
use crate::formats::Kind;
use crate::source::{Item, ItemTable, SourceOptions, Summary};
use crate::store::repository::Repository;
use crate::text::escape::escaped;

pub(super) fn tree(item: &Item, summary: &Summary, layers: &Layers) -> Result<Tree> {
    match summary.kind {
        Kind::Tar => tar::tree(item),
        Kind::Wasm => wasm::tree(item, summary),
        Kind::Image => image::tree(item, summary, layers),
        #[cfg(feature = "miden")]
        Kind::Package => package::tree(item, summary),
        _ => Err(error!(Unsupported, "this mpkgfs cannot show it as a directory")),
    }
}

/// Keeps on disk the trees of the large tars that these refs lead to, an image's layers among them.
/// A tree that is not kept is only slower to open, so nothing here is an error.
pub(crate) fn keep_indexes(repository: &Path, refs: &[Vec<u8>]) {
    let Ok(repository) = Repository::open(repository) else { return };
    let item_table = ItemTable::of_repository(Arc::new(repository), &SourceOptions::default());
    for item in refs.iter().filter_map(|name| item_table.stores.item_of_ref(name).ok()) {
        let tars = match item.summary().map(|summary| summary.kind) {
            Ok(Kind::Tar) => vec![item],
            Ok(Kind::Image) => item.layers().unwrap_or_default(),
            _ => continue,
        };
        for tar in tars {
            if let Err(error) = tar::keep_index(&tar) {
                tracing::debug!("{}: its index is not kept: {error}", escaped(&tar.name));
            }
        }
    }
}

/// Fails if the item cannot be shown as a directory.
pub(crate) fn check_directory(item: &Arc<Item>) -> Result<()> {
    tree(item, &*item.summary()?, &Layers::default()).map(drop)
}
