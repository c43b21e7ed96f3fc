//! The top directory of a mount.

use std::sync::Arc;

use super::forms::ItemNodes;
use super::listing::Listing;
use super::names::NameDirectory;
use super::node::{LiveDirectory, Node};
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

    fn listing(&self) -> Result<Listing> {
        let names = [storage::NAME].into_iter().chain(Section::ALL.map(Section::name));
        Ok((1..).zip(names.map(Vec::from)).collect())
    }
}
