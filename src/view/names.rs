//! The directories that hold items: the top of a mount, its five sections, and the
//! folders that a `/` in a name makes. These alone change while mounted.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Bound;
use std::sync::Arc;

use super::catalog::{Catalog, Items, Snapshot};
use super::item::Item;
use super::metadata::Metadata;
use super::node::{Node, Shape};
use super::origin::Urgency;
use crate::error::Result;
use crate::formats::Kind;

/// Cookies and names. A cookie is a hash of the name, so a listing that spans a change
/// neither skips nor repeats an entry that stayed.
pub(super) type Listing = Vec<(u64, Vec<u8>)>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Section {
    Files,
    Images,
    Layers,
    Packages,
    Wasm,
}

impl Section {
    const ALL: [Self; 5] = [Self::Files, Self::Images, Self::Layers, Self::Packages, Self::Wasm];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Files => "files",
            Self::Images => "images",
            Self::Layers => "layers",
            Self::Packages => "packages",
            Self::Wasm => "wasm",
        }
    }

    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|section| section.name().as_bytes() == name)
    }

    /// Where an item of this kind is a directory.
    pub(crate) fn of(kind: Kind) -> Option<Self> {
        match kind {
            Kind::File => None,
            Kind::Tar => Some(Self::Layers),
            Kind::Wasm => Some(Self::Wasm),
            Kind::Package => Some(Self::Packages),
            Kind::Image => Some(Self::Images),
        }
    }

    /// The items that may be in this section, by name. Images' layers are not among them.
    fn candidates(self, snapshot: &Snapshot) -> Arc<Items> {
        match self {
            Self::Images => snapshot.images.clone(),
            Self::Packages => snapshot.packages(),
            _ => snapshot.files.clone(),
        }
    }

    fn has_image_layers(self) -> bool {
        matches!(self, Self::Files | Self::Layers)
    }

    /// Whether a candidate is in this section. `None` if it cannot be read to tell.
    fn admits(self, snapshot: &Snapshot, item: &Arc<Item>) -> Option<bool> {
        match self {
            Self::Layers | Self::Wasm => {
                snapshot.summary(item).ok().map(|summary| Self::of(summary.kind) == Some(self))
            }
            _ => Some(true),
        }
    }

    /// The item called `name`. One that cannot be read is found wherever it might belong.
    pub(crate) fn find(self, snapshot: &Snapshot, name: &[u8]) -> Option<Arc<Item>> {
        // An image's links must lead to its own layers, whatever a ref is called.
        let layer = (self.has_image_layers() && name.starts_with(b"sha256-"))
            .then(|| snapshot.image_layers().get(name).cloned());
        layer.flatten().or_else(|| {
            self.candidates(snapshot).get(name).filter(|item| self.admits(snapshot, item) != Some(false)).cloned()
        })
    }

    /// Passes the rest of each name that starts with `prefix` to `visit`, until that returns false.
    fn names_under(self, snapshot: &Snapshot, prefix: &[u8], mut visit: impl FnMut(&[u8]) -> bool) {
        let candidates = self.candidates(snapshot);
        let range = candidates.range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        let admitted = range
            .take_while(|(name, _)| name.starts_with(prefix))
            .filter(|(_, item)| self.admits(snapshot, item) == Some(true));
        if admitted.map(|(name, _)| &name[prefix.len()..]).all(&mut visit)
            && prefix.is_empty()
            && self.has_image_layers()
        {
            snapshot.image_layers().keys().all(|name| visit(name));
        }
    }
}

pub(super) struct NameDirectory {
    catalog: Arc<Catalog>,
    /// `None` at the top.
    section: Option<Section>,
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
    pub(super) fn top(catalog: &Arc<Catalog>) -> Node {
        Node::volume(
            Vec::new(),
            b"",
            Shape::Names(Self { catalog: catalog.clone(), section: None, prefix: Vec::new() }),
            None,
        )
    }

    fn folder(&self, section: Section, name: &[u8]) -> Node {
        let prefix = if name.is_empty() { Vec::new() } else { [name, b"/"].concat() };
        Node::volume(
            path_in(section, name),
            b"",
            Shape::Names(Self { catalog: self.catalog.clone(), section: Some(section), prefix }),
            None,
        )
    }

    /// Its time moves with every change, which tells the kernel to drop its copy of the listing.
    pub(super) fn metadata(&self) -> Metadata {
        let changed = self.catalog.changed_at();
        Metadata { mtime_nanos: changed.subsec_nanos(), ..Metadata::directory(changed.as_secs() as i64) }
    }

    pub(super) fn lookup(&self, name: &[u8]) -> Result<Option<Node>> {
        let Some(section) = self.section else {
            return Ok(Section::named(name).map(|section| self.folder(section, b"")));
        };
        let mut found = self.find(section, &*self.catalog.snapshot()?, name);
        // More than once only while the name is being replaced over and over.
        for _ in 0..8 {
            let urgency = match found {
                Found::Node(node) => return Ok(Some(node)),
                Found::Nothing => Urgency::Miss,
                Found::Stale => Urgency::Now,
            };
            self.catalog.refresh(urgency)?;
            found = self.find(section, &*self.catalog.snapshot()?, name);
            if matches!(found, Found::Nothing) {
                break;
            }
        }
        Ok(None)
    }

    fn find(&self, section: Section, snapshot: &Snapshot, name: &[u8]) -> Found {
        let name = [&self.prefix, name].concat();
        if let Some(item) = section.find(snapshot, &name) {
            let Some(pin) = item.hold() else { return Found::Stale };
            let summary = snapshot.summary(&item);
            // A stand-in is another file than the healed item, or the kernel would mix their sizes.
            let version = [&item.version()[..], &[summary.is_ok().into()]].concat();
            return Found::Node(Node::volume(
                path_in(section, &name),
                &version,
                Shape::Tree(Arc::new(item.tree(section, summary))),
                pin,
            ));
        }
        let mut has_entries = false;
        section.names_under(snapshot, &[&name[..], b"/"].concat(), |_| {
            has_entries = true;
            false
        });
        if has_entries { Found::Node(self.folder(section, &name)) } else { Found::Nothing }
    }

    pub(super) fn list_after(
        &self,
        cookie: u64,
        mut visit: impl FnMut(&[u8], u64, Node) -> Result<bool>,
    ) -> Result<()> {
        let Some(section) = self.section else {
            for (position, section) in (1..).zip(Section::ALL).filter(|&(position, _)| position > cookie) {
                if !visit(section.name().as_bytes(), position, self.folder(section, b""))? {
                    break;
                }
            }
            return Ok(());
        };
        let snapshot = self.catalog.snapshot()?;
        let listing = self.listing(section, &snapshot);
        for (cookie, name) in &listing[listing.partition_point(|(other, _)| *other <= cookie)..] {
            let node = match self.find(section, &snapshot, name) {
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

    fn listing(&self, section: Section, snapshot: &Snapshot) -> Arc<Listing> {
        let key = path_in(section, &self.prefix);
        if let Some(listing) = snapshot.listings.lock().get(&key) {
            return listing.clone();
        }
        let mut listing = Listing::new();
        section.names_under(snapshot, &self.prefix, |rest| {
            let name = rest.split(|&byte| byte == b'/').next().unwrap_or(rest);
            listing.push(((BuildHasherDefault::<DefaultHasher>::default().hash_one(name) >> 2) + 1, name.to_vec()));
            true
        });
        listing.sort_unstable();
        listing.dedup();
        snapshot.listings.lock().entry(key).or_insert(Arc::new(listing)).clone()
    }
}
