//! An item as a node: as the file that was imported, or as a directory.

use std::sync::Arc;

use super::kinds;
use super::metadata::Metadata;
use super::node::Node;
use super::tree::{Builder, LazyTree, Root, Tree};
use crate::cached::Cached;
use crate::error::Result;
use crate::source::{Catalog, Item, Snapshot, Summary};

#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Form {
    File,
    Directory,
    /// A layer as podman keeps it, whose root is the same whatever the tar says.
    Diff,
}

/// Attached to an item, so that every lookup of it finds what an earlier one has built.
#[derive(Default)]
struct Built {
    file: Cached<Tree>,
    directory: Cached<Tree>,
}

/// The item at `path`. `None` if the snapshot has it and the source no longer does.
pub(super) fn node(_: &Arc<Catalog>, snapshot: &Snapshot, path: Vec<u8>, item: &Arc<Item>, form: Form) -> Option<Node> {
    let hold = item.hold()?;
    let summary = snapshot.summary(item);
    // A stand-in is another file than the healed item, or the kernel would mix their sizes.
    let version = [&item.version()[..], &[summary.is_ok().into()]].concat();
    Some(Node::of_tree(path, &version, tree(item.clone(), form, summary), hold))
}

fn tree(item: Arc<Item>, form: Form, summary: Result<Arc<Summary>>) -> LazyTree {
    let summary = match summary {
        Ok(summary) => summary,
        Err(error) => {
            // The kernel would read an empty file without asking, and call that success.
            let stand_in = if form == Form::File { Metadata::file(1, 0o644, 0) } else { Metadata::directory(0) };
            return LazyTree::new(Root::Broken(stand_in), move || Err(error.clone()));
        }
    };
    let built = item.attachments.get::<Built>();
    match form {
        Form::File => {
            let permissions = if summary.program { 0o755 } else { 0o644 };
            LazyTree {
                root: Root::Known(Metadata::file(summary.size, permissions, summary.mtime)),
                cell: built.file.clone(),
                build: Box::new(move || Builder::single_file(item.original()?)),
            }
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
            LazyTree { root, cell: built.directory.clone(), build: Box::new(move || kind.tree(&item, &summary)) }
        }
    }
}
