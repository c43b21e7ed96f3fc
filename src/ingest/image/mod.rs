//! Stores an image as cfsctl does, wherever its blobs come from, checking every digest.

pub(super) mod archive;

use std::collections::BTreeMap;
use std::io::{self, Read};

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::feed::{Reader, peek};
use super::kinds::tar::store_tar;
use super::report::Imported;
use super::streams::{Stored, Streams};
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, bail, ensure, error};
use crate::formats::Kind;
use crate::formats::compression::{Compression, inflation_limit};
use crate::formats::oci::{self, Config, Descriptor, Index, Manifest, Platform};
use crate::formats::splitstream::{ContentType, Link};
use crate::view::Section;
use crate::{limits, parallel, progress};

const LAYERS_AT_ONCE: usize = 4;
const DOCKER_CONFIG_TYPE: &str = "application/vnd.docker.container.image.v1+json";

/// Where an image comes from. Nothing that it returns is trusted.
pub(super) trait Blobs: Sync {
    fn blob(&self, descriptor: &Descriptor) -> Result<Reader>;

    /// A manifest or an index.
    fn manifest(&self, descriptor: &Descriptor) -> Result<Reader> {
        self.blob(descriptor)
    }

    /// An archive can list platforms whose manifests it does not hold.
    fn may_have(&self, _descriptor: &Descriptor) -> bool {
        true
    }

    /// Whether a layer that the repository has is worth not reading.
    fn is_slow(&self) -> bool {
        false
    }
}

/// Fails at its end unless it gave what the descriptor says.
struct Checked {
    input: Reader,
    hasher: Sha256,
    read: u64,
    expected: (Sha256Digest, u64),
}

impl Read for Checked {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let read = self.input.read(buf)?;
        self.hasher.update(&buf[..read]);
        self.read += read as u64;
        let ((digest, size), at_end) = (self.expected, read == 0 && !buf.is_empty());
        if self.read > size || (at_end && self.read < size) {
            return Err(
                error!(Damaged, "it does not match its digest: its size is not the declared {size} bytes").into()
            );
        }
        match at_end.then(|| Sha256Digest::from(self.hasher.clone())) {
            Some(found) if found != digest => {
                Err(error!(Damaged, "it does not match its digest: it hashes to {found}").into())
            }
            _ => Ok(read),
        }
    }
}

fn checked(input: Reader, descriptor: &Descriptor) -> Checked {
    Checked { input, hasher: Sha256::new(), read: 0, expected: (descriptor.digest, descriptor.size) }
}

fn read_document(open: impl FnOnce(&Descriptor) -> Result<Reader>, descriptor: &Descriptor) -> Result<Vec<u8>> {
    let read = || {
        ensure!(
            descriptor.size <= limits::JSON_BYTES,
            TooLarge,
            "it is over the limit of {} bytes",
            limits::JSON_BYTES
        );
        let mut bytes = Vec::new();
        checked(open(descriptor)?, descriptor).read_to_end(&mut bytes)?;
        Ok(bytes)
    };
    read().with_context(|| format!("blob {}", descriptor.digest))
}

/// The manifest for the platform among `offered` and the indexes in it.
pub(super) fn choose_manifest(
    blobs: &impl Blobs,
    offered: &[Descriptor],
    wanted: Option<&Platform>,
) -> Result<Vec<u8>> {
    let manifest_of = |descriptor: &Descriptor| read_document(|descriptor| blobs.manifest(descriptor), descriptor);
    let mut pending: Vec<_> = offered.iter().rev().map(|descriptor| (descriptor.clone(), 0)).collect();
    let mut images = Vec::new();
    for visited in 0.. {
        let Some((descriptor, depth)) = pending.pop() else { break };
        let within_limits = visited + pending.len() <= limits::INDEX_MANIFESTS && depth <= limits::INDEX_DEPTH;
        ensure!(
            within_limits,
            TooLarge,
            "its indexes hold over {} manifests or nest over {} deep",
            limits::INDEX_MANIFESTS,
            limits::INDEX_DEPTH
        );
        let is_index = descriptor.media_type.contains(".index.") || descriptor.media_type.contains(".list.");
        if let Some(platform) = descriptor.platform.clone().filter(|_| !is_index) {
            images.extend(blobs.may_have(&descriptor).then_some((platform, descriptor)));
            continue;
        }
        let document = manifest_of(&descriptor)?;
        if let Ok(index) = serde_json::from_slice::<Index>(&document) {
            pending.extend(index.manifests.into_iter().rev().map(|inner| (inner, depth + 1)));
            continue;
        }
        let config = serde_json::from_slice::<Manifest>(&document).context("its manifest")?.config;
        match Config::parse(&read_document(|config| blobs.blob(config), &config)?) {
            Ok(config) => images.push((config.platform, descriptor)),
            // An artifact beside the images.
            Err(error) if error.kind() == ErrorKind::Unsupported && !(images.is_empty() && pending.is_empty()) => {}
            Err(error) => return Err(error),
        }
    }

    // Attestations pose as images of this platform.
    images.retain(|(offered, _)| offered.to_string() != "unknown/unknown");
    let platform = wanted.cloned().unwrap_or_else(Platform::host);
    let best = images
        .iter()
        .filter_map(|(offered, descriptor)| Some((platform.distance_to(offered)?, descriptor)))
        .min_by_key(|found| found.0);
    match (best, &images[..]) {
        (Some((_, descriptor)), _) => manifest_of(descriptor),
        (None, []) => Err(error!(NotFound, "it holds no image")),
        (None, [(only, descriptor)]) if wanted.is_none() => {
            tracing::warn!("the image is for {only}, and this machine is {platform}");
            manifest_of(descriptor)
        }
        (None, _) => {
            let offered: Vec<_> = images.iter().map(|(offered, _)| offered.to_string()).collect();
            bail!(NotFound, "it has no image for {platform}; choose one of {} with --platform", offered.join(", "))
        }
    }
}

/// Stores the image of `manifest` under each of `names`.
pub(super) fn import_manifest(
    streams: &Streams,
    blobs: &impl Blobs,
    manifest: Vec<u8>,
    names: &[String],
) -> Result<Vec<Imported>> {
    let parsed: Manifest = serde_json::from_slice(&manifest).context("its manifest")?;
    let config = read_document(|descriptor| blobs.blob(descriptor), &parsed.config)?;
    let open = |position: usize| {
        Ok(Box::new(checked(blobs.blob(&parsed.layers[position])?, &parsed.layers[position])) as Reader)
    };
    let sizes: Vec<_> = parsed.layers.iter().map(|layer| (format!("blob {}", layer.digest), layer.size)).collect();
    let layers = store_layers(streams, &config, &sizes, blobs.is_slow(), open)?;
    if parsed.config.media_type != DOCKER_CONFIG_TYPE {
        return finish(streams, manifest, config, &layers, names);
    }
    finish(streams, with_oci_types(&manifest)?, config, &layers, names)
}

/// cfsctl takes an image with Docker's media types for an artifact, and finds no layers in it.
fn with_oci_types(manifest: &[u8]) -> Result<Vec<u8>> {
    let mut converted: serde_json::Map<String, Value> = serde_json::from_slice(manifest)?;
    let retype = |descriptor: &mut Value, media_type: String| {
        descriptor.as_object_mut().map(|fields| fields.insert("mediaType".into(), media_type.into()))
    };
    converted.get_mut("config").and_then(|config| retype(config, oci::CONFIG_TYPE.to_owned()));
    for layer in converted.get_mut("layers").and_then(Value::as_array_mut).into_iter().flatten() {
        let suffix = ["gzip", "zstd"]
            .into_iter()
            .find(|suffix| layer["mediaType"].as_str().is_some_and(|known| known.ends_with(suffix)));
        retype(
            layer,
            suffix.map_or_else(|| oci::LAYER_TYPE.to_owned(), |suffix| format!("{}+{suffix}", oci::LAYER_TYPE)),
        );
    }
    let digest = Sha256Digest::of(manifest);
    tracing::info!("the Docker manifest {digest} is stored with OCI media types, and so under another digest");
    converted.insert("mediaType".into(), oci::MANIFEST_TYPE.into());
    if let Some(annotations) = converted.entry("annotations").or_insert_with(|| json!({})).as_object_mut() {
        annotations.insert(oci::SOURCE_DIGEST.into(), digest.to_string().into());
    }
    Ok(serde_json::to_vec(&converted)?)
}

/// `blobs` has a name for messages and a size for each layer, and `open` reads the one at a position.
pub(super) fn store_layers(
    streams: &Streams,
    config: &[u8],
    blobs: &[(String, u64)],
    skip_present: bool,
    open: impl Fn(usize) -> Result<Reader> + Sync,
) -> Result<Vec<Stored>> {
    let config = Config::parse(config)?;
    let diff_ids = config.diff_ids();
    ensure!(
        diff_ids.len() == blobs.len(),
        Damaged,
        "its manifest has {} layers and its config {}",
        blobs.len(),
        diff_ids.len()
    );
    let store = |&position: &usize| {
        let ((shown, size), diff_id) = (&blobs[position], &diff_ids[position]);
        if let Some(present) = skip_present.then(|| streams.existing(ContentType::LAYER, diff_id, &[])).flatten() {
            tracing::info!("layer {diff_id} is present already");
            return Ok(present);
        }
        let (head, input) = peek(Box::new(
            progress::bar(format!("layer {}", &diff_id.hex()[..12]), Some(*size)).wrap_read(open(position)?),
        ))?;
        let stored = match Compression::of(&head) {
            Some(compression) => {
                store_tar(streams, Box::new(compression.decoder(input)?), inflation_limit(*size), shown)
            }
            None => store_tar(streams, input, u64::MAX, shown),
        };
        let stored = match stored {
            // A wrong blob fails in the decompressor first, but its digest is the cause to name.
            Err(error) if error.kind() == ErrorKind::Damaged => {
                return Err(io::copy(&mut open(position)?, &mut io::sink()).err().map_or(error, Into::into));
            }
            stored => stored?,
        };
        ensure!(
            stored.digest == *diff_id,
            Damaged,
            "its diff id is {}, where the config says {diff_id}",
            stored.digest
        );
        Ok(stored)
    };
    let first_of = |position: usize| {
        (0..position)
            .find(|&other| (&blobs[other], diff_ids[other]) == (&blobs[position], diff_ids[position]))
            .unwrap_or(position)
    };
    let distinct: Vec<_> = (0..blobs.len()).filter(|&position| first_of(position) == position).collect();
    let stored = parallel::try_map(&distinct, LAYERS_AT_ONCE, |position| store(position).context(&blobs[*position].0))?;
    let by_position: BTreeMap<_, _> = distinct.into_iter().zip(stored).collect();
    Ok((0..blobs.len()).map(|position| by_position[&first_of(position)].clone()).collect())
}

/// Stores the two documents, and the tags.
pub(super) fn finish(
    streams: &Streams,
    manifest: Vec<u8>,
    config: Vec<u8>,
    layers: &[Stored],
    names: &[String],
) -> Result<Vec<Imported>> {
    let mut links: Vec<_> =
        layers.iter().map(|layer| Link { name: layer.digest.to_string(), target: layer.id }).collect();
    let config = streams.store_whole(&config.into(), ContentType::CONFIG, links.clone())?;
    links.push(Link { name: format!("config:{}", config.digest), target: config.id });
    let manifest = streams.store_whole(&manifest.into(), ContentType::MANIFEST, links)?;
    let size = layers.iter().map(|layer| layer.size).sum();
    let tag = |name: &String| {
        let tag = oci::tag_ref(name)?;
        streams.transaction.set_ref(&tag, &manifest.name)?;
        let path = Section::Images.path_to(&oci::image_path(&tag).unwrap_or_default());
        Ok(Imported { path, kind: Kind::Image, size, decompressed: None, added: streams.transaction.take_added() })
    };
    names.iter().map(tag).collect()
}
