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
use super::names::cookie_of;
use super::node::{LiveDirectory, Node, Visit};
use super::synthetic;
use crate::error::Result;
use crate::formats::oci;
use crate::source::{Catalog, Urgency};
use documents::Document;
use inventory::{Inventory, Layer, link_name};
use state::CurrentState;

pub(super) const NAME: &str = "containers-storage";
const TAR_SPLIT: &str = ".tar-split.gz";

enum Folder {
    Top,
    Images,
    Image(String),
    Layers,
    Overlay,
    Layer(String),
    Links,
    Empty,
}

enum Entry<'i> {
    Folder(Folder),
    File(Document),
    Symlink(String),
    Layer(&'i Layer, Form),
}

fn text(text: &str) -> Entry<'static> {
    Entry::File(Document::of(text.into()))
}

/// A running podman reads a list again when the 64 bytes in its lock file change.
fn lock_of(list: &Document) -> Entry<'static> {
    text(&list.digest.hex())
}

impl Folder {
    /// Returns the names that it may have.
    fn names(&self, inventory: &Inventory) -> Vec<String> {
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
        fixed.iter().map(|&name| name.to_owned()).chain(others).collect()
    }

    fn entry<'i>(&self, inventory: &'i Inventory, name: &str) -> Option<Entry<'i>> {
        let layer = |id: &str| inventory.layers.get(id);
        Some(match (self, name) {
            (Self::Top, "overlay") => Entry::Folder(Self::Overlay),
            (Self::Top, "overlay-images") => Entry::Folder(Self::Images),
            (Self::Top, "overlay-layers") => Entry::Folder(Self::Layers),
            (Self::Images, "images.json") => Entry::File(inventory.images_json.clone()),
            (Self::Images, "images.lock") => lock_of(&inventory.images_json),
            (Self::Images, id) if inventory.image_files(id).is_some() => Entry::Folder(Self::Image(id.to_owned())),
            (Self::Image(id), _) => Entry::File(inventory.image_files(id)?.remove(name)?.clone()),
            (Self::Layers, "layers.json") => Entry::File(inventory.layers_json.clone()),
            (Self::Layers, "layers.lock") => lock_of(&inventory.layers_json),
            (Self::Layers, _) => Entry::Layer(layer(name.strip_suffix(TAR_SPLIT)?)?, Form::TarSplit),
            (Self::Overlay, "l") => Entry::Folder(Self::Links),
            (Self::Overlay, id) if layer(id).is_some() => Entry::Folder(Self::Layer(id.to_owned())),
            (Self::Layer(id), "diff") => Entry::Layer(layer(id)?, Form::Diff),
            // To compare a container with its image, podman 4 may mount the image here.
            (Self::Layer(id), "merged") if layer(id).is_some() => Entry::Folder(Self::Empty),
            // overlayfs needs two directories, so a lowest layer is stacked on this one.
            (Self::Layer(id), "empty") if layer(id)?.is_lowest() => Entry::Folder(Self::Empty),
            (Self::Layer(id), "link") if layer(id).is_some() => text(link_name(id)),
            (Self::Layer(id), "lower") => text(&inventory.lower(layer(id)?)?),
            (Self::Links, link) => Entry::Symlink(format!("../{}/diff", inventory.linked(link)?)),
            _ => return None,
        })
    }
}

struct Directory {
    nodes: Arc<ItemNodes>,
    state: Arc<CurrentState>,
    path: String,
    folder: Folder,
}

pub(super) fn node(nodes: &Arc<ItemNodes>) -> Node {
    let top = Directory { nodes: nodes.clone(), state: Arc::default(), path: NAME.to_owned(), folder: Folder::Top };
    Node::live(NAME.into(), top)
}

impl Directory {
    fn subdirectory(&self, path: String, folder: Folder) -> Node {
        Node::live(path.clone().into(), Self { nodes: self.nodes.clone(), state: self.state.clone(), path, folder })
    }

    fn find(&self, name: &str) -> Result<Option<Node>> {
        // This repeats only if the image that holds a layer has just been removed or replaced.
        for _ in 0..8 {
            let view = self.nodes.view()?;
            let state = self.state.of(&view.snapshot);
            let Some(entry) = self.folder.entry(&state.inventory, name) else { break };
            let path = format!("{}/{name}", self.path);
            let node = match entry {
                Entry::Folder(folder) => Some(self.subdirectory(path, folder)),
                Entry::File(file) => Some(synthetic::file(path.into(), file.content, &file.digest)),
                Entry::Symlink(target) => Some(synthetic::symlink(path.into(), target.into())),
                Entry::Layer(layer, form) => {
                    let layers = view.snapshot.image_layers();
                    let Some(item) = layers.get(oci::layer_name(&layer.diff_id).as_bytes()) else { break };
                    self.nodes.node(&view, path.into(), item, form)
                }
            };
            if node.is_some() {
                return Ok(node);
            }
            self.catalog().refresh(Urgency::Now)?;
        }
        Ok(None)
    }
}

impl LiveDirectory for Directory {
    fn catalog(&self) -> &Catalog {
        &self.nodes.catalog
    }

    /// With a new lock file and an old list, a running podman would keep the old list for good.
    fn is_volatile(&self) -> bool {
        matches!(self.folder, Folder::Images | Folder::Layers)
    }

    fn lookup(&self, name: &[u8]) -> Result<Option<Node>> {
        let Ok(name) = str::from_utf8(name) else { return Ok(None) };
        // A podman that starts right after an import must find the image.
        if matches!(name, "images.json" | "layers.json") {
            self.catalog().refresh(Urgency::Miss)?;
        }
        self.find(name)
    }

    fn list_after(&self, cookie: u64, visit: Visit) -> Result<()> {
        let state = self.state.of(&self.catalog().snapshot()?);
        let listing = state.listing(&self.path, || {
            let names = self.folder.names(&state.inventory);
            let mut listing: Vec<_> = names.into_iter().map(|name| (cookie_of(name.as_bytes()), name)).collect();
            listing.sort_unstable();
            listing
        });
        for (cookie, name) in &listing[listing.partition_point(|(other, _)| *other <= cookie)..] {
            if let Some(node) = self.find(name)?
                && !visit(name.as_bytes(), *cookie, node)?
            {
                break;
            }
        }
        Ok(())
    }
}
