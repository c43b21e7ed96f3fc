//! The directories that hold items by name: a section, and the folders that a `/` in a name makes.

use std::sync::Arc;

use super::forms::{Form, ItemNodes, SnapshotView};
use super::listing::Listing;
use super::node::{LiveDirectory, Node};
use super::section::Section;
use crate::error::Result;
use crate::source::{ItemTable, Urgency};

pub(super) struct NameDirectory {
    nodes: Arc<ItemNodes>,
    section: Section,
    /// The prefix is empty, or ends with `/`.
    prefix: Vec<u8>,
}

enum LookupResult {
    Node(Node),
    Nothing,
    /// The snapshot has it, and the source no longer does.
    Stale,
}

fn path_in(section: Section, name: &[u8]) -> Vec<u8> {
    [section.name().as_bytes(), if name.is_empty() { b"" } else { b"/" }, name].concat()
}

impl NameDirectory {
    /// Returns the folder `name` of a section, or for an empty name the section itself.
    pub(super) fn node(nodes: &Arc<ItemNodes>, section: Section, name: &[u8]) -> Node {
        let prefix = if name.is_empty() { Vec::new() } else { [name, b"/"].concat() };
        Node::live(path_in(section, name), Self { nodes: nodes.clone(), section, prefix })
    }

    fn find(&self, view: &SnapshotView, name: &[u8]) -> Result<LookupResult> {
        let name = [&self.prefix, name].concat();
        let (snapshot, path) = (&view.snapshot, path_in(self.section, &name));
        let listed = self.section.find(snapshot, &name);
        // A snapshotter may have held a layer on a signature that this mount does not check, so its word comes first.
        if self.section == Section::Layers
            && (listed.is_none() || self.item_table().url().is_some())
            && let Some(layer) = self.item_table().stores.held_layer(&name)?
            && listed.as_ref().is_none_or(|listed| listed.version() != layer.version())
        {
            let (guard, summary) = (layer.guard_again(), snapshot.summary(&layer));
            return Ok(LookupResult::Node(self.nodes.unlisted_node(path, (layer, guard), Form::Directory, summary)));
        }
        if let Some(item) = listed {
            let form = if self.section == Section::Files { Form::File } else { Form::Directory };
            return Ok(self.nodes.node(view, path, &item, form).map_or(LookupResult::Stale, LookupResult::Node));
        }
        if self.section.names_under(snapshot, &[&name[..], b"/"].concat()).next().is_none() {
            return Ok(LookupResult::Nothing);
        }
        Ok(LookupResult::Node(Self::node(&self.nodes, self.section, &name)))
    }
}

impl LiveDirectory for NameDirectory {
    fn item_table(&self) -> &ItemTable {
        &self.nodes.item_table
    }

    fn lookup(&self, name: &[u8]) -> Result<Option<Node>> {
        let mut found = self.find(&*self.nodes.view()?, name)?;
        // This repeats only while the name is being replaced over and over.
        for _ in 0..8 {
            let urgency = match found {
                LookupResult::Node(node) => return Ok(Some(node)),
                LookupResult::Nothing => Urgency::Miss,
                LookupResult::Stale => Urgency::Now,
            };
            self.item_table().refresh(urgency)?;
            found = self.find(&*self.nodes.view()?, name)?;
            if matches!(found, LookupResult::Nothing) {
                break;
            }
        }
        Ok(None)
    }

    fn listing(&self) -> Result<Listing> {
        let view = self.nodes.view()?;
        let first_part = |rest: &[u8]| rest.split(|&byte| byte == b'/').next().unwrap_or(rest).to_vec();
        let names = || self.section.names_under(&view.snapshot, &self.prefix).map(first_part).collect();
        Ok(view.listings.get(&path_in(self.section, &self.prefix), names))
    }
}
