//! A tree that is built at first use, and again after it was evicted.

use std::sync::Arc;

use super::Tree;
use crate::cached::Cached;
use crate::error::Result;
use crate::view::metadata::Metadata;

/// The tree that a tar's first entry alone would make.
type Preview = Box<dyn Fn() -> Option<Arc<Tree>> + Send + Sync>;

/// How to learn the attributes of a tree's root.
pub(in crate::view) enum Root {
    Known(Metadata),
    /// A tar decides them. A preview is a cheap guess, for a tree that is costly to build.
    InTree(Option<Preview>),
    /// It is a tar, and these stand for what it says of its root.
    Overridden(Metadata),
    /// The item cannot be read, and this stands in for it.
    Broken(Metadata),
}

pub(in crate::view) struct LazyTree {
    pub(in crate::view) root: Root,
    pub(in crate::view) cell: Cached<Tree>,
    pub(in crate::view) build: Box<dyn Fn() -> Result<Tree> + Send + Sync>,
}

impl LazyTree {
    pub(in crate::view) fn new(root: Root, build: impl Fn() -> Result<Tree> + Send + Sync + 'static) -> Self {
        Self { root, cell: Cached::default(), build: Box::new(build) }
    }
}
