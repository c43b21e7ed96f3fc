//! The directories that hold items by name: a section, and the folders that a `/` in a name makes.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use super::forms::{Form, ItemNodes, Listing, SnapshotView};
use super::node::{LiveDirectory, Node, Visit};
use super::section::Section;
use crate::error::Result;
use crate::source::{ItemTable, Urgency};

/// Hashes the name, so that a listing that spans a change neither skips nor repeats an entry that stayed.
pub(super) fn cookie_of(name: &[u8]) -> u64 {
    (BuildHasherDefault::<DefaultHasher>::default().hash_one(name) >> 2) + 1
}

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
        if let Some(item) = self.section.find(snapshot, &name) {
            let form = if self.section == Section::Files { Form::File } else { Form::Directory };
            return Ok(self.nodes.node(view, path, &item, form).map_or(LookupResult::Stale, LookupResult::Node));
        }
        if self.section == Section::Layers
            && let Some(layer) = self.item_table().stores.held_layer(&name)?
        {
            let (guard, summary) = (layer.guard_again(), snapshot.summary(&layer));
            return Ok(LookupResult::Node(self.nodes.unlisted_node(path, (layer, guard), Form::Directory, summary)));
        }
        if self.section.names_under(snapshot, &[&name[..], b"/"].concat()).next().is_none() {
            return Ok(LookupResult::Nothing);
        }
        Ok(LookupResult::Node(Self::node(&self.nodes, self.section, &name)))
    }

    fn listing(&self, view: &SnapshotView) -> Arc<Listing> {
        view.listing(path_in(self.section, &self.prefix), || {
            let mut listing = Listing::new();
            for rest in self.section.names_under(&view.snapshot, &self.prefix) {
                let name = rest.split(|&byte| byte == b'/').next().unwrap_or(rest);
                listing.push((cookie_of(name), name.to_vec()));
            }
            listing.sort_unstable();
            listing.dedup();
            listing
        })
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

    fn list_after(&self, cookie: u64, visit: Visit) -> Result<()> {
        let view = self.nodes.view()?;
        let listing = self.listing(&view);
        for (cookie, name) in &listing[listing.partition_point(|(other, _)| *other <= cookie)..] {
            let node = match self.find(&view, name)? {
                LookupResult::Node(node) => Some(node),
                _ => self.lookup(name)?,
            };
            if let Some(node) = node
                && !visit(name, *cookie, node)?
            {
                break;
            }
        }
        Ok(())
    }
}
