//! The images and layers of a pushed store that a fill has found false.
//!
//! Each is a file in the cache, so that every process which reads the store learns of it, and none forgets.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::item_address::ItemAddress;
use crate::digest::Sha256Digest;
use crate::error::{Error, error};
use crate::report::warn_once;
use crate::sys::atomic::{self, Access, Durability};

pub(super) struct FalseItems {
    folder: PathBuf,
    /// The files that [`Self::take_new`] has returned.
    taken: Mutex<HashSet<PathBuf>>,
}

fn read(path: &Path) -> Option<(ItemAddress, Error)> {
    let (address, fault): (ItemAddress, String) = serde_json::from_slice(&std::fs::read(path).ok()?).ok()?;
    Some((address, error!(Damaged, "{fault}")))
}

impl FalseItems {
    pub(super) fn in_cache(cache: &Path) -> Self {
        Self { folder: cache.join("false"), taken: Mutex::default() }
    }

    fn path(&self, address: &ItemAddress) -> Option<PathBuf> {
        let key = [address.stream()?.to_string().as_bytes(), &address.name].concat();
        Some(self.folder.join(Sha256Digest::of(&key).hex()))
    }

    pub(super) fn add(&self, address: &ItemAddress, fault: &Error) {
        let Some(path) = self.path(address) else { return };
        let json = serde_json::to_vec(&(address, fault.to_string())).expect("it has no map with other keys than text");
        // The write says why, if the folder could not be made.
        let _ = std::fs::create_dir(&self.folder);
        atomic::write_bytes(&path, Access::Private, Durability::Synced, &json).unwrap_or_else(warn_once);
    }

    pub(super) fn fault_of(&self, address: &ItemAddress) -> Option<Error> {
        read(&self.path(address)?).map(|(_, fault)| fault)
    }

    /// Returns the items that no earlier call has returned.
    pub(super) fn take_new(&self) -> Vec<(ItemAddress, Error)> {
        let (mut taken, mut found) = (self.taken.lock(), Vec::new());
        for path in std::fs::read_dir(&self.folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
            if !taken.contains(&path)
                && let Some(item) = read(&path)
            {
                taken.insert(path);
                found.push(item);
            }
        }
        found
    }
}
