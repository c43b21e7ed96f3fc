//! The directory that an item of each kind is shown as: one file for a kind, and [`of`] to reach it.

mod image;
#[cfg(feature = "miden")]
mod package;
mod tar;
pub(super) mod wasm;

use std::sync::Arc;

use super::layers::Layers;
use super::metadata::Metadata;
use super::tree::{Root, SharedLayer, Tree};
use crate::error::{Result, error};
use crate::formats::Kind;
use crate::source::{Item, Summary};

pub(super) trait Directory: Sync {
    fn tree(&self, item: &Arc<Item>, summary: &Summary, layers: &Layers) -> Result<Tree>;

    /// Its tree as all that show the same bytes share it, if they do.
    fn shared(&self, _item: &Item, _layers: &Layers) -> Option<Arc<SharedLayer>> {
        None
    }

    /// How to learn the attributes of the tree's root without building it.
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

/// Fails if the item cannot be shown as a directory.
pub(crate) fn check_directory(item: &Arc<Item>) -> Result<()> {
    let summary = item.summary()?;
    of(summary.kind).tree(item, &summary, &Layers::default()).map(drop)
}
