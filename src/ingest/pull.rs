//! `pull`: an image or an artifact from an OCI registry.

use std::path::Path;

use super::finish::commit;
use super::image::artifact;
use super::image::writer::ImageWriter;
use super::init::open_or_create;
use super::options::ImportOptions;
#[cfg(feature = "remote")]
use super::packed_pull::store_layers;
use super::report::Imported;
use super::streams::Streams;
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, ensure};
use crate::formats::oci;
use crate::formats::oci::choose::{ChosenManifest, ManifestKind, choose_in};
use crate::registry::{self, FoundImage, Purpose, Reference, RegistryClient, RegistryOptions};
use crate::signing::PublicKey;
use crate::text::escape::escaped;

#[derive(Clone, Default)]
pub(crate) struct PullOptions {
    pub(crate) import: ImportOptions,
    pub(crate) registry: RegistryOptions,
    /// If there are any, one of them must have signed the image.
    pub(crate) keys: Vec<PublicKey>,
    /// The image's packed copy is not to be used.
    pub(crate) no_packed: bool,
}

pub(crate) fn pull(repository: &Path, image: &str, pull_options: &PullOptions) -> Result<Vec<Imported>> {
    let PullOptions { import: options, registry, keys, no_packed } = pull_options;
    let (reference, name): (Reference, _) = (image.parse()?, options.image_name()?);
    oci::tag_ref(name.unwrap_or(&reference.stored_name()))?;
    let found = RegistryClient::new(&reference, registry, Purpose::Pull)
        .and_then(|client| client.find())
        .context(escaped(image))?;
    let name = name.map_or_else(|| found.name.stored_name(), str::to_owned);
    oci::tag_ref(&name)?;
    let chosen = choose_in(&found, &found.document, options.platform.as_ref()).context(escaped(image))?;
    check_signature(&found, &chosen, keys).context(escaped(image))?;
    registry::policy::warn_of_unchecked(&found.name, keys);
    chosen.warn_if_foreign(image, options.platform.as_ref());

    let repository = open_or_create(repository)?;
    let streams = Streams::begin(&repository)?;
    let outcome = match &chosen.contents {
        ManifestKind::Image { config, .. } => {
            let writer = ImageWriter::new(&streams);
            let savings = if *no_packed { None } else { store_layers(&found, &chosen, config, &writer, &streams) };
            let stored = writer.store(&found, &chosen, config, &[name]);
            stored.map(|images| images.into_iter().map(|image| Imported { savings, ..image }).collect())
        }
        ManifestKind::Artifact => artifact::store(&found, &chosen, &name, &found.name.to_string(), &streams, options),
    };
    // Names are set only once all has been fetched, and none may stay if the rest cannot be.
    let was_disconnected = found.client.has_failed() && streams.transaction.set_refs().is_empty();
    match outcome.context(escaped(image)) {
        Ok(imported) => commit(streams, &imported).map(|()| imported),
        // The finished layers are kept for the next pull. Wrong bytes and a full disk leave nothing.
        Err(error) if error.kind() != ErrorKind::Damaged && was_disconnected => {
            if let Err(cause) = streams.commit() {
                tracing::warn!("the layers that were finished could not be kept: {cause}");
            }
            Err(error)
        }
        Err(error) => Err(error),
    }
}

/// A signature of an index covers all of its images. cosign can also sign one of them alone.
fn check_signature(found: &FoundImage, chosen: &ChosenManifest, keys: &[PublicKey]) -> Result<()> {
    let (named, own) = (Sha256Digest::of(&found.document), Sha256Digest::of(&chosen.json));
    let is_signed = |digest| found.client.is_signed_by(digest, keys);
    ensure!(
        keys.is_empty() || is_signed(named)? || (own != named && is_signed(own)?),
        Refused,
        "none of the keys has signed it"
    );
    Ok(())
}

#[cfg(not(feature = "remote"))]
fn store_layers(
    _: &FoundImage,
    _: &ChosenManifest,
    _: &[u8],
    _: &ImageWriter,
    _: &Streams,
) -> Option<super::report::Savings> {
    None
}
