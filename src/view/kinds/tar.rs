//! `layers/NAME/`: a tar's entries.

use std::sync::{Arc, OnceLock};

use super::Directory;
use crate::error::Result;
use crate::formats::splitstream::Sizes;
use crate::source::kinds::tar;
use crate::source::{Item, Summary};
use crate::view::layers::Layers;
use crate::view::record;
use crate::view::tree::{Root, SharedLayer, Tree};
use crate::view::unpack::{self, Style, Unpacker};

/// A tar up to this size is indexed to answer a `stat` of its root.
const QUICK_TAR_BYTES: u64 = 4 << 20;

pub(super) struct Tars;

impl Directory for Tars {
    fn tree(&self, item: &Arc<Item>, _: &Summary, _: &Layers) -> Result<Tree> {
        index(item)
    }

    fn shared(&self, item: &Item, layers: &Layers) -> Option<Arc<SharedLayer>> {
        layers.of(item, index)
    }

    fn root(&self, item: &Arc<Item>, summary: &Summary) -> Root {
        if summary.size <= QUICK_TAR_BYTES {
            return Root::InTree(None);
        }
        let (item, guess) = (item.clone(), OnceLock::new());
        Root::InTree(Some(Box::new(move || guess.get_or_init(|| preview(&item).ok().map(Arc::new)).clone())))
    }
}

fn index(item: &Item) -> Result<Tree> {
    record::note_item(item);
    let opened = item.open()?;
    Sizes::try_both(|sizes| {
        let mut unpacker = Unpacker::new(style(item), &item.name)?;
        unpacker.add_layer(|visit| tar::scan(&opened, sizes, visit))?;
        unpacker.finish()
    })
}

fn style(item: &Item) -> Style {
    if item.is_layer { Style::Layer } else { Style::Archive }
}

fn preview(item: &Item) -> Result<Tree> {
    unpack::preview(style(item), tar::first_entry(&item.open()?)?)
}
