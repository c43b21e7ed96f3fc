//! The directory that an item of each kind is shown as: one file for a kind, and [`of`] to reach it.

mod image;
#[cfg(feature = "miden")]
mod package;
mod tar;
pub(super) mod wasm;

use std::path::Path;
use std::sync::Arc;

pub(crate) use tar::check_index;

use super::layers::Layers;
use super::metadata::Metadata;
use super::tree::{Root, SharedLayer, Tree};
use crate::error::{Result, error};
use crate::formats::Kind;
use crate::source::{Item, ItemTable, SourceOptions, Summary};
use crate::store::repository::Repository;
use crate::text::escape::escaped;

pub(super) trait Directory: Sync {
    fn tree(&self, item: &Arc<Item>, summary: &Summary, layers: &Layers) -> Result<Tree>;

    /// Returns the item's tree as all that show the same bytes share it, if they do.
    fn shared(&self, _item: &Item, _layers: &Layers) -> Option<Arc<SharedLayer>> {
        None
    }

    /// Returns how to learn the attributes of the tree's root without building it.
    fn root(&self, _item: &Arc<Item>, summary: &Summary) -> Root {
        Root::Known(Metadata::directory(summary.mtime))
    }
}

struct NoDirectory;

impl Directory for NoDirectory {
    fn tree(&self, _: &Arc<Item>, _: &Summary, _: &Layers) -> Result<Tree> {
        Err(error!(Unsupported, "this mpkgfs cannot show it as a directory"))
    }
}

pub(super) fn of(kind: Kind) -> &'static dyn Directory {
    match kind {
        Kind::Tar => &tar::Tars,
        Kind::Wasm => &wasm::Binaries,
        Kind::Image => &image::Images,
        #[cfg(feature = "miden")]
        Kind::Package => &package::Packages,
        _ => &NoDirectory,
    }
}

/// Keeps on disk the trees of the large tars that these refs lead to, an image's layers among them.
/// A tree that is not kept is only slower to open, so nothing here is an error.
pub(crate) fn keep_indexes(repository: &Path, refs: &[Vec<u8>]) {
    let Ok(item_table) = Repository::open(repository)
        .map(|opened| ItemTable::of_repository(Arc::new(opened), &SourceOptions::default()))
    else {
        return;
    };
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
    let summary = item.summary()?;
    of(summary.kind).tree(item, &summary, &Layers::default()).map(drop)
}
