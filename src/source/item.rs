//! An item is one named thing in a source, wherever it is kept and whatever its kind.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use super::backing::{Backing, ItemGuard, Opened};
use super::item_address::ItemAddress;
use super::kinds;
use super::summary::{LayerSummary, Summary};
use crate::content::Content;
use crate::error::{Error, Result, ensure};
use crate::formats::{HEAD_BYTES, Kind, oci};
use crate::memory::Cached;
use crate::store::repository::Repository;
use crate::store::{ObjectId, Objects};

/// Maps names to items.
pub(crate) type Items = BTreeMap<Vec<u8>, Arc<Item>>;

pub(crate) struct Item {
    /// The name under `files/`, or for an image the name of its ref.
    pub(crate) name: Vec<u8>,
    backing: Backing,
    /// The item is a layer of an image, and no tar that was imported by itself.
    pub(crate) is_layer: bool,
    /// The summary that a pushed store's catalogue or an image gives for the item.
    pub(super) declared: Option<Summary>,
    /// The time from the item's address, which a backing without a ref cannot tell.
    mtime: Option<i64>,
    summary: Cached<Summary>,
    /// Why the item is not to be served, though it can be read.
    pub(super) fault: OnceLock<Error>,
}

impl Item {
    pub(super) fn new(name: Vec<u8>, backing: Backing, declared: Option<Summary>) -> Arc<Self> {
        Arc::new(Self { declared, ..Self::plain(name, backing) })
    }

    pub(super) fn reopened(address: &ItemAddress, backing: Backing) -> Arc<Self> {
        let plain = Self::plain(address.name.clone(), backing);
        Arc::new(Self { mtime: Some(address.mtime), is_layer: address.is_layer, ..plain })
    }

    fn plain(name: Vec<u8>, backing: Backing) -> Self {
        Self {
            name,
            backing,
            is_layer: false,
            declared: None,
            mtime: None,
            summary: Cached::default(),
            fault: OnceLock::new(),
        }
    }

    pub(crate) fn address(&self) -> ItemAddress {
        let known =
            self.summary.get().map(|summary| summary.mtime).or(self.declared.as_ref().map(|declared| declared.mtime));
        ItemAddress {
            name: self.name.clone(),
            mtime: known.or(self.mtime).unwrap_or(0),
            is_layer: self.is_layer,
            stored_at: self.backing.stored_at(),
        }
    }

    pub(crate) fn is_tag(&self) -> bool {
        matches!(self.backing, Backing::Stream { .. }) && self.name.starts_with(oci::TAGS)
    }

    /// Returns bytes that differ whenever the content may.
    pub(crate) fn version(&self) -> Vec<u8> {
        self.backing.version()
    }

    /// Returns its store and its stream's id, unless it is a loose file.
    pub(crate) fn stored(&self) -> Option<Result<(&Objects, ObjectId)>> {
        let Backing::Stream { objects, id, .. } = &self.backing else { return None };
        Some(id.clone().map(|id| (objects, id)))
    }

    /// Returns `None` unless it is in a local repository.
    pub(crate) fn repository(&self) -> Option<&Arc<Repository>> {
        let Backing::Stream { repository, .. } = &self.backing else { return None };
        repository.as_ref()
    }

    /// Returns the path, within its repository, of the ref that the item was found by.
    pub(crate) fn ref_link(&self) -> Option<&Path> {
        let Backing::Stream { found_by: Some((link, _)), .. } = &self.backing else { return None };
        Some(link)
    }

    /// Keeps the item's data readable. Returns `None` if the name is gone already.
    pub(crate) fn guard(&self) -> Option<ItemGuard> {
        self.backing.guard()
    }

    /// Guards an item that is kept already, by itself or through its image, here or by an earlier process.
    pub(crate) fn guard_again(&self) -> ItemGuard {
        self.backing.guard_again((!self.is_layer).then_some(&self.name))
    }

    /// Returns the same item, which outlasts its name.
    pub(crate) fn without_ref(&self) -> Arc<Self> {
        let plain = Self::plain(self.name.clone(), self.backing.without_ref());
        Arc::new(Self { is_layer: self.is_layer, declared: self.declared.clone(), mtime: self.mtime, ..plain })
    }

    /// Tells a recording or a replay that the item's tree is about to be built. An image has no record but its layers'.
    pub(crate) fn note_use(&self) {
        if let Some(Ok((objects, stream))) = self.stored().filter(|_| !self.is_tag()) {
            objects.note_use(&stream);
        }
    }

    pub(crate) fn open(&self) -> Result<Opened<'_>> {
        self.backing.open()
    }

    pub(crate) fn summary(&self) -> Result<Arc<Summary>> {
        if let Some(fault) = self.fault.get() {
            return Err(fault.clone());
        }
        self.summary.get_or_build(|| self.declared.clone().map_or_else(|| self.summarise(), Ok))
    }

    fn summarise(&self) -> Result<Summary> {
        let opened = self.open()?;
        let (kind, size) = match &opened {
            Opened::Stream(..) if self.is_tag() => (Kind::Image, 0),
            Opened::Stream(_, stream) => (stream.kind()?, stream.size()),
            Opened::Loose { content, .. } => (Kind::of(&content.head(HEAD_BYTES)?), content.size()),
        };
        let mut summary = Summary::new(kind, size, self.mtime.unwrap_or_else(|| self.backing.mtime()));
        kinds::complete(&mut summary, &opened, &self.name)?;
        Ok(summary)
    }

    /// Returns an image's layers, as items of their own.
    pub(crate) fn layers(&self) -> Result<Vec<Arc<Self>>> {
        let Backing::Stream { objects, repository, found_by, .. } = &self.backing else { return Ok(Vec::new()) };
        let image = self.summary()?;
        let item = |layer: &LayerSummary| {
            let backing = Backing::Stream {
                objects: objects.clone(),
                id: Ok(layer.stream),
                repository: repository.clone(),
                found_by: found_by.clone(),
            };
            let declared = layer.size.map(|size| Summary::new(Kind::Tar, size, image.mtime));
            Arc::new(Self {
                is_layer: true,
                declared,
                ..Self::plain(oci::layer_name(&layer.diff_id).into_bytes(), backing)
            })
        };
        Ok(image.layers.iter().map(item).collect())
    }

    /// Returns what is stored, which for Wasm is a recipe or a split form.
    pub(crate) fn stored_form(&self) -> Result<Content> {
        self.open()?.content()
    }

    /// Returns the bytes that were imported.
    pub(crate) fn original(&self) -> Result<Content> {
        let summary = self.summary()?;
        let content = kinds::original(&self.open()?, &summary)?;
        let (found, declared) = (content.size(), summary.size);
        ensure!(found == declared, Damaged, "it has {found} bytes where {declared} were declared");
        Ok(content)
    }
}
