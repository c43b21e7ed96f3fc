//! The names under `files/` of an artifact's layers.
//!
//! With `STEM` as an image of that name would have it under `images/`, an artifact's only
//! binary or package is `STEM.wasm` or the like, and every other layer is in `STEM/`.

use std::collections::{HashMap, HashSet};

use serde_json::Value;

use super::ArtifactLayer;
use crate::error::{Result, ensure};
use crate::formats::{Kind, oci};
use crate::limits;
use crate::store::repository::check_ref_name;
use crate::text::escape::escaped;
use crate::view::check_file_name;

const EXTENSIONS: [&str; 3] = [".wasm", ".masp", ".mpkg"];
const SPIN_APPLICATION_TYPE: &str = "application/vnd.fermyon.spin.application.v1+config";

/// A name such as `app.wasm`, with no tag, is taken as the file's.
pub(super) fn stem(name: &str) -> Result<String> {
    let tag = oci::tag_ref(name)?;
    let as_file = EXTENSIONS.iter().find_map(|extension| name.strip_suffix(extension));
    let stem = match as_file.filter(|stem| !stem.contains(':')) {
        Some(stem) => stem.to_owned(),
        None => String::from_utf8_lossy(&oci::image_path(&tag).unwrap_or_default()).into_owned(),
    };
    check_file_name(stem.as_bytes())?;
    Ok(stem)
}

/// Whether an artifact with this stem could have a file of this name.
pub(super) fn is_under(stem: &str, name: &[u8]) -> bool {
    let Some(rest) = name.strip_prefix(stem.as_bytes()) else { return false };
    rest.starts_with(b"/") || EXTENSIONS.iter().any(|extension| rest == extension.as_bytes())
}

fn extension(layer: &ArtifactLayer) -> Result<&'static str> {
    Ok(match layer.kind {
        Kind::Wasm => ".wasm",
        Kind::Package if layer.content.head(4)? == b"MASP" => ".masp",
        Kind::Package => ".mpkg",
        _ => "",
    })
}

/// Spin gives its layers no titles, and lists them by digest in one more layer.
fn spin_titles(layers: &[ArtifactLayer]) -> HashMap<String, String> {
    let mut titles = HashMap::new();
    let Some(listing) = layers.iter().find(|layer| layer.descriptor.media_type == SPIN_APPLICATION_TYPE) else {
        return titles;
    };
    titles.insert(listing.descriptor.digest.to_string(), "spin.json".to_owned());
    let json = listing.content.read_all(limits::JSON_BYTES).unwrap_or_default();
    let application: Value = serde_json::from_slice(&json).unwrap_or_default();
    for component in application["components"].as_array().into_iter().flatten() {
        let Some(id) = component["id"].as_str() else { continue };
        if let Some(digest) = component["source"]["digest"].as_str() {
            titles.entry(digest.to_owned()).or_insert_with(|| format!("{id}.wasm"));
        }
        for file in component["files"].as_array().into_iter().flatten() {
            if let (Some(digest), Some(path)) = (file["digest"].as_str(), file["path"].as_str()) {
                titles.entry(digest.to_owned()).or_insert_with(|| format!("{id}/{path}"));
            }
        }
    }
    titles
}

/// The names that are given out, and the folders that they imply.
#[derive(Default)]
struct TakenNames {
    files: HashSet<String>,
    folders: HashSet<String>,
}

impl TakenNames {
    fn claim(&mut self, name: &str) -> bool {
        let above = || name.match_indices('/').map(|(at, _)| &name[..at]);
        let is_free = check_ref_name(name.as_bytes()).is_ok()
            && !self.folders.contains(name)
            && !above().chain([name]).any(|path| self.files.contains(path));
        if is_free {
            self.folders.extend(above().map(str::to_owned));
            self.files.insert(name.to_owned());
        }
        is_free
    }
}

/// Returns a name for each layer. A layer whose title is missing, unsafe or taken is named by its position.
pub(super) fn of_layers(name: &str, layers: &[ArtifactLayer]) -> Result<Vec<String>> {
    let (stem, spin_titles) = (stem(name)?, spin_titles(layers));
    let has_one_program = layers.iter().filter(|layer| layer.kind != Kind::File).count() == 1;
    let (mut taken, mut names) = (TakenNames::default(), Vec::new());
    for (position, layer) in layers.iter().enumerate() {
        let (extension, digest) = (extension(layer)?, layer.descriptor.digest);
        let title = layer.descriptor.annotations.get(oci::TITLE).or(spin_titles.get(&digest.to_string()));
        let mut choices = Vec::new();
        if has_one_program && layer.kind != Kind::File {
            choices.push(format!("{stem}{extension}"));
        } else {
            choices.extend(title.map(|title| format!("{stem}/{}", title.trim_start_matches("./"))));
            choices.push(format!("{stem}/{position}{extension}"));
            choices.push(format!("{stem}/{position}-{}{extension}", digest.hex()));
        }
        let free = choices.iter().find(|choice| taken.claim(choice));
        let name = free.unwrap_or(&choices[choices.len() - 1]);
        check_ref_name(name.as_bytes())?;
        ensure!(free.is_some(), Refused, "two of its layers would be {}", escaped(name));
        names.push(name.clone());
    }
    Ok(names)
}
