//! The top directory of a mount.

use std::sync::Arc;

use super::names::NameDirectory;
use super::node::{LiveDirectory, Node, Visit};
use super::section::Section;
use super::storage;
use crate::error::Result;
use crate::source::Catalog;

struct Top {
    catalog: Arc<Catalog>,
}

pub(super) fn node(catalog: &Arc<Catalog>) -> Node {
    Node::live(Vec::new(), Top { catalog: catalog.clone() })
}

impl LiveDirectory for Top {
    fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    fn lookup(&self, name: &[u8]) -> Result<Option<Node>> {
        if name == storage::NAME.as_bytes() {
            return Ok(Some(storage::node(&self.catalog)));
        }
        Ok(Section::named(name).map(|section| NameDirectory::node(&self.catalog, section, b"")))
    }

    fn list_after(&self, cookie: u64, visit: Visit) -> Result<()> {
        let names = [storage::NAME].into_iter().chain(Section::ALL.map(Section::name));
        for (position, name) in (1..).zip(names).filter(|&(position, _)| position > cookie) {
            if let Some(node) = self.lookup(name.as_bytes())?
                && !visit(name.as_bytes(), position, node)?
            {
                break;
            }
        }
        Ok(())
    }
}
