//! An image's manifest and config, as podman will read them.
//!
//! `podman images` fails as a whole on one document that does not fit its types. So the fields that it
//! knows are declared here with those types, though few of them are used.

use std::collections::BTreeMap;

use chrono::{DateTime, FixedOffset};
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, ensure};
use crate::formats::oci::{self, Descriptor, ManifestClaim};
use crate::source::kinds::image::Image;

type Texts = Option<Vec<Option<String>>>;
type Labels = Option<BTreeMap<String, Option<String>>>;
type Set = Option<BTreeMap<String, Option<BTreeMap<String, serde::de::IgnoredAny>>>>;

/// A time in RFC 3339, which is parsed as strictly as Go does.
struct StrictTime(DateTime<FixedOffset>);

impl<'de> Deserialize<'de> for StrictTime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let is_strict = text.is_ascii() && !text.contains([' ', 't', 'z']) && text.get(17..19) != Some("60");
        match DateTime::parse_from_rfc3339(&text) {
            Ok(time) if is_strict => Ok(Self(time)),
            _ => Err(D::Error::custom(format_args!("{text:?} is not a time such as 2024-02-03T04:05:06Z"))),
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PodmanManifest {
    schema_version: u32,
    media_type: Option<String>,
    config: Descriptor,
    layers: Option<Vec<Descriptor>>,
    annotations: Labels,
}

#[derive(Deserialize)]
#[expect(dead_code, reason = "parsing them is the check")]
struct PodmanConfig {
    created: Option<StrictTime>,
    author: Option<String>,
    #[serde(rename = "os.version")]
    os_version: Option<String>,
    #[serde(rename = "os.features")]
    os_features: Texts,
    config: Option<RuntimeConfig>,
    rootfs: RootFs,
    history: Option<Vec<Option<HistoryStep>>>,
}

#[derive(Deserialize)]
#[expect(dead_code, reason = "parsing it is the check")]
struct RootFs {
    r#type: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
#[expect(dead_code, reason = "parsing them is the check")]
struct RuntimeConfig {
    user: Option<String>,
    exposed_ports: Set,
    env: Texts,
    entrypoint: Texts,
    cmd: Texts,
    volumes: Set,
    working_dir: Option<String>,
    labels: Labels,
    stop_signal: Option<String>,
    args_escaped: Option<bool>,
}

#[derive(Deserialize)]
#[expect(dead_code, reason = "parsing them is the check")]
struct HistoryStep {
    created: Option<StrictTime>,
    created_by: Option<String>,
    author: Option<String>,
    comment: Option<String>,
    empty_layer: Option<bool>,
}

/// A file that podman reads, such as a manifest or a config.
#[derive(Clone)]
pub(super) struct Document {
    pub(super) digest: Sha256Digest,
    pub(super) content: Content,
}

impl Document {
    pub(super) fn of(bytes: Vec<u8>) -> Self {
        Self { digest: Sha256Digest::of(&bytes), content: bytes.into() }
    }
}

pub(super) struct Documents {
    pub(super) manifest: Document,
    pub(super) config: Document,
    /// The indexes and the Docker manifest that the image came with. podman finds the image by their digests too.
    pub(super) originals: Vec<Document>,
    /// The digest that the registry knows the manifest by, which differs if it was converted.
    pub(super) registry_digest: Sha256Digest,
    pub(super) created: Option<DateTime<FixedOffset>>,
    /// Each layer's blob in the registry, lowest first, or `None` where that claim of the manifest was not checked.
    pub(super) blobs: Vec<Option<Descriptor>>,
}

impl Documents {
    pub(super) fn parse(image: Image, originals: Vec<Vec<u8>>) -> Result<Self> {
        let layers = image.layers.len();
        let parsed: PodmanManifest = serde_json::from_slice(&image.manifest).context("its manifest")?;
        let created = serde_json::from_slice::<PodmanConfig>(&image.config).context("its config")?.created;
        let blobs = parsed.layers.unwrap_or_default();
        let has_known_types = match parsed.media_type.as_deref() {
            None | Some("" | oci::MANIFEST_TYPE) => parsed.config.media_type == oci::CONFIG_TYPE,
            Some(other) => other == oci::DOCKER_MANIFEST_TYPE,
        };
        ensure!(parsed.schema_version == 2 && has_known_types, Unsupported, "its manifest is not of a container image");
        ensure!(blobs.len() == layers, Damaged, "its manifest has {} layers and its config {layers}", blobs.len());
        ensure!(blobs.iter().all(|blob| i64::try_from(blob.size).is_ok()), Damaged, "a layer's size is out of range");

        let source = parsed.annotations.unwrap_or_default().remove(oci::SOURCE_DIGEST).flatten();
        let source = source.filter(|_| image.is_checked(ManifestClaim::Source));
        let if_checked = |(blob, &(diff_id, _)): (Descriptor, &_)| {
            image.is_checked(ManifestClaim::Blob { blob: blob.digest, diff_id }).then_some(blob)
        };
        let blobs = blobs.into_iter().zip(&image.layers).map(if_checked).collect();
        let manifest = Document::of(image.manifest);
        Ok(Self {
            registry_digest: source.and_then(|digest| digest.parse().ok()).unwrap_or(manifest.digest),
            manifest,
            config: Document::of(image.config),
            originals: originals.into_iter().map(Document::of).collect(),
            created: created.map(|time| time.0),
            blobs,
        })
    }
}
