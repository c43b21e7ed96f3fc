//! The cache of which compressed blobs were seen to hold which layers.

use std::io::Read;
use std::path::{Path, PathBuf};

use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::limits::BLOBS_PER_LAYER;
use crate::store::ObjectId;
use crate::store::repository::{LAYER_BLOBS, Repository};
use crate::sys::atomic::{self, Access, Durability};

/// A line is `sha256:HEX` and a newline.
const LINE_BYTES: usize = 72;

fn path_of(layer: &ObjectId) -> PathBuf {
    Path::new(LAYER_BLOBS).join(layer.path())
}

/// Returns the blobs that were read and gave the layer with this stream. What cannot be read counts as absent.
pub(super) fn known_blobs(repository: &Repository, layer: &ObjectId) -> Vec<Sha256Digest> {
    let mut text = Vec::new();
    if let Ok(file) = repository.open_file(&path_of(layer)) {
        let _ = file.take((BLOBS_PER_LAYER * LINE_BYTES) as u64).read_to_end(&mut text);
    }
    String::from_utf8_lossy(&text).lines().filter_map(|line| line.parse().ok()).collect()
}

pub(super) fn add_blob(repository: &Repository, layer: &ObjectId, blob: Sha256Digest) -> Result<()> {
    let mut blobs = known_blobs(repository, layer);
    if blobs.contains(&blob) {
        return Ok(());
    }
    blobs.insert(0, blob);
    let text: String = blobs.iter().take(BLOBS_PER_LAYER).map(|blob| format!("{blob}\n")).collect();
    atomic::write_bytes(&repository.path().join(path_of(layer)), Access::Usual, Durability::Unsynced, text.as_bytes())
}
