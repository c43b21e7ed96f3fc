//! A *packed copy* is an image as a pushed store has it, kept beside the image in its registry.
//!
//! It is an OCI artifact whose blobs are a map and packs. Its config, the *description*, names the image.

pub(crate) mod download;
pub(crate) mod lazy;
pub(super) mod lookup;
pub(crate) mod push;
mod reuse;
mod spool;

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, Method};
use reqwest::Response;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::client::StoreClient;
use super::layout::VERSION;
use super::transport::Transport;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, ensure, error};
use crate::formats::oci::{self, BlobSource, Descriptor};
use crate::network::Attempt;
use crate::registry::RegistryClient;
use crate::store::ObjectId;

const ARTIFACT_TYPE: &str = "application/vnd.mpkgfs.packed.v1";
const DESCRIPTION_TYPE: &str = "application/vnd.mpkgfs.packed.config.v1+json";
const MAP_TYPE: &str = "application/vnd.mpkgfs.packed.map.v1+zstd";
const PACK_TYPE: &str = "application/vnd.mpkgfs.packed.pack.v1+zstd";
const CREATED: &str = "org.opencontainers.image.created";

/// Returns the tag of the copy of the image with this manifest.
fn tag_of(image: Sha256Digest) -> String {
    format!("sha256-{}.mpkgfs", image.hex())
}

fn image_of(tag: &str) -> Option<Sha256Digest> {
    Sha256Digest::from_hex(tag.strip_prefix("sha256-")?.strip_suffix(".mpkgfs")?)
}

#[derive(Clone, Serialize, Deserialize)]
struct Description {
    version: u32,
    /// The digests of the image's manifest and config.
    manifest: Sha256Digest,
    config: Sha256Digest,
    platform: String,
    layers: Vec<PackedLayer>,
    /// These three are as in a catalogue.
    stream: ObjectId,
    map: Sha256Digest,
    summary: Box<RawValue>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct PackedLayer {
    diff_id: Sha256Digest,
    stream: ObjectId,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct CopyManifest {
    schema_version: u32,
    #[serde(default)]
    media_type: String,
    #[serde(default)]
    artifact_type: String,
    config: InlineBlob,
    layers: Vec<Descriptor>,
    #[serde(default)]
    annotations: BTreeMap<String, String>,
}

/// A descriptor that has its blob in base64 too, which saves a reader a request.
#[derive(Serialize, Deserialize)]
struct InlineBlob {
    #[serde(flatten)]
    descriptor: Descriptor,
    data: Option<String>,
}

/// A copy as a registry has given it. Nothing says yet that it is true.
struct PackedCopy {
    /// The digest of its manifest, which is what a signature names.
    digest: Sha256Digest,
    manifest: CopyManifest,
    description: Description,
}

impl CopyManifest {
    fn new(description: &[u8], layers: Vec<Descriptor>) -> Self {
        let config = InlineBlob {
            descriptor: Descriptor::of(DESCRIPTION_TYPE, description),
            data: Some(BASE64_STANDARD.encode(description)),
        };
        let now = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Millis, true);
        Self {
            schema_version: 2,
            media_type: oci::MANIFEST_TYPE.to_owned(),
            artifact_type: ARTIFACT_TYPE.to_owned(),
            config,
            layers,
            annotations: BTreeMap::from([(CREATED.to_owned(), now)]),
        }
    }
}

impl PackedCopy {
    /// `fetch` reads a blob that the manifest does not have inline.
    fn parse(json: &[u8], fetch: impl FnOnce(&Descriptor) -> Result<Vec<u8>>) -> Result<Self> {
        let manifest: CopyManifest = serde_json::from_slice(json)?;
        let InlineBlob { descriptor, data } = &manifest.config;
        ensure!(descriptor.media_type == DESCRIPTION_TYPE, Unsupported, "it is no packed copy that this mpkgfs reads");
        let inline = data.as_ref().and_then(|data| BASE64_STANDARD.decode(data).ok());
        let bytes = inline
            .filter(|bytes| Sha256Digest::of(bytes) == descriptor.digest)
            .map_or_else(|| fetch(descriptor), Ok)?;
        let description: Description = serde_json::from_slice(&bytes).context("its description")?;
        let version = description.version;
        ensure!(version == VERSION, Unsupported, "it is of version {version}, and this mpkgfs reads {VERSION}");
        Ok(Self { digest: Sha256Digest::of(json), manifest, description })
    }

    /// Returns the copy of the image with this manifest, if there is one.
    fn find(client: &RegistryClient, image: Sha256Digest) -> Result<Option<Self>> {
        let Some(json) = client.tagged(&tag_of(image))? else { return Ok(None) };
        let copy = Self::parse(&json, |blob| client.document(&Descriptor::new("", blob.digest, blob.size)))?;
        let named = copy.description.manifest;
        ensure!(named == image, Damaged, "it is the copy of another image, {named}");
        Ok(Some(copy))
    }

    fn map_size(&self) -> Result<u64> {
        let listed = self.manifest.layers.iter().find(|blob| blob.digest == self.description.map);
        listed.map(|map| map.size).ok_or_else(|| error!(Damaged, "its manifest does not list its map"))
    }
}

/// Parses the manifest of a copy, with its description inline, or a description alone.
#[cfg(any(test, fuzzing))]
pub(super) fn parse_manifest(json: &[u8]) -> Result<()> {
    if serde_json::from_slice::<Description>(json).is_ok() {
        return Ok(());
    }
    PackedCopy::parse(json, |_| Err(error!(NotFound, "there is no registry")))?.map_size().map(drop)
}

/// The transport to a registry, where each file that is named by its digest is a blob.
struct Blobs {
    client: Arc<RegistryClient>,
    namespace: String,
}

impl Transport for Blobs {
    fn request(&self, _: Method, name: &str, headers: &HeaderMap) -> Attempt<Response> {
        let digest = name.rsplit_once('/').and_then(|(_, hex)| Sha256Digest::from_hex(hex));
        self.client.request_blob(digest.ok_or_else(|| error!(NotFound, "a registry has no such file"))?, headers)
    }

    fn namespace(&self) -> &str {
        &self.namespace
    }
}

/// Returns a client for the maps and packs in a repository. `namespace` tells apart what is cached under `shown`.
fn store_client(client: &Arc<RegistryClient>, shown: String, namespace: String) -> StoreClient {
    StoreClient::new(shown, Arc::new(Blobs { client: client.clone(), namespace }))
}
