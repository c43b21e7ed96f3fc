//! `pull`: an image or an artifact from an OCI registry.

use std::path::Path;

use super::background_reader::BoxedReader;
use super::finish::commit;
use super::image::artifact;
use super::image::writer::ImageWriter;
use super::init::open_or_create;
use super::options::ImportOptions;
use super::report::Imported;
use super::streams::Streams;
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result};
use crate::formats::oci::choose::{Choice, ManifestKind, choose};
use crate::formats::oci::{self, BlobSource, Descriptor};
use crate::registry::{self, FoundImage, Reference};
use crate::text::escape::escaped;

pub(crate) fn pull(
    repository: &Path,
    image: &str,
    options: &ImportOptions,
    registry: &registry::RegistryOptions,
) -> Result<Vec<Imported>> {
    let (reference, name): (Reference, _) = (image.parse()?, options.image_name()?);
    oci::tag_ref(name.unwrap_or(&reference.stored_name()))?;
    let found = registry::find(&reference, registry).context(escaped(image))?;
    let name = name.map_or_else(|| found.name.stored_name(), str::to_owned);
    oci::tag_ref(&name)?;
    let top = Descriptor::new("", Sha256Digest::of(&found.document), found.document.len() as u64);
    let chosen = match choose(&found, &[top], options.platform.as_ref()).context(escaped(image))? {
        Choice::Matching(chosen) | Choice::Foreign(chosen) => chosen,
        Choice::Nothing(cause) => return Err(cause.within(escaped(image))),
    };
    chosen.warn_if_foreign(image, options.platform.as_ref());

    let repository = open_or_create(repository)?;
    let streams = Streams::begin(&repository)?;
    let outcome = match &chosen.contents {
        ManifestKind::Image { config, .. } => ImageWriter::new(&streams).store(&found, &chosen, config, &[name]),
        ManifestKind::Artifact => artifact::store(&found, &chosen, &name, &found.name.to_string(), &streams, options),
    };
    // Names are set only once all has been fetched, and none may stay if the rest cannot be.
    let was_disconnected = found.has_failed() && streams.transaction.set_refs().is_empty();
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

impl BlobSource for FoundImage {
    fn blob(&self, descriptor: &Descriptor) -> Result<BoxedReader> {
        Ok(Box::new(self.download(descriptor)?))
    }

    fn manifest(&self, descriptor: &Descriptor) -> Result<Vec<u8>> {
        self.manifest_by_digest(descriptor.digest).with_context(|| format!("manifest {}", descriptor.digest))
    }

    fn is_remote(&self) -> bool {
        true
    }
}
