//! [`Source`] is the library's way in: the items of a source, with the paths that a mount of it has.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use super::node::Node;
use super::top;
use crate::error::Result;
use crate::source::{Catalog, SourceOptions, Urgency};
use crate::store::repository::Repository;

/// A repository, a folder, a file or a URL, with the paths that a mount of it has.
pub struct Source {
    pub(crate) catalog: Arc<Catalog>,
}

impl Source {
    pub(crate) fn new(catalog: Arc<Catalog>) -> Self {
        Self { catalog }
    }

    /// Opens what can be read without importing it. [`Self::open`] takes compressed tars and image layouts too.
    pub(crate) fn open_in_place(location: impl AsRef<OsStr>, options: &SourceOptions) -> Result<Self> {
        Catalog::open(Path::new(location.as_ref()), options).map(Self::new)
    }

    pub(crate) fn of_repository(repository: Arc<Repository>, options: &SourceOptions) -> Self {
        Self::new(Catalog::of_repository(repository, options))
    }

    /// Returns the top directory, which holds `files`, `images`, `layers`, `packages` and `wasm`.
    pub fn root(&self) -> Node {
        top::node(&self.catalog)
    }

    /// Takes in what was imported, replaced or removed since the names were read.
    pub fn refresh(&self) -> Result<()> {
        self.catalog.refresh(Urgency::Now).map(drop)
    }
}
