//! `pull`: an image or an artifact from an OCI registry.

use std::path::Path;

use super::finish::commit;
use super::image::artifact;
use super::image::writer::ImageWriter;
use super::init::open_or_create;
use super::options::ImportOptions;
use super::report::Imported;
use super::streams::Streams;
use crate::error::{Context, ErrorKind, Result};
use crate::formats::oci;
use crate::formats::oci::choose::{ManifestKind, choose_in};
use crate::registry::{self, Purpose, Reference, RegistryClient};
use crate::text::escape::escaped;

pub(crate) fn pull(
    repository: &Path,
    image: &str,
    options: &ImportOptions,
    registry: &registry::RegistryOptions,
) -> Result<Vec<Imported>> {
    let (reference, name): (Reference, _) = (image.parse()?, options.image_name()?);
    oci::tag_ref(name.unwrap_or(&reference.stored_name()))?;
    let found = RegistryClient::new(&reference, registry, Purpose::Pull)
        .and_then(|client| client.find())
        .context(escaped(image))?;
    let name = name.map_or_else(|| found.name.stored_name(), str::to_owned);
    oci::tag_ref(&name)?;
    let chosen = choose_in(&found, &found.document, options.platform.as_ref()).context(escaped(image))?;
    chosen.warn_if_foreign(image, options.platform.as_ref());

    let repository = open_or_create(repository)?;
    let streams = Streams::begin(&repository)?;
    let outcome = match &chosen.contents {
        ManifestKind::Image { config, .. } => ImageWriter::new(&streams).store(&found, &chosen, config, &[name]),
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
