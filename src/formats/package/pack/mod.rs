//! Builds an mpkg from a package directory. Each part is brought into its
//! canonical form, so the bytes depend on what the directory means and not on
//! how it was spelled, ordered or dated.

mod code;
mod directory;
mod manifest;
mod rodata;
#[cfg(test)]
mod tests;
mod wit;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use self::directory::Directory;
use self::manifest::Authored;
use super::manifest::Target;
use super::mpkg::Parts;
use super::{Package, etc, guard};
use crate::content::Content;
use crate::error::{Context, Result, error};
use crate::limits::package::{PACK_BYTES, WIT_BYTES};
use crate::text::escape::escaped;

/// Packs a package directory, and returns the bytes of its `.mpkg` file.
///
/// The directory holds `manifest.toml`, the WIT as `component.wasm`, `.wat` or `.wit`, and `lib/`,
/// and may hold `rodata/` and `etc/`. The same contents always give the same bytes.
///
/// # Errors
///
/// Fails if a part is missing, malformed, over a limit or at odds with another part. The message
/// names the file, and the line if it is a text file.
pub fn pack(directory: &Path) -> Result<Vec<u8>> {
    pack_with_inputs(directory).map(|(bytes, _)| bytes)
}

/// Like [`pack`], and also returns the files that were read.
pub(crate) fn pack_with_inputs(path: &Path) -> Result<(Vec<u8>, Vec<PathBuf>)> {
    let (bytes, inputs) = guard::contained(|| {
        let directory = Directory::open(path)?;
        Ok((gather(&directory)?.encode()?, directory.read_files.take()))
    })?;
    // What cannot be mounted is not written: this applies the reader's limits.
    let file = Content::from(bytes);
    Package::decode(&file).at_path(path)?;
    Ok((file.read_vec(0, file.size())?, inputs))
}

fn gather(directory: &Directory) -> Result<Parts> {
    let mut authored = Authored::read(directory)?;
    let forest = code::read(directory)?;
    match authored.manifest.target {
        Target::Program { entrypoint } => forest.check_entrypoint(entrypoint).context(&authored.target_line)?,
        Target::Library { start: Some(start) } if !forest.has_root(start) => {
            tracing::warn!("{}: {start} is not in lib/, so a dependency must supply it", authored.target_line);
        }
        Target::Library { .. } => {}
    }
    let rodata = rodata::read(directory, authored.rodata.take())?;
    let files = read_etc(directory, &authored)?;
    let vendored_wit = check_vendored(&authored, &files)?;
    let wit = wit::read(directory, &authored, &vendored_wit)?;
    let zip = etc::write(files.iter().map(|(path, data)| (path.as_str(), data.as_slice())))?;
    Ok(Parts { manifest: authored.manifest, rodata, wit, mast: forest.to_bytes(), zip })
}

fn read_etc(directory: &Directory, authored: &Authored) -> Result<BTreeMap<String, Vec<u8>>> {
    let extras = authored.manifest.extras;
    let mut paths = directory.files_below("etc")?;
    etc::check_extras(extras, paths.iter().map(String::as_str)).context(&authored.extras_line)?;
    for (key, is_wanted, belongs) in
        [("docs", extras.docs, etc::is_docs as fn(&str) -> bool), ("debug", extras.debug, etc::is_debug)]
    {
        if !is_wanted && let Some(path) = paths.iter().find(|path| belongs(path)) {
            tracing::warn!("{} and its like are left out: [extras] lacks `{key} = true`", directory.show(path));
            paths.retain(|path| !belongs(path));
        }
    }
    paths.into_iter().map(|path| directory.read(&path, PACK_BYTES).map(|data| (path, data))).collect()
}

/// Checks each vendored dependency against the manifest, and returns their WIT components by path.
fn check_vendored(authored: &Authored, files: &BTreeMap<String, Vec<u8>>) -> Result<Vec<(String, Vec<u8>)>> {
    let mut components = Vec::new();
    for (dependency, line) in authored.dependencies().filter(|(dependency, _)| dependency.vendored) {
        let path = dependency.choose_vendored(files.keys().map(String::as_str)).ok_or_else(|| {
            let expected = format!("{}{}.mpkg", dependency.vendor_prefix(), dependency.version);
            error!(NotFound, "{line}: the dependency is vendored, but {} is missing", escaped(&expected))
        })?;
        let check = || {
            let package = Package::decode(&files[path].clone().into())?;
            dependency.check_against(&package.id, &package.digest)?;
            package.check_files()?;
            package.file(super::wit::PATH).map(|component| component.read_all(WIT_BYTES)).transpose()
        };
        let component = check().with_context(|| format!("{line}: {}", escaped(path)))?;
        components.extend(component.map(|component| (path.to_owned(), component)));
    }
    Ok(components)
}
