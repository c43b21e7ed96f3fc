//! `layers/NAME/`: a tar's entries.

use std::sync::{Arc, OnceLock};

use crate::error::{Result, error};
use crate::formats::splitstream::Sizes;
use crate::limits;
use crate::source::kinds::tar;
use crate::source::{Item, Summary};
use crate::view::index_file::IndexFile;
use crate::view::layers::Layers;
use crate::view::tree::{Root, SharedLayer, Tree};
use crate::view::unpack::{self, UnpackStyle, Unpacker};

/// A tar up to this size is indexed to answer a `stat` of its root.
const QUICK_TAR_BYTES: u64 = 4 << 20;

/// Returns the tar's tree as all that show the same bytes share it, unless it is a loose file.
pub(in crate::view) fn shared(item: &Item, layers: &Layers) -> Option<Arc<SharedLayer>> {
    layers.of(item, load_or_index)
}

/// Returns how to learn the attributes of the tree's root without building it.
pub(in crate::view) fn root(item: &Arc<Item>, summary: &Summary) -> Root {
    if summary.size <= QUICK_TAR_BYTES {
        return Root::InTree(None);
    }
    let (item, guess) = (item.clone(), OnceLock::new());
    Root::InTree(Some(Box::new(move || guess.get_or_init(|| preview(&item).ok().map(Arc::new)).clone())))
}

fn load_or_index(item: &Item) -> Result<Tree> {
    item.note_use();
    IndexFile::of(item).and_then(|file| file.load()).map_or_else(|| tree(item), Ok)
}

/// Keeps the tree of a stored tar on disk, if that will spare mounts some time.
pub(in crate::view) fn keep_index(item: &Item) -> Result<()> {
    IndexFile::of(item).map_or(Ok(()), |file| file.keep(tree_to_keep(item)?))
}

/// What the snapshotter needs to know of a layer's tree.
#[cfg(feature = "snapshotter")]
pub(crate) struct LayerTraits {
    /// The tree has every entry of the tar, and is the same on every machine.
    pub(crate) is_whole: bool,
    /// A node has an extended attribute, as ACLs and opaque directories do.
    pub(crate) has_xattrs: bool,
}

/// Loads or builds a layer's tree. With `keep_index`, one that was built is kept on disk for the mounts.
#[cfg(feature = "snapshotter")]
pub(crate) fn inspect_layer(item: &Item, keep_index: bool) -> Result<LayerTraits> {
    let file = IndexFile::of(item);
    // Only a whole tree has an index.
    if let Some(tree) = file.as_ref().and_then(IndexFile::load) {
        return Ok(LayerTraits { is_whole: true, has_xattrs: tree.has_xattrs() });
    }
    let opened = item.open()?;
    Sizes::try_both(|sizes| {
        let (mut unpacker, mut entries) = (Unpacker::silent(UnpackStyle::Layer)?, 0);
        unpacker.add_layer(|visit| {
            tar::scan(&opened, sizes, &mut |entry| {
                entries += 1;
                visit(entry)
            })
        })?;
        let (is_whole, tree) = (unpacker.is_cacheable(), unpacker.finish()?);
        let traits = LayerTraits { is_whole, has_xattrs: tree.has_xattrs() };
        let fits_index = is_whole && sizes == Sizes::FromHeaders && entries <= limits::INDEX_FILE_ENTRIES;
        if let Some(file) = file.as_ref().filter(|_| keep_index && fits_index) {
            file.keep(Some(tree))?;
        }
        Ok(traits)
    })
}

/// Fails if a mount would take another tree from disk than the tar gives.
pub(crate) fn check_index(item: &Item) -> Result<()> {
    IndexFile::of(item).map_or(Ok(()), |file| file.check(|| tree_to_keep(item)))
}

fn tree_to_keep(item: &Item) -> Result<Option<Tree>> {
    let (mut unpacker, mut room) = (Unpacker::silent(style(item))?, limits::INDEX_FILE_ENTRIES);
    let scanned = unpacker.add_layer(|visit| {
        tar::scan(&item.open()?, Sizes::FromHeaders, &mut |entry| {
            room = room.checked_sub(1).ok_or_else(|| error!(TooLarge, "it has too many entries"))?;
            visit(entry)
        })
    });
    // A mount says what is wrong or left out while it builds the tree, so it has to build such a one.
    (scanned.is_ok() && unpacker.is_cacheable()).then(|| unpacker.finish()).transpose()
}

pub(super) fn tree(item: &Item) -> Result<Tree> {
    let opened = item.open()?;
    Sizes::try_both(|sizes| {
        let mut unpacker = Unpacker::new(style(item), &item.name)?;
        unpacker.add_layer(|visit| tar::scan(&opened, sizes, visit))?;
        unpacker.finish()
    })
}

fn style(item: &Item) -> UnpackStyle {
    if item.is_layer { UnpackStyle::Layer } else { UnpackStyle::Archive }
}

fn preview(item: &Item) -> Result<Tree> {
    unpack::preview(style(item), tar::first_entry(&item.open()?)?)
}
