//! The few fields of OCI and Docker JSON documents that we act on, and the names of images.
//!
//! Documents are stored as the bytes that came, so nothing else in them needs to parse.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize};

use crate::digest::Sha256Digest;
use crate::error::{Error, Result, bail, ensure, error};
use crate::escape::escaped;
use crate::limits;

pub(crate) const MANIFEST_TYPE: &str = "application/vnd.oci.image.manifest.v1+json";
pub(crate) const CONFIG_TYPE: &str = "application/vnd.oci.image.config.v1+json";
pub(crate) const LAYER_TYPE: &str = "application/vnd.oci.image.layer.v1.tar";
/// An annotation: the digest that a manifest had before it was given OCI media types.
pub(crate) const SOURCE_DIGEST: &str = "mpkgfs.source.digest";
/// Where image tags are among the refs.
pub(crate) const TAGS: &[u8] = b"oci/";

/// Go writes an empty list as `null`.
fn null_as_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(deserializer: D) -> Result<T, D::Error> {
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
    #[serde(default, skip_serializing, deserialize_with = "null_as_default")]
    pub(crate) annotations: BTreeMap<String, String>,
}

impl Descriptor {
    pub(crate) fn new(media_type: &str, digest: Sha256Digest, size: u64) -> Self {
        Self { media_type: media_type.to_owned(), digest, size, platform: None, annotations: BTreeMap::new() }
    }
}

#[derive(Deserialize)]
pub(crate) struct Index {
    pub(crate) manifests: Vec<Descriptor>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Manifest {
    pub(crate) schema_version: u32,
    #[serde(default)]
    pub(crate) media_type: Option<String>,
    pub(crate) config: Descriptor,
    #[serde(default, deserialize_with = "null_as_default")]
    pub(crate) layers: Vec<Descriptor>,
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
        let count = config.diff_ids().len();
        ensure!(
            count <= limits::IMAGE_LAYERS,
            TooLarge,
            "it has {count} layers, over the limit of {}",
            limits::IMAGE_LAYERS
        );
        Ok(config)
    }

    /// The digests of the uncompressed layers, lowest first.
    pub(crate) fn diff_ids(&self) -> &[Sha256Digest] {
        &self.rootfs.diff_ids
    }
}

/// An entry of the `manifest.json` that `docker save` writes.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(crate) struct DockerImage {
    pub(crate) config: String,
    #[serde(default, deserialize_with = "null_as_default")]
    pub(crate) repo_tags: Vec<String>,
    #[serde(default, deserialize_with = "null_as_default")]
    pub(crate) layers: Vec<String>,
}

/// An operating system and processor, written `linux/arm64` or `linux/arm/v7`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
pub struct Platform {
    #[serde(default)]
    os: String,
    #[serde(default)]
    architecture: String,
    #[serde(default)]
    variant: Option<String>,
}

/// OCI uses Go's names.
fn go_architecture(name: &str) -> &str {
    match name {
        "x86_64" => "amd64",
        "x86" | "i386" | "i686" => "386",
        "aarch64" => "arm64",
        "powerpc64" if cfg!(target_endian = "little") => "ppc64le",
        "loongarch64" => "loong64",
        other => other,
    }
}

impl Platform {
    pub(crate) fn host() -> Self {
        Self { os: "linux".to_owned(), architecture: go_architecture(std::env::consts::ARCH).to_owned(), variant: None }
    }

    fn variant(&self) -> &str {
        match (self.variant.as_deref(), self.architecture.as_str()) {
            (None | Some(""), "amd64") => "v1",
            (None | Some(""), "arm64") => "v8",
            (None | Some(""), "arm") => "v7",
            (variant, _) => variant.unwrap_or_default(),
        }
    }

    /// How well `offered` meets this wish: 0 is best, and `None` is not at all.
    pub(crate) fn distance_to(&self, offered: &Self) -> Option<u8> {
        let same_variant = self.variant() == offered.variant();
        let fits = self.os == offered.os && self.architecture == offered.architecture;
        (fits && (same_variant || self.variant.is_none())).then_some(u8::from(!same_variant))
    }
}

impl FromStr for Platform {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (os, architecture, variant) = match text.split('/').collect::<Vec<_>>()[..] {
            [os, architecture] => (os, architecture, None),
            [os, architecture, variant] => (os, architecture, Some(variant.to_owned())),
            _ => bail!(Refused, "\"{}\" is not of the form linux/arm64 or linux/arm/v7", escaped(text)),
        };
        Ok(Self { os: os.to_owned(), architecture: go_architecture(architecture).to_owned(), variant })
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", escaped(&self.os), escaped(&self.architecture))?;
        self.variant.iter().try_for_each(|variant| write!(f, "/{}", escaped(variant)))
    }
}

/// `demo` is `demo:latest`.
fn with_tag(image: &str) -> String {
    let last = image.rsplit('/').next().unwrap_or(image);
    if last.contains([':', '@']) { image.to_owned() } else { format!("{image}:latest") }
}

/// The name of the ref that tags `image`.
pub(crate) fn tag_ref(image: &str) -> Result<Vec<u8>> {
    // The form that a mount shows is accepted too.
    let typed = match image.rsplit_once('@') {
        Some((name, tag)) if !tag.contains([':', '/']) => format!("{name}:{tag}"),
        _ => image.to_owned(),
    };
    let image = &typed;
    let name = [TAGS, with_tag(image).replace('%', "%25").replace('/', "%2F").as_bytes()].concat();
    // These would share a path with another name.
    let is_ambiguous = image.contains(',') || image.replace("@sha256:", "").contains('@');
    let usable = !is_ambiguous
        && !image.is_empty()
        && !image.starts_with(['@', ':'])
        && !image.ends_with([':', '/'])
        && image_path(&name).is_some();
    ensure!(usable, Refused, "\"{}\" cannot name an image: use the form NAME:TAG", escaped(image));
    Ok(name)
}

/// Where the image that a ref tags appears under `images/`. `None` if the ref is no usable tag.
pub(crate) fn image_path(ref_name: &[u8]) -> Option<Vec<u8>> {
    let encoded = str::from_utf8(ref_name.strip_prefix(TAGS)?).ok()?;
    let image = with_tag(&encoded.replace("%2F", "/").replace("%25", "%"));
    // overlayfs and podman take `:` and `,` as separators.
    let path = image.replace("@sha256:", "@sha256-").replace(':', "@").replace(',', "_").into_bytes();
    crate::store::repository::check_ref_name(&path).is_ok().then_some(path)
}

/// The name of an image's layer under `layers/` and `files/`.
pub(crate) fn layer_name(diff_id: &Sha256Digest) -> String {
    format!("sha256-{}", diff_id.hex())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn image_names_become_paths_without_separators() {
        let path = |image| String::from_utf8(image_path(&tag_ref(image).unwrap()).unwrap()).unwrap();
        assert_eq!(path("demo:1"), "demo@1");
        assert_eq!(path("example.test:5000/a/b"), "example.test@5000/a/b@latest");
        assert_eq!(path("a%2Fb@sha256:00"), "a%2Fb@sha256-00");
        assert_eq!(image_path(b"oci/a,b").unwrap(), b"a_b@latest");
        assert_eq!(tag_ref("demo@1").unwrap(), b"oci/demo:1");
        assert_eq!(tag_ref("a/b:1").unwrap(), b"oci/a%2Fb:1");
        assert!(["../x:1", "", "a//b", "a:", "a,b"].iter().all(|image| tag_ref(image).is_err()));
    }
}
