//! Makes the node of an item, as the file that was imported or as a directory, and remembers what was built for it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::kinds;
use super::layers::Layers;
use super::listing::Listings;
use super::metadata::Metadata;
use super::node::Node;
use super::tree::{Builder, LazyTree, Root, SharedLayer, Tree};
pub(super) use super::volume_spec::Form;
use super::volume_spec::VolumeKind;
use crate::error::{Result, error};
use crate::formats::{Kind, tar_split};
use crate::memory::Cached;
use crate::source::{Item, ItemGuard, ItemSnapshot, ItemTable, Summary};

/// The trees of one item, kept so that every lookup of it finds what an earlier one has built.
#[derive(Default)]
struct ItemTrees {
    file: Cached<Tree>,
    directory: Cached<Tree>,
    tar_split: Cached<Tree>,
    layer: OnceLock<Option<Arc<SharedLayer>>>,
}

/// The key is the item's address in memory, which the entry keeps from being used again.
type TreesByItem = HashMap<usize, (Arc<Item>, Arc<ItemTrees>)>;

/// A snapshot of the items, with what has been built for it.
pub(super) struct SnapshotView {
    pub(super) snapshot: Arc<ItemSnapshot>,
    trees: Mutex<TreesByItem>,
    pub(super) listings: Listings,
}

impl SnapshotView {
    /// Keeps the trees that `earlier` has for the items that have not changed.
    fn new(snapshot: Arc<ItemSnapshot>, earlier: Option<&Self>) -> Self {
        let mut trees = earlier.map(|earlier| std::mem::take(&mut *earlier.trees.lock())).unwrap_or_default();
        trees.retain(|_, (item, _)| snapshot.all.get(&item.name).is_some_and(|now| Arc::ptr_eq(now, item)));
        Self { snapshot, trees: Mutex::new(trees), listings: Listings::default() }
    }

    fn trees_of(&self, item: &Arc<Item>) -> Arc<ItemTrees> {
        self.trees.lock().entry(Arc::as_ptr(item).addr()).or_insert_with(|| (item.clone(), Arc::default())).1.clone()
    }
}

pub(super) struct ItemNodes {
    pub(super) item_table: Arc<ItemTable>,
    layers: Arc<Layers>,
    current: Mutex<Option<Arc<SnapshotView>>>,
}

impl ItemNodes {
    pub(super) fn new(item_table: Arc<ItemTable>) -> Self {
        Self { item_table, layers: Arc::default(), current: Mutex::default() }
    }

    /// Returns the view of the item table's present snapshot. The first call reads the names.
    pub(super) fn view(&self) -> Result<Arc<SnapshotView>> {
        // The snapshot is taken under the lock, so that an earlier one never replaces a later one.
        let mut current = self.current.lock();
        let snapshot = self.item_table.snapshot()?;
        if let Some(view) = current.as_ref().filter(|view| Arc::ptr_eq(&view.snapshot, &snapshot)) {
            return Ok(view.clone());
        }
        let view = Arc::new(SnapshotView::new(snapshot, current.as_deref()));
        Ok(current.insert(view).clone())
    }

    /// Frees what was built for items that have gone.
    pub(super) fn drop_stale(&self) -> Result<()> {
        let is_in_use = self.current.lock().is_some();
        if is_in_use { self.view().map(drop) } else { Ok(()) }
    }

    /// Returns the node at `path` for an item of `view`, or `None` if the source no longer has the item.
    pub(super) fn node(&self, view: &SnapshotView, path: Vec<u8>, item: &Arc<Item>, form: Form) -> Option<Node> {
        let guard = item.guard()?;
        let summary = view.snapshot.summary(item);
        let tree = summary.map(|summary| tree(&view.trees_of(item), &self.layers, item.clone(), form, summary));
        Some(node(path, item.clone(), form, tree, guard))
    }

    /// Returns the node of an item that was opened by its address, and so is in no snapshot.
    pub(super) fn unlisted_node(
        &self,
        path: Vec<u8>,
        (item, guard): (Arc<Item>, ItemGuard),
        form: Form,
        summary: Result<Arc<Summary>>,
    ) -> Node {
        let tree = summary.map(|summary| tree(&ItemTrees::default(), &self.layers, item.clone(), form, summary));
        node(path, item, form, tree, guard)
    }

    /// Returns the volume that a stored tar's shared files belong to.
    pub(super) fn layer_files(&self, item: &Item) -> Result<Node> {
        let layer = kinds::tar::shared(item, &self.layers);
        layer.map(Node::of_layer_files).ok_or_else(|| error!(Damaged, "it is not a stored tar"))
    }
}

/// `tree` is an error if the item's header cannot be read, and then the node only stands in for it.
fn node(path: Vec<u8>, item: Arc<Item>, form: Form, tree: Result<LazyTree>, guard: ItemGuard) -> Node {
    // A stand-in is another directory than the healed item.
    let version = [&item.version()[..], &[tree.is_ok().into()]].concat();
    let fault = tree.as_ref().err().map(ToString::to_string);
    let tree = tree.unwrap_or_else(|error| {
        let root = match form {
            Form::Directory | Form::Diff => Root::Broken(Metadata::directory(0)),
            // With any size, some read would end there without an error.
            Form::File | Form::TarSplit => Root::Unknown(error.clone()),
        };
        LazyTree::new(root, move || Err(error.clone()))
    });
    Node::of_tree(path, &version, tree, guard, move || {
        Ok(VolumeKind::Item { address: item.address(), form, fault: fault.clone() })
    })
}

fn tree(built: &ItemTrees, layers: &Arc<Layers>, item: Arc<Item>, form: Form, summary: Arc<Summary>) -> LazyTree {
    match form {
        Form::File => {
            let permissions = if summary.program { 0o755 } else { 0o644 };
            let root = Root::Known(Metadata::file(summary.size, permissions, summary.mtime));
            LazyTree::in_cell(root, built.file.clone(), move || {
                item.note_use();
                Builder::single_file(item.original()?)
            })
        }
        Form::TarSplit => {
            let root = Root::Known(Metadata::file(tar_split::size_for(summary.size), 0o644, summary.mtime));
            LazyTree::in_cell(root, built.tar_split.clone(), move || {
                Builder::single_file(tar_split::of(item.original()?))
            })
        }
        Form::Directory | Form::Diff => {
            let (plain, is_tar) = (Metadata::directory(summary.mtime), summary.kind == Kind::Tar);
            let root = match form {
                Form::Diff => Root::Overridden(Metadata { permissions: 0o555, uid: 0, gid: 0, ..plain }),
                _ if is_tar => kinds::tar::root(&item, &summary),
                _ => Root::Known(plain),
            };
            let layers = layers.clone();
            let shortcut = (summary.kind == Kind::Wasm).then(|| kinds::wasm::digest_file(item.clone(), summary.mtime));
            let mut tree =
                match built.layer.get_or_init(|| if is_tar { kinds::tar::shared(&item, &layers) } else { None }) {
                    Some(layer) => LazyTree::of_layer(root, layer.clone()),
                    None => LazyTree::in_cell(root, built.directory.clone(), move || {
                        item.note_use();
                        kinds::tree(&item, &summary, &layers)
                    }),
                };
            tree.shortcut = shortcut.flatten();
            tree
        }
    }
}
