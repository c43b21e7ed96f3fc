//! The top-level directories that hold items by name, and which items each holds.

use std::ops::Bound;
use std::sync::Arc;

use crate::formats::{Kind, oci};
use crate::source::{Item, ItemSnapshot, Items};
use crate::text::escape::spelled;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Section {
    Files,
    Images,
    Layers,
    Packages,
    Wasm,
}

impl Section {
    pub(super) const ALL: [Self; 5] = [Self::Files, Self::Images, Self::Layers, Self::Packages, Self::Wasm];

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

    /// Returns the path of `name` in this section, for a report.
    pub(crate) fn path_to(self, name: &[u8]) -> String {
        format!("{}/{}", self.name(), spelled(name))
    }

    /// Returns where an item of this kind is a directory.
    pub(crate) fn of(kind: Kind) -> Option<Self> {
        match kind {
            Kind::File => None,
            Kind::Tar => Some(Self::Layers),
            Kind::Wasm => Some(Self::Wasm),
            Kind::Package => Some(Self::Packages),
            Kind::Image => Some(Self::Images),
        }
    }

    /// Returns the items that may be in this section, by name. Images' layers are not among them.
    fn candidates(self, snapshot: &ItemSnapshot) -> &Items {
        match self {
            Self::Images => &snapshot.images,
            Self::Packages => snapshot.packages(),
            _ => &snapshot.files,
        }
    }

    fn has_image_layers(self) -> bool {
        matches!(self, Self::Files | Self::Layers)
    }

    /// Says whether a candidate is in this section, or `None` if it cannot be read to tell.
    fn admits(self, snapshot: &ItemSnapshot, item: &Arc<Item>) -> Option<bool> {
        match self {
            Self::Layers | Self::Wasm => {
                snapshot.summary(item).ok().map(|summary| Self::of(summary.kind) == Some(self))
            }
            _ => Some(true),
        }
    }

    /// Returns the item called `name`. One that cannot be read is found wherever it might belong.
    pub(crate) fn find(self, snapshot: &ItemSnapshot, name: &[u8]) -> Option<Arc<Item>> {
        // An image's links must lead to its own layers, whatever a ref is called.
        let layer = (self.has_image_layers() && name.starts_with(b"sha256-"))
            .then(|| snapshot.image_layers().get(name).cloned());
        layer.flatten().or_else(|| {
            self.candidates(snapshot).get(name).filter(|item| self.admits(snapshot, item) != Some(false)).cloned()
        })
    }

    /// Returns the rest of each name that starts with `prefix`.
    pub(super) fn names_under<'s>(self, snapshot: &'s ItemSnapshot, prefix: &[u8]) -> impl Iterator<Item = &'s [u8]> {
        let range = self.candidates(snapshot).range::<[u8], _>((Bound::Included(prefix), Bound::Unbounded));
        let under = range.take_while(|(name, _)| name.starts_with(prefix));
        let admitted = under.filter(move |(_, item)| self.admits(snapshot, item) == Some(true));
        let layers = (prefix.is_empty() && self.has_image_layers()).then(|| snapshot.image_layers());
        admitted.chain(layers.into_iter().flatten()).map(|(name, _)| &name[prefix.len()..])
    }
}

/// Returns where a mount shows an item: under `files/`, or under `images/`.
pub(crate) fn path_of(item: &Item) -> String {
    if item.is_tag() { path_of_ref(&item.name) } else { Section::Files.path_to(&item.name) }
}

/// Returns what [`path_of`] does, for the item that a ref names.
pub(crate) fn path_of_ref(name: &[u8]) -> String {
    match oci::image_path(name) {
        Some(path) => Section::Images.path_to(&path),
        None => Section::Files.path_to(name),
    }
}
