//! The top directory of a mount.

use std::sync::Arc;

use super::names::NameDirectory;
use super::node::{LiveDirectory, Node, Visit};
use super::section::Section;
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
        Ok(Section::named(name).map(|section| NameDirectory::node(&self.catalog, section, b"")))
    }

    fn list_after(&self, cookie: u64, visit: Visit) -> Result<()> {
        for (position, section) in (1..).zip(Section::ALL).filter(|&(position, _)| position > cookie) {
            if !visit(section.name().as_bytes(), position, NameDirectory::node(&self.catalog, section, b""))? {
                break;
            }
        }
        Ok(())
    }
}
