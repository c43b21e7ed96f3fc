//! The few fields of OCI and Docker JSON documents that we act on, and the names of images.
//!
//! Documents are stored as the bytes that came, so nothing else in them needs to parse.

mod blobs;
mod checked;
pub(crate) mod choose;
mod claim;
pub(crate) mod cosign;
pub(crate) mod grammar;
mod names;
mod origin;
mod original;
mod platform;

use std::collections::BTreeMap;

use serde::de::{Error as _, IgnoredAny};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

pub(crate) use blobs::BlobSource;
pub(crate) use checked::CheckedReader;
pub(crate) use claim::ManifestClaim;
pub(crate) use names::{BLOBS, TAGS, blob_path, diff_id_in, image_name, image_path, layer_name, tag_ref};
pub(crate) use origin::ArtifactOrigin;
pub(crate) use original::{link_to_original, originals_among};
pub use platform::Platform;

use crate::digest::Sha256Digest;
use crate::error::{Result, ensure, error};
use crate::limits;

pub(crate) const INDEX_TYPE: &str = "application/vnd.oci.image.index.v1+json";
pub(crate) const MANIFEST_TYPE: &str = "application/vnd.oci.image.manifest.v1+json";
pub(crate) const CONFIG_TYPE: &str = "application/vnd.oci.image.config.v1+json";
pub(crate) const LAYER_TYPE: &str = "application/vnd.oci.image.layer.v1.tar";
pub(crate) const DOCKER_INDEX_TYPE: &str = "application/vnd.docker.distribution.manifest.list.v2+json";
pub(crate) const DOCKER_MANIFEST_TYPE: &str = "application/vnd.docker.distribution.manifest.v2+json";
pub(crate) const DOCKER_CONFIG_TYPE: &str = "application/vnd.docker.container.image.v1+json";
/// These two annotations of a layout's index give an image's whole name, and its name or only its tag.
pub(crate) const FULL_NAME: &str = "io.containerd.image.name";
pub(crate) const REF_NAME: &str = "org.opencontainers.image.ref.name";
/// This annotation names the file that a layer was made from.
pub(crate) const TITLE: &str = "org.opencontainers.image.title";
/// This annotation gives the digest that a manifest had before it was given OCI media types.
pub(crate) const SOURCE_DIGEST: &str = "mpkgfs.source.digest";

/// Go writes an empty list as `null`.
pub(crate) fn null_as_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    deserializer: D,
) -> Result<T, D::Error> {
    Option::deserialize(deserializer).map(Option::unwrap_or_default)
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Descriptor {
    #[serde(default)]
    pub(crate) media_type: String,
    pub(crate) digest: Sha256Digest,
    pub(crate) size: u64,
    #[serde(default, skip_serializing)]
    pub(crate) platform: Option<Platform>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty", deserialize_with = "null_as_default")]
    pub(crate) annotations: BTreeMap<String, String>,
    #[serde(default, skip_serializing)]
    pub(crate) artifact_type: Option<String>,
    #[serde(default, skip_serializing, deserialize_with = "null_as_default")]
    pub(crate) urls: Vec<String>,
}

impl Descriptor {
    pub(crate) fn new(media_type: &str, digest: Sha256Digest, size: u64) -> Self {
        let media_type = media_type.to_owned();
        Self {
            media_type,
            digest,
            size,
            platform: None,
            annotations: BTreeMap::new(),
            artifact_type: None,
            urls: Vec::new(),
        }
    }

    pub(crate) fn of(media_type: &str, blob: &[u8]) -> Self {
        Self::new(media_type, Sha256Digest::of(blob), blob.len() as u64)
    }

    /// Returns what a layout's index calls the image: a whole name, or only a tag.
    pub(crate) fn image_name(&self) -> Option<&str> {
        match (self.annotations.get(FULL_NAME), self.annotations.get(REF_NAME)) {
            // `export` gives a short name in both ways: as it was, and as docker completes it.
            (Some(full), Some(short)) if short.contains(':') && full.ends_with(&format!("/{short}")) => Some(short),
            (full, short) => full.or(short).map(String::as_str),
        }
    }

    pub(crate) fn is_index(&self) -> bool {
        self.media_type.contains(".index.") || self.media_type.contains(".list.")
    }

    /// Whether the blob may be a manifest or an index. If it has no type, only reading it tells.
    pub(crate) fn may_be_manifest(&self) -> bool {
        let is_named = |word| self.media_type.contains(word);
        self.media_type.is_empty() || self.is_index() || is_named("image.manifest") || is_named("distribution.manifest")
    }

    /// Each family of tools has a media type of its own for Wasm.
    pub(crate) fn is_wasm(&self) -> bool {
        self.media_type == "application/wasm" || self.media_type.ends_with("+wasm")
    }

    fn may_be_tar(&self) -> bool {
        let is_named = |word| self.media_type.contains(word);
        matches!(&*self.media_type, "" | "application/octet-stream") || (is_named("tar") && !is_named("wasm"))
    }
}

#[derive(Deserialize)]
pub(crate) struct Index {
    #[serde(deserialize_with = "known_hashes")]
    pub(crate) manifests: Vec<Descriptor>,
}

/// An entry that is named by another hash than SHA-256 must not stop the others.
fn known_hashes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Descriptor>, D::Error> {
    #[derive(Deserialize)]
    struct Named {
        digest: String,
    }
    let mut known = Vec::new();
    for entry in null_as_default::<_, Vec<&RawValue>>(deserializer)? {
        let Named { digest } = serde_json::from_str(entry.get()).map_err(D::Error::custom)?;
        match digest.split_once(':') {
            Some((hash @ ("sha384" | "sha512" | "blake3"), _)) => {
                crate::report::warn_once(format_args!("an entry of the index is passed over: its digest is {hash}"));
            }
            _ => known.push(serde_json::from_str(entry.get()).map_err(D::Error::custom)?),
        }
    }
    Ok(known)
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Manifest {
    pub(crate) schema_version: u32,
    pub(crate) media_type: Option<String>,
    pub(crate) config: Descriptor,
    #[serde(default, deserialize_with = "null_as_default")]
    pub(crate) layers: Vec<Descriptor>,
    /// A manifest that is about another one, as a signature is, has a subject.
    #[serde(default, skip_serializing)]
    pub(crate) subject: Option<IgnoredAny>,
}

pub(crate) fn is_image_config(media_type: &str) -> bool {
    matches!(media_type, CONFIG_TYPE | DOCKER_CONFIG_TYPE)
}

impl Manifest {
    pub(crate) fn new(config: Descriptor, layers: Vec<Descriptor>) -> Self {
        Self { schema_version: 2, media_type: Some(MANIFEST_TYPE.to_owned()), config, layers, subject: None }
    }

    /// A manifest that fails this test is an artifact's, whatever its config says.
    pub(crate) fn may_be_image(&self) -> bool {
        self.config.size > "{}".len() as u64 && self.layers.iter().all(Descriptor::may_be_tar)
    }

    /// If a manifest passes this test, a config that does not fit its layers is an error. ORAS gives files a tar's
    /// type, but also a title.
    pub(crate) fn claims_to_be_image(&self) -> bool {
        let is_plain_tar =
            |layer: &Descriptor| layer.media_type.contains("tar") && !layer.annotations.contains_key(TITLE);
        is_image_config(&self.config.media_type) && self.layers.iter().all(is_plain_tar)
    }
}

/// Docker's first manifest format has no config, and no digests of uncompressed layers.
pub(crate) fn refuse_first_schema(json: &[u8]) -> Result<()> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Versioned {
        schema_version: u32,
    }
    ensure!(
        !serde_json::from_slice(json).is_ok_and(|Versioned { schema_version }| schema_version == 1),
        Unsupported,
        "its manifest is of Docker's retired schema 1; `skopeo copy docker://IMAGE oci:FOLDER` converts it for import"
    );
    Ok(())
}

#[derive(Deserialize)]
pub(crate) struct Config {
    #[serde(flatten)]
    pub(crate) platform: Platform,
    rootfs: RootFs,
}

#[derive(Deserialize)]
struct RootFs {
    #[serde(default, deserialize_with = "null_as_default")]
    diff_ids: Vec<Sha256Digest>,
}

impl Config {
    pub(crate) fn parse(json: &[u8]) -> Result<Self> {
        let config: Self = serde_json::from_slice(json)
            .map_err(|error| error!(Unsupported, "it is not a container image: {error}"))?;
        let (count, limit) = (config.diff_ids().len(), limits::IMAGE_LAYERS);
        ensure!(count <= limit, TooLarge, "it has {count} layers, over the limit of {limit}");
        Ok(config)
    }

    /// Returns the digests of the uncompressed layers, lowest first.
    pub(crate) fn diff_ids(&self) -> &[Sha256Digest] {
        &self.rootfs.diff_ids
    }
}

/// An entry of the `manifest.json` that `docker save` writes.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(crate) struct DockerImage {
    pub(crate) config: String,
    #[serde(default, deserialize_with = "null_as_default")]
    pub(crate) repo_tags: Vec<String>,
    #[serde(default, deserialize_with = "null_as_default")]
    pub(crate) layers: Vec<String>,
}
