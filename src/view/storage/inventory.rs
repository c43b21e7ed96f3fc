//! The images and layers that podman is shown, their ids, and the two files that list them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::{DateTime, FixedOffset, SecondsFormat};
use serde_json::{Value, json};

use super::documents::{Document, Documents};
use super::reference;
use crate::digest::Sha256Digest;
use crate::formats::oci::{self, Descriptor};
use crate::report::warn_once;
use crate::text::escape::escaped;

/// The length of podman's own names in `overlay/l/`.
const LINK_BYTES: usize = 26;

/// One name of an image that can be shown.
pub(super) struct TaggedImage {
    pub(super) name: String,
    pub(super) documents: Arc<Documents>,
    /// Each layer's diff id and size, lowest first.
    pub(super) layers: Vec<(Sha256Digest, u64)>,
}

/// To podman, all tags that have the same config are one image.
struct PodmanImage {
    names: Vec<String>,
    digest: Sha256Digest,
    created: String,
    top_layer: Option<String>,
    /// The image's manifests and its config, by podman's key for each.
    documents: BTreeMap<String, Document>,
}

/// A layer on top of particular lower ones.
#[derive(Clone)]
pub(super) struct PodmanLayer {
    pub(super) diff_id: Sha256Digest,
    size: u64,
    parent: Option<String>,
    blob: Descriptor,
    created: String,
}

pub(super) struct Inventory {
    images: BTreeMap<String, PodmanImage>,
    pub(super) layers: BTreeMap<String, PodmanLayer>,
    pub(super) images_json: Document,
    pub(super) layers_json: Document,
}

/// Returns a layer's name in `overlay/l/`. Containers record it, so it depends on nothing but the id.
pub(super) fn link_name(layer_id: &str) -> &str {
    &layer_id[..LINK_BYTES]
}

/// Returns podman's id, which is not the OCI chain id. With any other id, podman copies the layer before it builds on
/// it.
fn layer_id(parent: Option<&str>, digest: &Sha256Digest) -> String {
    match parent {
        Some(parent) => Sha256Digest::of(format!("{parent}+{}", digest.hex()).as_bytes()).hex(),
        None => digest.hex(),
    }
}

fn file_name(key: &str) -> String {
    if key == "manifest" { key.to_owned() } else { format!("={}", BASE64_STANDARD.encode(key)) }
}

fn time(time: Option<DateTime<FixedOffset>>) -> String {
    time.unwrap_or_default().to_rfc3339_opts(SecondsFormat::AutoSi, true)
}

impl Inventory {
    pub(super) fn new(tags: &[TaggedImage]) -> Self {
        let (mut images, mut layers) = (BTreeMap::new(), BTreeMap::new());
        for (tag, name) in tags.iter().zip(unique_names(tags)) {
            let Documents { manifest, config, originals, registry_digest, created, .. } = &*tag.documents;
            let top_layer = add_layers(&mut layers, tag);
            let image = images.entry(config.digest.hex()).or_insert_with(|| PodmanImage {
                names: Vec::new(),
                digest: *registry_digest,
                created: time(*created),
                top_layer,
                documents: [("manifest".to_owned(), manifest.clone()), (config.digest.to_string(), config.clone())]
                    .into(),
            });
            for document in originals.iter().chain([manifest]) {
                image.documents.insert(format!("manifest-{}", document.digest), document.clone());
            }
            image.names.extend(name);
        }
        let disputed = disputed_blobs(&layers);
        let list = |entries: Vec<Value>| Document::of(Value::from(entries).to_string().into_bytes());
        Self {
            images_json: list(images.iter().map(|(id, image)| image.to_json(id)).collect()),
            layers_json: list(layers.iter().map(|(id, layer)| layer.to_json(id, &disputed)).collect()),
            images,
            layers,
        }
    }

    pub(super) fn image_ids(&self) -> impl Iterator<Item = &String> {
        self.images.keys()
    }

    /// Returns the files of `overlay-images/ID/`, by name.
    pub(super) fn image_files(&self, id: &str) -> Option<BTreeMap<String, &Document>> {
        Some(self.images.get(id)?.documents.iter().map(|(key, document)| (file_name(key), document)).collect())
    }

    /// Returns the id of the layer whose [`link_name`] is `link`.
    pub(super) fn linked(&self, link: &str) -> Option<&String> {
        self.layers.range(link.to_owned()..).next().map(|(id, _)| id).filter(|id| link_name(id) == link)
    }

    /// Returns the content of a layer's file `lower`: the links to all layers below it, nearest first.
    pub(super) fn lower(&self, layer: &PodmanLayer) -> Option<String> {
        let below = std::iter::successors(layer.parent.as_ref(), |id| self.layers[*id].parent.as_ref());
        let links: Vec<_> = below.map(|id| format!("l/{}", link_name(id))).collect();
        (!links.is_empty()).then(|| links.join(":"))
    }
}

/// podman refuses a store that has a name twice. A name that is written as podman writes it comes first.
fn unique_names(tags: &[TaggedImage]) -> Vec<Option<String>> {
    let written: BTreeSet<_> = tags.iter().map(|tag| &tag.name).collect();
    let mut taken = BTreeSet::new();
    let mut names = Vec::new();
    for tag in tags {
        let shown = escaped(&tag.name);
        names.push(match reference::qualified(&tag.name) {
            Some(name) if (name == tag.name || !written.contains(&name)) && taken.insert(name.clone()) => Some(name),
            Some(name) => {
                warn_once(format_args!("podman does not get the name {shown}: to it, that is {name}, which is taken"));
                None
            }
            None => {
                warn_once(format_args!("podman does not get the name {shown}: it takes only such as a.example/b-c:1"));
                None
            }
        });
    }
    names
}

/// Adds the image's layers, and returns the id of the highest.
fn add_layers(layers: &mut BTreeMap<String, PodmanLayer>, tag: &TaggedImage) -> Option<String> {
    let mut parent: Option<String> = None;
    for (&(diff_id, size), blob) in tag.layers.iter().zip(&tag.documents.blobs) {
        let id = layer_id(parent.as_deref(), &diff_id);
        // podman would put this layer into any image that names the blob, so an unchecked one is left out.
        let blob = blob.clone().unwrap_or_else(|| Descriptor::new(oci::LAYER_TYPE, diff_id, size));
        let layer = PodmanLayer { diff_id, size, parent, blob: blob.clone(), created: time(tag.documents.created) };
        // An entry names one blob. A second entry that no image uses keeps `podman pull` from fetching another.
        if layers.entry(id.clone()).or_insert_with(|| layer.clone()).blob.digest != blob.digest
            && blob.digest != diff_id
        {
            layers.insert(Sha256Digest::of(format!("{id} as {}", blob.digest).as_bytes()).hex(), layer);
        }
        parent = Some(id);
    }
    parent
}

/// cfsctl and earlier releases believe a manifest about a layer that is here already, and leave no mark.
/// So a blob that manifests give different contents is left for podman to fetch.
fn disputed_blobs(layers: &BTreeMap<String, PodmanLayer>) -> HashSet<Sha256Digest> {
    let (mut contents, mut disputed) = (HashMap::new(), HashSet::new());
    for layer in layers.values() {
        if *contents.entry(layer.blob.digest).or_insert(layer.diff_id) != layer.diff_id {
            disputed.insert(layer.blob.digest);
        }
    }
    disputed
}

impl PodmanImage {
    fn to_json(&self, id: &str) -> Value {
        let each = |field: fn(&Document) -> Value| -> BTreeMap<_, _> {
            self.documents.iter().map(|(key, document)| (key, field(document))).collect()
        };
        json!({
            "id": id,
            "digest": self.digest,
            "names": self.names,
            "layer": self.top_layer,
            "created": self.created,
            "metadata": "{}",
            "big-data-names": self.documents.keys().collect::<Vec<_>>(),
            "big-data-sizes": each(|document| document.content.size().into()),
            "big-data-digests": each(|document| json!(document.digest)),
        })
    }
}

impl PodmanLayer {
    pub(super) fn is_lowest(&self) -> bool {
        self.parent.is_none()
    }

    fn to_json(&self, id: &str, disputed: &HashSet<Sha256Digest>) -> Value {
        // These are podman's numbers for the compressions.
        let compression = match &self.blob.media_type {
            media_type if media_type.ends_with("gzip") => 2,
            media_type if media_type.ends_with("zstd") => 4,
            _ => 0,
        };
        json!({
            "id": id,
            "parent": self.parent,
            "created": self.created,
            "diff-digest": self.diff_id,
            "diff-size": self.size,
            "compressed-diff-digest": Some(self.blob.digest).filter(|digest| !disputed.contains(digest)),
            "compressed-size": self.blob.size,
            "compression": compression,
        })
    }
}
