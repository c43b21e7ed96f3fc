//! [`Source`] is the library's way in: the items of a source, with the paths that a mount of it has.

use std::ffi::OsStr;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::forms::ItemNodes;
use super::node::Node;
use super::top;
use crate::error::Result;
use crate::source::{ItemTable, SourceOptions, Urgency};
use crate::store::repository::Repository;

/// A repository, a folder, a file or a URL, with the paths that a mount of it has.
pub struct Source {
    pub(crate) item_table: Arc<ItemTable>,
    pub(super) nodes: Arc<ItemNodes>,
    root: Node,
}

impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let repository = self.item_table.as_repository().map(|repository| repository.path());
        f.debug_struct("Source")
            .field("repository", &repository)
            .field("url", &self.item_table.url())
            .finish_non_exhaustive()
    }
}

impl Source {
    pub(crate) fn new(item_table: Arc<ItemTable>) -> Self {
        let nodes = Arc::new(ItemNodes::new(item_table.clone()));
        Self { item_table, root: top::node(&nodes), nodes }
    }

    /// Opens what can be read without importing it. [`Self::open`] takes compressed tars and image layouts too.
    pub(crate) fn open_in_place(location: impl AsRef<OsStr>, options: &SourceOptions) -> Result<Self> {
        ItemTable::open(Path::new(location.as_ref()), options).map(Self::new)
    }

    pub(crate) fn of_repository(repository: Arc<Repository>, options: &SourceOptions) -> Self {
        Self::new(ItemTable::of_repository(repository, options))
    }

    /// Returns the top directory, which holds `files`, `images`, `layers`, `packages` and `wasm`.
    pub fn root(&self) -> Node {
        self.root.clone()
    }

    /// Takes in what was imported, replaced or removed since the names were read.
    pub fn refresh(&self) -> Result<()> {
        self.refresh_as(Urgency::Now)
    }

    pub(crate) fn refresh_as(&self, urgency: Urgency) -> Result<()> {
        self.item_table.refresh(urgency)?;
        self.nodes.drop_stale()
    }
}
