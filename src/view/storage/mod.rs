//! `containers-storage/`: the images, laid out as the overlay driver of podman, buildah and CRI-O keeps its own.
//!
//! ```text
//! overlay-images/images.json, images.lock
//! overlay-images/IMAGE/manifest, =KEY       its manifests and its config
//! overlay-layers/layers.json, layers.lock
//! overlay-layers/LAYER.tar-split.gz
//! overlay/LAYER/diff/, link, lower, merged/
//! overlay/l/LINK -> ../LAYER/diff
//! ```

mod documents;
mod inventory;
mod reference;
mod state;

use std::sync::Arc;

use super::forms::{Form, ItemNodes};
use super::listing::Listing;
use super::node::{LiveDirectory, Node};
use super::synthetic;
use crate::error::Result;
use crate::formats::oci;
use crate::source::{ItemTable, Urgency};
use documents::Document;
use inventory::{Inventory, PodmanLayer, link_name};
use state::CurrentState;

pub(super) const NAME: &str = "containers-storage";
const TAR_SPLIT: &str = ".tar-split.gz";

enum StoreFolder {
    Top,
    Images,
    Image(String),
    Layers,
    Overlay,
    Layer(String),
    Links,
    Empty,
}

enum StoreEntry<'i> {
    StoreFolder(StoreFolder),
    File(Document),
    Symlink(String),
    Layer(&'i PodmanLayer, Form),
}

fn text(text: &str) -> StoreEntry<'static> {
    StoreEntry::File(Document::of(text.into()))
}

/// A running podman reads a list again when the 64 bytes in its lock file change.
fn lock_of(list: &Document) -> StoreEntry<'static> {
    text(&list.digest.hex())
}

impl StoreFolder {
    /// Returns the names that it may have.
    fn names(&self, inventory: &Inventory) -> Vec<Vec<u8>> {
        let layers = inventory.layers.keys();
        let (fixed, others): (&[&str], Vec<String>) = match self {
            Self::Top => (&["overlay", "overlay-images", "overlay-layers"], Vec::new()),
            Self::Images => (&["images.json", "images.lock"], inventory.image_ids().cloned().collect()),
            Self::Image(id) => (&[], inventory.image_files(id).unwrap_or_default().into_keys().collect()),
            Self::Layers => (&["layers.json", "layers.lock"], layers.map(|id| format!("{id}{TAR_SPLIT}")).collect()),
            Self::Overlay => (&["l"], layers.cloned().collect()),
            Self::Layer(_) => (&["diff", "empty", "link", "lower", "merged"], Vec::new()),
            Self::Links => (&[], layers.map(|id| link_name(id).to_owned()).collect()),
            Self::Empty => (&[], Vec::new()),
        };
        fixed.iter().map(|&name| name.to_owned()).chain(others).map(String::into_bytes).collect()
    }

    fn entry<'i>(&self, inventory: &'i Inventory, name: &str) -> Option<StoreEntry<'i>> {
        let layer = |id: &str| inventory.layers.get(id);
        Some(match (self, name) {
            (Self::Top, "overlay") => StoreEntry::StoreFolder(Self::Overlay),
            (Self::Top, "overlay-images") => StoreEntry::StoreFolder(Self::Images),
            (Self::Top, "overlay-layers") => StoreEntry::StoreFolder(Self::Layers),
            (Self::Images, "images.json") => StoreEntry::File(inventory.images_json.clone()),
            (Self::Images, "images.lock") => lock_of(&inventory.images_json),
            (Self::Images, id) if inventory.image_files(id).is_some() => {
                StoreEntry::StoreFolder(Self::Image(id.to_owned()))
            }
            (Self::Image(id), _) => StoreEntry::File(inventory.image_files(id)?.remove(name)?.clone()),
            (Self::Layers, "layers.json") => StoreEntry::File(inventory.layers_json.clone()),
            (Self::Layers, "layers.lock") => lock_of(&inventory.layers_json),
            (Self::Layers, _) => StoreEntry::Layer(layer(name.strip_suffix(TAR_SPLIT)?)?, Form::TarSplit),
            (Self::Overlay, "l") => StoreEntry::StoreFolder(Self::Links),
            (Self::Overlay, id) if layer(id).is_some() => StoreEntry::StoreFolder(Self::Layer(id.to_owned())),
            (Self::Layer(id), "diff") => StoreEntry::Layer(layer(id)?, Form::Diff),
            // To compare a container with its image, podman 4 may mount the image here.
            (Self::Layer(id), "merged") if layer(id).is_some() => StoreEntry::StoreFolder(Self::Empty),
            // overlayfs needs two directories, so a lowest layer is stacked on this one.
            (Self::Layer(id), "empty") if layer(id)?.is_lowest() => StoreEntry::StoreFolder(Self::Empty),
            (Self::Layer(id), "link") if layer(id).is_some() => text(link_name(id)),
            (Self::Layer(id), "lower") => text(&inventory.lower(layer(id)?)?),
            (Self::Links, link) => StoreEntry::Symlink(format!("../{}/diff", inventory.linked(link)?)),
            _ => return None,
        })
    }
}

struct StoreDirectory {
    nodes: Arc<ItemNodes>,
    state: Arc<CurrentState>,
    path: String,
    folder: StoreFolder,
}

pub(super) fn node(nodes: &Arc<ItemNodes>) -> Node {
    let top =
        StoreDirectory { nodes: nodes.clone(), state: Arc::default(), path: NAME.to_owned(), folder: StoreFolder::Top };
    Node::live(NAME.into(), top)
}

impl StoreDirectory {
    fn subdirectory(&self, path: String, folder: StoreFolder) -> Node {
        Node::live(path.clone().into(), Self { nodes: self.nodes.clone(), state: self.state.clone(), path, folder })
    }
}

impl LiveDirectory for StoreDirectory {
    fn item_table(&self) -> &ItemTable {
        &self.nodes.item_table
    }

    /// With a new lock file and an old list, a running podman would keep the old list for good.
    fn is_volatile(&self) -> bool {
        matches!(self.folder, StoreFolder::Images | StoreFolder::Layers)
    }

    fn lookup(&self, name: &[u8]) -> Result<Option<Node>> {
        let Ok(name) = str::from_utf8(name) else { return Ok(None) };
        // A podman that starts right after an import must find the image.
        if matches!(name, "images.json" | "layers.json") {
            self.item_table().refresh(Urgency::Miss)?;
        }
        // This repeats only if the image that holds a layer has just been removed or replaced.
        for _ in 0..8 {
            let view = self.nodes.view()?;
            let state = self.state.of(&view.snapshot);
            let Some(entry) = self.folder.entry(&state.inventory, name) else { break };
            let path = format!("{}/{name}", self.path);
            let node = match entry {
                StoreEntry::StoreFolder(folder) => Some(self.subdirectory(path, folder)),
                StoreEntry::File(file) => Some(synthetic::file(path.into(), file.content, &file.digest)),
                StoreEntry::Symlink(target) => Some(synthetic::symlink(path.into(), target.into())),
                StoreEntry::Layer(layer, form) => {
                    let layers = view.snapshot.image_layers();
                    let Some(item) = layers.get(oci::layer_name(&layer.diff_id).as_bytes()) else { break };
                    self.nodes.node(&view, path.into(), item, form)
                }
            };
            if node.is_some() {
                return Ok(node);
            }
            self.item_table().refresh(Urgency::Now)?;
        }
        Ok(None)
    }

    fn listing(&self) -> Result<Listing> {
        let state = self.state.of(&self.item_table().snapshot()?);
        Ok(state.listings.get(self.path.as_bytes(), || self.folder.names(&state.inventory)))
    }
}
