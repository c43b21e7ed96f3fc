//! Imports the images that the `manifest.json` of `docker save` lists.

use super::archive::ImageFiles;
use super::naming::ImageNaming;
use super::writer::{ImageWriter, LayerBlob};
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure, error};
use crate::formats::oci::choose::warn_of_platform;
use crate::formats::oci::{self, Config, Descriptor, DockerImage, Manifest, Platform};
use crate::ingest::report::Imported;
use crate::ingest::streams::Streams;
use crate::text::escape::{escaped, escaped_path};

pub(super) fn import(
    files: &ImageFiles,
    images: &[DockerImage],
    naming: &ImageNaming,
    streams: &Streams,
    wanted: Option<&Platform>,
) -> Result<Vec<Imported>> {
    let (mut taken, mut skipped) = (Vec::new(), Vec::new());
    for (position, image) in images.iter().enumerate() {
        let offered = Config::parse(&read_config(files, image)?)?.platform;
        match wanted.filter(|wanted| wanted.distance_to(&offered).is_none()) {
            Some(wanted) => skipped.push((image, error!(NotFound, "its image is for {offered}, not {wanted}"))),
            None => taken.push((position, image, offered)),
        }
    }
    for (image, error) in skipped {
        if taken.is_empty() {
            return Err(error);
        }
        tracing::warn!("{} is passed over: {error}", escaped(image.repo_tags.first().unwrap_or(&image.config)));
    }
    naming.check_count(taken.len())?;

    let (writer, mut imported) = (ImageWriter::new(streams), Vec::new());
    for (position, image, offered) in taken {
        let names = match naming.name {
            Some(name) => vec![name.to_owned()],
            None if image.repo_tags.is_empty() => vec![naming.numbered(position)?],
            None => image.repo_tags.clone(),
        };
        imported.extend(store(files, image, &names, &writer)?);
        warn_of_platform(&names[0], &offered, wanted);
    }
    Ok(imported)
}

/// A config's file is named by its digest, as a rule.
fn read_config(files: &ImageFiles, image: &DockerImage) -> Result<Vec<u8>> {
    let config = files.read(&image.config)?;
    let found = Sha256Digest::of(&config);
    let file_name = image.config.rsplit(['/', ':']).next().unwrap_or_default();
    let named = Sha256Digest::from_hex(file_name.strip_suffix(".json").unwrap_or(file_name));
    ensure!(
        named.is_none_or(|named| named == found),
        Damaged,
        "{}: it does not match its digest: it hashes to {found}",
        escaped(&image.config)
    );
    Ok(config)
}

/// The archive has no manifest of the OCI kind, so one is generated.
fn store(files: &ImageFiles, image: &DockerImage, names: &[String], writer: &ImageWriter) -> Result<Vec<Imported>> {
    let config = read_config(files, image)?;
    let (mut contents, mut blobs) = (Vec::new(), Vec::new());
    for name in &image.layers {
        let content = files.file(name)?;
        let shown = escaped_path(&files.resolve(name)).to_string();
        blobs.push(LayerBlob { shown, size: content.size(), digest: None });
        contents.push(content);
    }
    let layers = writer.store_layers(&config, &blobs, false, |position| Ok(Box::new(contents[position].reader())))?;
    let manifest = Manifest::new(
        Descriptor::new(oci::CONFIG_TYPE, Sha256Digest::of(&config), config.len() as u64),
        layers.iter().map(|layer| Descriptor::new(oci::LAYER_TYPE, layer.digest, layer.size)).collect(),
    );
    writer.finish(serde_json::to_vec(&manifest)?, config, &layers, &[], names)
}
