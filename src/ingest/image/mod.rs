//! Images and artifacts, from a registry or from files: which to take, and how each is stored.

pub(super) mod archive;
pub(super) mod artifact;
mod checked_claims;
mod docker;
mod layout;
mod naming;
pub(super) mod writer;

use std::path::Path;

use self::archive::ImageFiles;
use super::options::ImportOptions;
use super::report::Imported;
use super::streams::Streams;
use crate::error::Result;
use crate::formats::oci;

/// Imports what `files` holds. An image without a name takes that of `path`, the file or folder that it is in.
pub(super) fn import(
    files: &ImageFiles,
    path: Option<&Path>,
    streams: &Streams,
    options: &ImportOptions,
) -> Result<Vec<Imported>> {
    let name = options.image_name()?;
    name.map(oci::tag_ref).transpose()?;
    let naming = naming::ImageNaming { name, path };
    let index = files.index();
    let has_full_names =
        index.as_ref().is_ok_and(|entries| entries.iter().any(|entry| entry.annotations.contains_key(oci::FULL_NAME)));
    match files.docker_images() {
        Some(images) if !has_full_names => docker::import(files, &images, &naming, streams, options.platform.as_ref()),
        _ => layout::import(files, index?, &naming, streams, options),
    }
}
