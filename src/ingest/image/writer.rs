//! Stores images as cfsctl does, wherever their blobs come from, checking every digest.

use std::collections::{HashMap, HashSet};
use std::io;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::checked_claims::checked_claims;
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, ensure};
use crate::formats::Kind;
use crate::formats::compression::{Compression, inflation_limit};
use crate::formats::oci::BlobSource;
use crate::formats::oci::choose::ChosenManifest;
use crate::formats::oci::{self, Config, Manifest, ManifestClaim};
use crate::formats::splitstream::{ContentType, Link, Sizes, Stream};
use crate::ingest::background_reader::{BoxedReader, peek};
use crate::ingest::kinds::tar::store_layer;
use crate::ingest::report::Imported;
use crate::ingest::streams::{StoredStream, Streams};
use crate::report::progress;
use crate::sys::parallel;
use crate::view::Section;

pub(in crate::ingest) const LAYERS_AT_ONCE: usize = 4;

/// A layer as it comes, compressed or not.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct LayerBlob {
    /// The blob's name in messages. Two blobs with one name are the same bytes.
    pub(super) shown: String,
    pub(super) size: u64,
    /// The digest that the blob's reader checks, if any.
    pub(super) digest: Option<Sha256Digest>,
}

impl LayerBlob {
    fn of(layer: &oci::Descriptor) -> Self {
        Self { shown: format!("blob {}", layer.digest), size: layer.size, digest: Some(layer.digest) }
    }
}

/// Writes the images of one source, reading a layer once however many of them have it.
pub(in crate::ingest) struct ImageWriter<'s> {
    pub(super) streams: &'s Streams<'s>,
    stored: Mutex<HashMap<LayerBlob, StoredStream>>,
}

/// Stores a layer's blob of `size` bytes. The result's digest is the layer's diff id.
pub(in crate::ingest) fn store_blob(
    streams: &Streams,
    blob: BoxedReader,
    size: u64,
    shown: &str,
) -> Result<StoredStream> {
    tracing::debug!("storing {shown}");
    let (head, input) = peek(blob)?;
    match Compression::of(&head) {
        Some(compression) => {
            store_layer(streams, Box::new(compression.decoder(input)?.named(shown)), inflation_limit(size))
        }
        None => store_layer(streams, input, u64::MAX),
    }
}

impl<'s> ImageWriter<'s> {
    pub(in crate::ingest) fn new(streams: &'s Streams<'s>) -> Self {
        Self { streams, stored: Mutex::default() }
    }

    /// Like [`Streams::with_rollback`], and forgets the layers that are rolled back.
    pub(super) fn with_rollback<T>(&self, write: impl FnOnce() -> Result<T>) -> Result<T> {
        let stored = self.stored.lock().clone();
        self.streams.with_rollback(write).inspect_err(|_| *self.stored.lock() = stored)
    }

    /// Stores `tar` in place of what the blob holds, if it has this diff id. Otherwise nothing of it stays.
    ///
    /// The blob itself is not seen, so it is not noted as checked.
    #[cfg(feature = "remote")]
    pub(in crate::ingest) fn store_rebuilt(
        &self,
        blob: &oci::Descriptor,
        diff_id: &Sha256Digest,
        tar: &crate::content::Content,
    ) -> Result<()> {
        self.with_rollback(|| {
            let most = inflation_limit(blob.size);
            crate::formats::compression::check_inflation(tar.size(), most)?;
            let bar = progress::bar(format!("layer {}", &diff_id.hex()[..12]), Some(tar.size()));
            let stored = store_layer(self.streams, Box::new(bar.wrap_read(tar.reader())), most)?;
            check_diff_id(&stored, diff_id)?;
            self.stored.lock().insert(LayerBlob::of(blob), stored);
            Ok(())
        })
    }

    /// Stores the image of a manifest under each of `names`.
    pub(in crate::ingest) fn store(
        &self,
        blobs: &impl BlobSource,
        ChosenManifest { json: original, manifest, indexes, .. }: &ChosenManifest,
        config: &[u8],
        names: &[String],
    ) -> Result<Vec<Imported>> {
        let listed: Vec<_> = manifest.layers.iter().map(LayerBlob::of).collect();
        let open = |position: usize| blobs.blob(&manifest.layers[position]);
        let layers = self.store_layers(config, &listed, blobs.is_remote(), open)?;
        let is_dockers = manifest.config.media_type == oci::DOCKER_CONFIG_TYPE;
        let mut claims = self.blob_claims(manifest, &layers);
        let json = if is_dockers { with_oci_types(original)? } else { original.clone() };
        let digest = Sha256Digest::of(&json);
        for index in indexes {
            self.streams.store_original(digest, blobs.manifest(index)?)?;
        }
        if is_dockers {
            self.streams.store_original(digest, original.clone())?;
        }
        if is_dockers || names_a_source(&json) {
            claims.push((ManifestClaim::Source, is_dockers));
        }
        self.finish(json, config.to_vec(), &layers, &claims, names)
    }

    /// Returns what the manifest claims of each layer's blob, and whether that has been checked.
    fn blob_claims(&self, manifest: &Manifest, layers: &[StoredStream]) -> Vec<(ManifestClaim, bool)> {
        let (mut claims, mut of_other_images) = (Vec::new(), None);
        for (blob, layer) in manifest.layers.iter().zip(layers) {
            let claim = ManifestClaim::Blob { blob: blob.digest, diff_id: layer.digest };
            let is_checked = self.streams.has_checked(blob.digest, layer)
                || of_other_images.get_or_insert_with(|| checked_claims(&self.streams.source)).contains(&claim);
            claims.push((claim, is_checked));
        }
        claims
    }

    /// Stores the layers of an image. `open` reads the one of `blobs` at a position.
    pub(super) fn store_layers(
        &self,
        config: &[u8],
        blobs: &[LayerBlob],
        skip_present: bool,
        open: impl Fn(usize) -> Result<BoxedReader> + Sync,
    ) -> Result<Vec<StoredStream>> {
        let config = Config::parse(config)?;
        let diff_ids = config.diff_ids();
        let (listed, expected) = (blobs.len(), diff_ids.len());
        ensure!(listed == expected, Damaged, "its manifest has {listed} layers and its config {expected}");

        let mut seen: HashSet<LayerBlob> = self.stored.lock().keys().cloned().collect();
        let unread: Vec<usize> = (0..blobs.len()).filter(|&position| seen.insert(blobs[position].clone())).collect();
        parallel::try_map(&unread, LAYERS_AT_ONCE, |&position| {
            let (blob, diff_id) = (&blobs[position], &diff_ids[position]);
            let present = if skip_present { self.streams.existing(ContentType::LAYER, diff_id) } else { None };
            let stored = match present {
                Some(present) => {
                    // The tar may have been imported by itself, under laxer rules.
                    let stream = Stream::open(&self.streams.objects, &present.id)?;
                    Sizes::try_both(|sizes| stream.scan_layer(sizes, |_| Ok(()))).context(&blob.shown)?;
                    tracing::info!("layer {diff_id} is present already");
                    present
                }
                None => {
                    let stored = self.read_layer(blob, diff_id, || open(position)).context(&blob.shown)?;
                    if let Some(digest) = blob.digest {
                        self.streams.note_blob(digest, &stored);
                    }
                    stored
                }
            };
            self.stored.lock().insert(blob.clone(), stored);
            Ok(())
        })?;

        let stored = self.stored.lock();
        let layer = |(blob, diff_id): (&LayerBlob, &Sha256Digest)| {
            check_diff_id(&stored[blob], diff_id).context(&blob.shown)?;
            Ok(stored[blob].clone())
        };
        blobs.iter().zip(diff_ids).map(layer).collect()
    }

    fn read_layer(
        &self,
        blob: &LayerBlob,
        diff_id: &Sha256Digest,
        open: impl Fn() -> Result<BoxedReader>,
    ) -> Result<StoredStream> {
        let bar = progress::bar(format!("layer {}", &diff_id.hex()[..12]), Some(blob.size));
        match store_blob(self.streams, Box::new(bar.wrap_read(open()?)), blob.size, &blob.shown) {
            // A wrong blob fails in the decompressor first, but its digest is the cause to name.
            Err(error) if error.kind() == ErrorKind::Damaged => {
                io::copy(&mut open()?, &mut io::sink())?;
                Err(error)
            }
            stored => stored,
        }
    }

    /// Stores the two documents, a mark for each of `claims` that is not checked, and the tags.
    pub(super) fn finish(
        &self,
        manifest: Vec<u8>,
        config: Vec<u8>,
        layers: &[StoredStream],
        claims: &[(ManifestClaim, bool)],
        names: &[String],
    ) -> Result<Vec<Imported>> {
        let streams = self.streams;
        let mut links: Vec<_> =
            layers.iter().map(|layer| Link { name: layer.digest.to_string(), target: layer.id }).collect();
        let config = streams.store_config(config, links.clone())?;
        links.push(Link { name: format!("config:{}", config.digest), target: config.id });
        let mut outdated = Vec::new();
        for &(claim, is_checked) in claims {
            if is_checked {
                outdated.push(claim.key());
            } else {
                links.push(claim.mark(config.id));
            }
        }
        let manifest = streams.store_manifest(manifest, links, outdated)?;
        let size = layers.iter().map(|layer| layer.size).sum();
        let tag = |name: &String| {
            let tag = oci::tag_ref(name)?;
            streams.transaction.set_ref(&tag, &manifest.name)?;
            let path = Section::Images.path_to(&oci::image_path(&tag).unwrap_or_default());
            Ok(Imported {
                path,
                kind: Kind::Image,
                size,
                decompressed: None,
                added: streams.transaction.take_added(),
                savings: None,
            })
        };
        names.iter().map(tag).collect()
    }
}

fn check_diff_id(layer: &StoredStream, expected: &Sha256Digest) -> Result<()> {
    ensure!(layer.digest == *expected, Damaged, "its diff id is {}, where the config says {expected}", layer.digest);
    Ok(())
}

/// Anyone can write the annotation that [`with_oci_types`] adds.
fn names_a_source(manifest: &[u8]) -> bool {
    !serde_json::from_slice::<Value>(manifest).is_ok_and(|fields| fields["annotations"][oci::SOURCE_DIGEST].is_null())
}

/// cfsctl takes an image with Docker's media types for an artifact, and finds no layers in it.
fn with_oci_types(manifest: &[u8]) -> Result<Vec<u8>> {
    let mut converted: serde_json::Map<String, Value> = serde_json::from_slice(manifest)?;
    let retype = |descriptor: &mut Value, media_type: String| {
        descriptor.as_object_mut().map(|fields| fields.insert("mediaType".into(), media_type.into()))
    };
    converted.get_mut("config").and_then(|config| retype(config, oci::CONFIG_TYPE.to_owned()));
    for layer in converted.get_mut("layers").and_then(Value::as_array_mut).into_iter().flatten() {
        let suffix = match layer["mediaType"].as_str().unwrap_or_default() {
            known if known.ends_with("gzip") => "+gzip",
            known if known.ends_with("zstd") => "+zstd",
            _ => "",
        };
        retype(layer, format!("{}{suffix}", oci::LAYER_TYPE));
    }
    let digest = Sha256Digest::of(manifest);
    tracing::info!("the Docker manifest {digest} is stored with OCI media types, and so under another digest");
    converted.insert("mediaType".into(), oci::MANIFEST_TYPE.into());
    if let Some(annotations) = converted.entry("annotations").or_insert_with(|| json!({})).as_object_mut() {
        annotations.insert(oci::SOURCE_DIGEST.into(), digest.to_string().into());
    }
    Ok(serde_json::to_vec(&converted)?)
}
