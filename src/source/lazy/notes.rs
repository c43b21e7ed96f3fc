//! What a snapshotter tells its mounts of each lazy layer, in files beside the layer's address.
//!
//! | file | holds |
//! |---|---|
//! | `sha256-HEX.lazy` | A [`LazyLayer`]. It goes when the layer is whole, and stays if the layer was false |
//! | `sha256-HEX.progress` | A [`FillProgress`], which is only for `status` |
//! | `sha256-HEX.obstacle` | An [`Obstacle`], from a mount or the fill. It stays until the next pull |

use std::path::PathBuf;
use std::time::SystemTime;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::digest::Sha256Digest;
use crate::error::{Context, Error, ErrorKind, Result, error};
use crate::formats::oci::{diff_id_in, layer_name};
use crate::remote::packed_copy::lazy::CopyAddress;
use crate::store::{FillProgress, FillStatus, ObjectId};
use crate::sys::atomic::{self, Access, Durability};

pub(crate) const LAZY_SUFFIX: &str = ".lazy";
const PROGRESS_SUFFIX: &str = ".progress";
const OBSTACLE_SUFFIX: &str = ".obstacle";

/// A later release may read this, so fields may be added, and none changed.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LazyLayer {
    pub(crate) diff_id: Sha256Digest,
    /// The stream that the copy gives for the diff id, and the size of its tar.
    pub(crate) stream: ObjectId,
    pub(crate) size: u64,
    pub(crate) copy: CopyAddress,
    /// The pod came with a login, which the mount keeps.
    pub(crate) has_pod_login: bool,
    pub(crate) state: LazyState,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum LazyState {
    /// The stream is served on trust.
    Unchecked,
    /// The stream does not have the diff id.
    False,
    /// The stream was false, and later containers get the true layer.
    Replaced,
}

/// An answer of a layer's registry that waiting does not change.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Obstacle {
    Refused,
    Gone,
}

impl LazyLayer {
    /// Returns why the stream must not be served, if it must not.
    pub(crate) fn fault(&self) -> Option<Error> {
        let (image, diff_id) = (&self.copy.image, self.diff_id);
        (self.state != LazyState::Unchecked)
            .then(|| error!(Damaged, "what the packed copy of {image} gives for the layer {diff_id} is false"))
    }
}

#[derive(Clone)]
pub(crate) struct LazyNotes(pub(crate) PathBuf);

impl LazyNotes {
    fn path(&self, diff_id: &Sha256Digest, suffix: &str) -> PathBuf {
        self.0.join(layer_name(diff_id) + suffix)
    }

    fn read<T: DeserializeOwned>(&self, diff_id: &Sha256Digest, suffix: &str) -> Result<Option<T>> {
        let path = self.path(diff_id, suffix);
        match std::fs::read(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            json => serde_json::from_slice(&json.at_path(&path)?).at_path(&path),
        }
    }

    pub(crate) fn get(&self, diff_id: &Sha256Digest) -> Result<Option<LazyLayer>> {
        self.read(diff_id, LAZY_SUFFIX)
    }

    /// A note that cannot be read spoils its own layer, and no other.
    pub(crate) fn all(&self) -> Result<Vec<LazyLayer>> {
        let mut layers = Vec::new();
        for entry in std::fs::read_dir(&self.0).at_path(&self.0)? {
            let name = entry?.file_name();
            if let Some(diff_id) = name.as_encoded_bytes().strip_suffix(LAZY_SUFFIX.as_bytes()).and_then(diff_id_in) {
                layers.extend(self.get(&diff_id).map_err(crate::report::warn_once).ok().flatten());
            }
        }
        layers.sort_by_key(|layer| (layer.size, layer.diff_id));
        Ok(layers)
    }

    pub(crate) fn put(&self, layer: &LazyLayer) -> Result<()> {
        let path = self.path(&layer.diff_id, LAZY_SUFFIX);
        atomic::write_bytes(&path, Access::Private, Durability::Synced, &serde_json::to_vec(layer)?)
    }

    pub(crate) fn remove(&self, diff_id: &Sha256Digest) -> Result<()> {
        [PROGRESS_SUFFIX, OBSTACLE_SUFFIX, LAZY_SUFFIX].iter().try_for_each(|suffix| self.remove_file(diff_id, suffix))
    }

    fn remove_file(&self, diff_id: &Sha256Digest, suffix: &str) -> Result<()> {
        atomic::remove_if_present(&self.path(diff_id, suffix))
    }

    /// Writes what is only a hint, so that a failure does not matter.
    fn put_hint(&self, diff_id: &Sha256Digest, suffix: &str, hint: &impl Serialize) {
        let json = serde_json::to_vec(hint).unwrap_or_default();
        let _ = atomic::write_bytes(&self.path(diff_id, suffix), Access::Private, Durability::Unsynced, &json);
    }

    pub(crate) fn obstacle(&self, diff_id: &Sha256Digest) -> Option<Obstacle> {
        self.read(diff_id, OBSTACLE_SUFFIX).ok().flatten()
    }

    /// Notes a failed fetch, unless it may pass.
    pub(crate) fn note_failure(&self, diff_id: &Sha256Digest, failure: &Error) {
        let obstacle = match failure.first_kind() {
            ErrorKind::Refused => Obstacle::Refused,
            ErrorKind::NotFound => Obstacle::Gone,
            _ => return,
        };
        self.put_hint(diff_id, OBSTACLE_SUFFIX, &obstacle);
    }

    pub(crate) fn clear_obstacle(&self, diff_id: &Sha256Digest) -> Result<()> {
        self.remove_file(diff_id, OBSTACLE_SUFFIX)
    }

    pub(crate) fn progress(&self, diff_id: &Sha256Digest) -> FillProgress {
        self.read(diff_id, PROGRESS_SUFFIX).ok().flatten().unwrap_or_default()
    }

    pub(crate) fn put_progress(&self, diff_id: &Sha256Digest, progress: &FillProgress) {
        self.put_hint(diff_id, PROGRESS_SUFFIX, progress);
    }

    pub(super) fn statuses(&self) -> Vec<FillStatus> {
        let status = |layer: LazyLayer| FillStatus {
            progress: self.progress(&layer.diff_id),
            source: layer.copy.image,
            layer: Some(layer.diff_id),
            total_bytes: layer.size,
        };
        let layers = self.all().unwrap_or_default().into_iter();
        layers.filter(|layer| layer.state != LazyState::Replaced).map(status).collect()
    }

    pub(super) fn changed_at(&self) -> Option<SystemTime> {
        self.0.metadata().and_then(|folder| folder.modified()).ok()
    }
}
