//! `push` to a registry: an image with its packed copy, or an artifact.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

use super::describe::describe;
use super::{artifact, image};
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, bail, ensure, error};
use crate::formats::Kind;
use crate::formats::oci::choose::choose_in;
use crate::formats::oci::{self, Index, Manifest};
use crate::registry::{FoundImage, Purpose, Reference, RegistryClient, RegistryOptions};
use crate::remote::packed_copy::push::{self as packed_copy, CopyReport, CopyTarget};
use crate::remote::publish::PushOptions;
use crate::source::kinds::image::Image;
use crate::source::{Item, SourceOptions};
use crate::store::repository::Repository;
use crate::text::escape::escaped;
use crate::upkeep::reach::KnownStreams;
use crate::view::{Source, path_of};

pub(crate) struct RegistryPushOptions {
    /// The item to push, if it is not named as the destination is.
    pub(crate) item: Option<PathBuf>,
    /// The tag may be taken from another image or artifact.
    pub(crate) force: bool,
    pub(crate) registry: RegistryOptions,
}

#[derive(Serialize)]
pub(crate) struct RegistryPushReport {
    /// The item's path in a mount.
    pub(crate) item: String,
    pub(crate) reference: String,
    /// The digest of the image's or the artifact's manifest in the registry.
    pub(crate) digest: Sha256Digest,
    /// The registry did not have the image or the artifact under this name.
    pub(crate) uploaded: bool,
    pub(crate) packed_copy: Option<CopyReport>,
    pub(crate) signed: bool,
    /// The tags of the copies that were deleted.
    pub(crate) pruned: Vec<String>,
}

struct Push<'p> {
    client: Arc<RegistryClient>,
    reference: Reference,
    /// What the registry has under the name.
    present: Option<FoundImage>,
    force: bool,
    options: &'p PushOptions,
}

pub(crate) fn push(
    repository: &Path,
    url: &str,
    to_registry: &RegistryPushOptions,
    options: &PushOptions,
) -> Result<RegistryPushReport> {
    let reference: Reference = url.parse()?;
    ensure!(!reference.is_short(), Refused, "{reference}: name its registry, as in docker://docker.io/{reference}");
    let repository = Arc::new(Repository::open(repository)?);
    let _lock = repository.lock_shared()?;
    let source = Source::of_repository(repository.clone(), &SourceOptions::default());
    let item = find_item(&source, &reference, to_registry.item.as_deref())?;
    let work = || {
        let client = Arc::new(RegistryClient::new(&reference, &to_registry.registry, Purpose::Push)?);
        let present = match client.find() {
            Err(error) if error.kind() == ErrorKind::NotFound && reference.digest().is_none() => None,
            found => Some(found?),
        };
        let push = Push { client, reference: reference.clone(), present, force: to_registry.force, options };
        let mut report = if item.is_tag() { push.image(&repository, &item)? } else { push.artifact(&item)? };
        if options.prune {
            report.pruned = packed_copy::prune(&push.client).context("it is pushed, and --prune has failed")?;
        }
        Ok::<_, crate::Error>(report)
    };
    work().context(&reference)
}

/// Without `named`, the item is the one that a pull of `reference` would have made.
fn find_item(source: &Source, reference: &Reference, named: Option<&Path>) -> Result<Arc<Item>> {
    let item = match named {
        Some(named) => source.image(named).or_else(|_| source.item(named).map(|(_, item)| item))?,
        None => {
            let (name, snapshot) = (reference.stored_name(), source.item_table.snapshot()?);
            let stem = oci::image_path(&oci::tag_ref(&name)?).unwrap_or_default();
            let as_artifact = |extension: &str| snapshot.files.get(&[&stem, extension.as_bytes()].concat());
            let found =
                snapshot.images.get(&stem).or_else(|| [".wasm", ".masp", ".mpkg"].into_iter().find_map(as_artifact));
            found
                .cloned()
                .ok_or_else(|| error!(NotFound, "the repository has no {name}; say what to push with --item"))?
        }
    };
    let (path, kind) = (path_of(&item), item.summary()?.kind);
    let fits = item.is_tag() || matches!(kind, Kind::Wasm | Kind::Package);
    ensure!(
        fits,
        Refused,
        "{}: a registry takes images, Wasm and packages, and this is a {}",
        escaped(&path),
        kind.name()
    );
    Ok(item)
}

impl Push<'_> {
    fn report(
        &self,
        item: &Item,
        digest: Sha256Digest,
        uploaded: bool,
        packed_copy: Option<CopyReport>,
    ) -> RegistryPushReport {
        let (reference, signed) = (self.reference.to_string(), self.options.sign_key.is_some());
        RegistryPushReport { item: path_of(item), reference, digest, uploaded, packed_copy, signed, pruned: Vec::new() }
    }

    /// Returns the digest of the manifest under the name, if that `matches`. Fails if it does not and must stay.
    fn matching(
        &self,
        platform: Option<&oci::Platform>,
        matches: impl Fn(&Manifest) -> bool,
    ) -> Result<Option<Sha256Digest>> {
        let Some(present) = &self.present else { return Ok(None) };
        if serde_json::from_slice::<Index>(&present.document).is_ok() {
            let chosen =
                choose_in(present, &present.document, platform).context("it is an index, which is never replaced")?;
            ensure!(
                matches(&chosen.manifest),
                Refused,
                "it is an index with another image for this platform, and an index is never replaced"
            );
            return Ok(Some(Sha256Digest::of(&chosen.json)));
        }
        if serde_json::from_slice(&present.document).is_ok_and(|manifest| matches(&manifest)) {
            return Ok(Some(Sha256Digest::of(&present.document)));
        }
        if self.reference.digest().is_some() {
            bail!(Refused, "the registry has another image under this digest");
        }
        ensure!(
            self.force,
            Refused,
            "the registry has another image under this name; pull that, or replace it with --force"
        );
        Ok(None)
    }

    fn image(&self, repository: &Repository, item: &Item) -> Result<RegistryPushReport> {
        let (client, opened) = (&self.client, Image::open(&item.open()?)?);
        let config = Sha256Digest::of(&opened.config);
        let (manifest, uploaded) =
            match self.matching(Some(&opened.platform), |manifest| manifest.config.digest == config)? {
                Some(present) => (present, None),
                None => image::upload(client, item, &opened).map(|json| (Sha256Digest::of(&json), Some(json)))?,
            };
        let (platform, layers) = (&opened.platform, &opened.layers[..]);
        let target = CopyTarget {
            client,
            repository: self.reference.repository(),
            manifest,
            config,
            platform,
            force: self.force,
            layers,
        };
        let described = describe(item, &KnownStreams::of_repository(repository)?)?;
        let copy = packed_copy::push(&target, &repository.objects(true, None), &described, self.options)?;
        // Whoever finds the image by its tag finds its copy too.
        if let Some(json) = &uploaded {
            client.put_manifest(&self.reference.version(), json)?;
        }
        Ok(self.report(item, manifest, uploaded.is_some(), Some(copy)))
    }

    fn artifact(&self, item: &Item) -> Result<RegistryPushReport> {
        let content = item.original()?;
        let blob = content.sha256()?;
        let present = self.matching(None, |manifest| matches!(&manifest.layers[..], [only] if only.digest == blob))?;
        let (digest, uploaded) = match present {
            Some(present) => (present, None),
            None => artifact::upload(&self.client, item, &content, blob)
                .map(|json| (Sha256Digest::of(&json), Some(json)))?,
        };
        if let Some(key) = &self.options.sign_key {
            self.client.sign(&self.reference.repository(), digest, key)?;
        }
        if let Some(json) = &uploaded {
            self.client.put_manifest(&self.reference.version(), json)?;
        }
        Ok(self.report(item, digest, uploaded.is_some(), None))
    }
}
