//! The directories that hold items by name: a section, and the folders that a `/` in a name makes.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use parking_lot::Mutex;

use super::forms::{self, Form};
use super::node::{LiveDirectory, Node, Visit};
use super::section::Section;
use crate::error::Result;
use crate::source::{Catalog, Snapshot, Urgency};

/// Cookies and names, sorted.
type Listing = Vec<(u64, Vec<u8>)>;

/// The listings that were made of one snapshot, by path.
#[derive(Default)]
struct Listings(Mutex<HashMap<Vec<u8>, Arc<Listing>>>);

/// A hash of the name, so that a listing that spans a change neither skips nor repeats an entry that stayed.
pub(super) fn cookie_of(name: &[u8]) -> u64 {
    (BuildHasherDefault::<DefaultHasher>::default().hash_one(name) >> 2) + 1
}

pub(super) struct NameDirectory {
    catalog: Arc<Catalog>,
    section: Section,
    /// Empty, or ends with `/`.
    prefix: Vec<u8>,
}

enum Found {
    Node(Node),
    Nothing,
    /// The snapshot has it, and the source no longer does.
    Stale,
}

fn path_in(section: Section, name: &[u8]) -> Vec<u8> {
    [section.name().as_bytes(), if name.is_empty() { b"" } else { b"/" }, name].concat()
}

impl NameDirectory {
    /// The folder `name` of a section, or for an empty name the section itself.
    pub(super) fn node(catalog: &Arc<Catalog>, section: Section, name: &[u8]) -> Node {
        let prefix = if name.is_empty() { Vec::new() } else { [name, b"/"].concat() };
        Node::live(path_in(section, name), Self { catalog: catalog.clone(), section, prefix })
    }

    fn find(&self, snapshot: &Snapshot, name: &[u8]) -> Result<Found> {
        let name = [&self.prefix, name].concat();
        let mut item = self.section.find(snapshot, &name);
        if item.is_none() && self.section == Section::Layers {
            item = self.catalog.stores.held_layer(&name)?;
        }
        if let Some(item) = item {
            let form = if self.section == Section::Files { Form::File } else { Form::Directory };
            let node = forms::node(&self.catalog, snapshot, path_in(self.section, &name), &item, form);
            return Ok(node.map_or(Found::Stale, Found::Node));
        }
        let mut has_entries = false;
        self.section.names_under(snapshot, &[&name[..], b"/"].concat(), |_| {
            has_entries = true;
            false
        });
        Ok(if has_entries { Found::Node(Self::node(&self.catalog, self.section, &name)) } else { Found::Nothing })
    }

    fn listing(&self, snapshot: &Snapshot) -> Arc<Listing> {
        let (listings, key) = (snapshot.attachments.get::<Listings>(), path_in(self.section, &self.prefix));
        if let Some(listing) = listings.0.lock().get(&key) {
            return listing.clone();
        }
        let mut listing = Listing::new();
        self.section.names_under(snapshot, &self.prefix, |rest| {
            let name = rest.split(|&byte| byte == b'/').next().unwrap_or(rest);
            listing.push((cookie_of(name), name.to_vec()));
            true
        });
        listing.sort_unstable();
        listing.dedup();
        listings.0.lock().entry(key).or_insert(Arc::new(listing)).clone()
    }
}

impl LiveDirectory for NameDirectory {
    fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    fn lookup(&self, name: &[u8]) -> Result<Option<Node>> {
        let mut found = self.find(&*self.catalog.snapshot()?, name)?;
        // More than once only while the name is being replaced over and over.
        for _ in 0..8 {
            let urgency = match found {
                Found::Node(node) => return Ok(Some(node)),
                Found::Nothing => Urgency::Miss,
                Found::Stale => Urgency::Now,
            };
            self.catalog.refresh(urgency)?;
            found = self.find(&*self.catalog.snapshot()?, name)?;
            if matches!(found, Found::Nothing) {
                break;
            }
        }
        Ok(None)
    }

    fn list_after(&self, cookie: u64, visit: Visit) -> Result<()> {
        let snapshot = self.catalog.snapshot()?;
        let listing = self.listing(&snapshot);
        for (cookie, name) in &listing[listing.partition_point(|(other, _)| *other <= cookie)..] {
            let node = match self.find(&snapshot, name)? {
                Found::Node(node) => Some(node),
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
