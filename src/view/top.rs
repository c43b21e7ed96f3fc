//! The top directory of a mount.

use std::sync::Arc;

use super::forms::ItemNodes;
use super::names::NameDirectory;
use super::node::{LiveDirectory, Node, Visit};
use super::section::Section;
use super::storage;
use crate::error::Result;
use crate::source::ItemTable;

struct Top {
    nodes: Arc<ItemNodes>,
    podman_store: Node,
}

pub(super) fn node(nodes: &Arc<ItemNodes>) -> Node {
    Node::live(Vec::new(), Top { nodes: nodes.clone(), podman_store: storage::node(nodes) })
}

impl LiveDirectory for Top {
    fn item_table(&self) -> &ItemTable {
        &self.nodes.item_table
    }

    fn lookup(&self, name: &[u8]) -> Result<Option<Node>> {
        if name == storage::NAME.as_bytes() {
            return Ok(Some(self.podman_store.clone()));
        }
        Ok(Section::named(name).map(|section| NameDirectory::node(&self.nodes, section, b"")))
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
