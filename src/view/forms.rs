//! An item as a node: as the file that was imported, or as a directory.

use std::sync::{Arc, OnceLock};

use super::kinds;
use super::layers::Layers;
use super::metadata::Metadata;
use super::node::Node;
use super::record;
use super::tree::{Builder, LazyTree, Root, SharedLayer, Tree};
pub(super) use super::volume_spec::Form;
use super::volume_spec::VolumeKind;
use crate::error::{Result, error};
use crate::formats::tar_split;
use crate::memory::Cached;
use crate::source::{Catalog, Item, ItemGuard, Snapshot, Summary};

/// Attached to an item, so that every lookup of it finds what an earlier one has built.
#[derive(Default)]
struct Built {
    file: Cached<Tree>,
    directory: Cached<Tree>,
    tar_split: Cached<Tree>,
    layer: OnceLock<Option<Arc<SharedLayer>>>,
}

/// The item at `path`. `None` if the snapshot has it and the source no longer does.
pub(super) fn node(
    catalog: &Arc<Catalog>,
    snapshot: &Snapshot,
    path: Vec<u8>,
    item: &Arc<Item>,
    form: Form,
) -> Option<Node> {
    let guard = item.guard()?;
    Some(guarded_node(catalog, path, item.clone(), form, snapshot.summary(item), guard))
}

pub(super) fn guarded_node(
    catalog: &Catalog,
    path: Vec<u8>,
    item: Arc<Item>,
    form: Form,
    summary: Result<Arc<Summary>>,
    guard: ItemGuard,
) -> Node {
    // A stand-in is another directory than the healed item.
    let version = [&item.version()[..], &[summary.is_ok().into()]].concat();
    let fault = summary.as_ref().err().map(ToString::to_string);
    let tree = match summary {
        Ok(summary) => tree(catalog.attachments.get(), item.clone(), form, summary),
        Err(error) => {
            let root = match form {
                Form::Directory | Form::Diff => Root::Broken(Metadata::directory(0)),
                // With any size, some read would end there without an error.
                Form::File | Form::TarSplit => Root::Unknown(error.clone()),
            };
            LazyTree::new(root, move || Err(error.clone()))
        }
    };
    Node::of_tree(path, &version, tree, guard, move || {
        Ok(VolumeKind::Item { address: item.address(), form, fault: fault.clone() })
    })
}

/// The volume that a stored tar's regular files belong to.
pub(super) fn layer_files(catalog: &Catalog, item: &Item) -> Result<Node> {
    let layer = kinds::of(crate::Kind::Tar).shared(item, &catalog.attachments.get());
    layer.map(Node::of_layer_files).ok_or_else(|| error!(Damaged, "it is not a stored tar"))
}

fn tree(layers: Arc<Layers>, item: Arc<Item>, form: Form, summary: Arc<Summary>) -> LazyTree {
    let built = item.attachments.get::<Built>();
    match form {
        Form::File => {
            let permissions = if summary.program { 0o755 } else { 0o644 };
            let root = Root::Known(Metadata::file(summary.size, permissions, summary.mtime));
            LazyTree::in_cell(root, built.file.clone(), move || {
                record::note_item(&item);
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
            let kind = kinds::of(summary.kind);
            let root = match form {
                Form::Diff => Root::Overridden(Metadata {
                    permissions: 0o555,
                    uid: 0,
                    gid: 0,
                    ..Metadata::directory(summary.mtime)
                }),
                _ => kind.root(&item, &summary),
            };
            match built.layer.get_or_init(|| kind.shared(&item, &layers)) {
                Some(layer) => LazyTree::of_layer(root, layer.clone()),
                None => LazyTree::in_cell(root, built.directory.clone(), move || {
                    record::note_item(&item);
                    kind.tree(&item, &summary, &layers)
                }),
            }
        }
    }
}
