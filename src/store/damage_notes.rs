//! Tells another process which objects a read has found damaged, by an empty file for each.
//!
//! A note is only a reason to check the object, so a wrong one does no harm.

use std::ffi::OsStr;
use std::path::PathBuf;

use super::ObjectId;
use crate::error::{Context, Result};

const PREFIX: &str = "damaged-";

/// The folder of the notes, which may have other files too.
#[derive(Clone)]
pub(crate) struct DamageNotes(pub(crate) PathBuf);

impl DamageNotes {
    fn path(&self, id: &ObjectId) -> PathBuf {
        self.0.join(format!("{PREFIX}{id}"))
    }

    /// Returns the object that a file of this name is the note of.
    pub(crate) fn object_of(name: &OsStr) -> Option<ObjectId> {
        ObjectId::from_hex(name.to_str()?.strip_prefix(PREFIX)?)
    }

    pub(super) fn add(&self, id: &ObjectId) {
        if let Err(error) = std::fs::File::create(self.path(id)) {
            tracing::debug!("it is not noted that object {id} is damaged: {error}");
        }
    }

    /// A note that stays only has its object checked once more.
    pub(crate) fn remove(&self, id: &ObjectId) {
        let _ = std::fs::remove_file(self.path(id));
    }

    pub(crate) fn objects(&self) -> Result<Vec<ObjectId>> {
        let mut objects = Vec::new();
        for entry in std::fs::read_dir(&self.0).at_path(&self.0)? {
            objects.extend(Self::object_of(&entry?.file_name()));
        }
        Ok(objects)
    }
}
