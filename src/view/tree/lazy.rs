//! A tree that is built at first use, and again after it was evicted.

use std::sync::Arc;

use super::Tree;
use super::shared::SharedLayer;
use crate::error::{Error, Result};
use crate::memory::Cached;
use crate::view::metadata::Metadata;

/// Builds the tree that a tar's first entry alone would make.
type Preview = Box<dyn Fn() -> Option<Arc<Tree>> + Send + Sync>;

/// Says how to learn the attributes of a tree's root.
pub(in crate::view) enum Root {
    Known(Metadata),
    /// A tar decides them. A preview is a cheap guess, for a tree that is costly to build.
    InTree(Option<Preview>),
    /// The item is a tar, and these stand for what it says of its root.
    Overridden(Metadata),
    /// The item cannot be read, and this stands in for it.
    Broken(Metadata),
    /// The item is a file whose size cannot be known, for this reason.
    Unknown(Error),
}

pub(in crate::view) struct LazyTree {
    pub(in crate::view) root: Root,
    /// A file at the top, and its name, which can be read without building the tree.
    pub(in crate::view) shortcut: Option<(&'static [u8], Arc<Self>)>,
    owner: TreeOwner,
}

enum TreeOwner {
    Own { cell: Cached<Tree>, build: Box<dyn Fn() -> Result<Tree> + Send + Sync> },
    Shared(Arc<SharedLayer>),
}

impl LazyTree {
    pub(in crate::view) fn new(root: Root, build: impl Fn() -> Result<Tree> + Send + Sync + 'static) -> Self {
        Self::in_cell(root, Cached::default(), build)
    }

    /// `cell` may have the tree already.
    pub(in crate::view) fn in_cell(
        root: Root,
        cell: Cached<Tree>,
        build: impl Fn() -> Result<Tree> + Send + Sync + 'static,
    ) -> Self {
        Self { root, shortcut: None, owner: TreeOwner::Own { cell, build: Box::new(build) } }
    }

    pub(in crate::view) fn of_layer(root: Root, layer: Arc<SharedLayer>) -> Self {
        Self { root, shortcut: None, owner: TreeOwner::Shared(layer) }
    }

    pub(in crate::view) fn layer(&self) -> Option<&Arc<SharedLayer>> {
        match &self.owner {
            TreeOwner::Own { .. } => None,
            TreeOwner::Shared(layer) => Some(layer),
        }
    }

    pub(in crate::view) fn get(&self) -> Result<Arc<Tree>> {
        match &self.owner {
            TreeOwner::Own { cell, build } => cell.get_or_build(build),
            TreeOwner::Shared(layer) => layer.tree(),
        }
    }

    pub(in crate::view) fn loaded(&self) -> Option<Arc<Tree>> {
        match &self.owner {
            TreeOwner::Own { cell, .. } => cell.get(),
            TreeOwner::Shared(layer) => layer.loaded(),
        }
    }

    /// A shared tree goes with its last user, or when memory is short.
    pub(in crate::view) fn unload(&self) {
        if let TreeOwner::Own { cell, .. } = &self.owner {
            cell.clear();
        }
    }
}
