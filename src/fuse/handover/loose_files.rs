//! Has the holder keep loose files open, so that one that is removed while in use outlives the server.
//!
//! Each descriptor lengthens the pause before the next server, and a mere listing makes thousands
//! of files known. So only the first few are kept at once, and any other when its name has gone.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::Resource;

use crate::fuse::HolderLink;
use crate::report::warn_once;

const PREFIX: &str = "file-";
const KEPT_AT_ONCE: usize = 256;

pub(crate) struct LooseFiles {
    holder: Arc<dyn HolderLink>,
    /// The numbers of the volumes whose file the holder has.
    kept: Mutex<HashSet<u64>>,
    most: usize,
}

impl LooseFiles {
    pub(crate) fn new(holder: Arc<dyn HolderLink>) -> Self {
        // The holder has the same limit, and the next server needs room for its own files beside these.
        let most = rustix::process::getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 20) as usize / 4;
        Self { holder, kept: Mutex::default(), most }
    }

    /// Takes the files of `volumes` out of `descriptors`, by number. Any other is left over from a crash, and is
    /// released.
    pub(crate) fn inherit(
        &self,
        volumes: &HashSet<u64>,
        descriptors: &mut HashMap<String, File>,
    ) -> HashMap<u64, File> {
        let mut files = HashMap::new();
        for (name, file) in descriptors.extract_if(|name, _| name.starts_with(PREFIX)) {
            match name[PREFIX.len()..].parse() {
                Ok(number) if volumes.contains(&number) => drop(files.insert(number, file)),
                _ => self.holder.release(&name),
            }
        }
        self.kept.lock().extend(files.keys());
        files
    }

    pub(crate) fn note_new(&self, volume: u64, file: Option<Arc<File>>) {
        self.keep(volume, file, KEPT_AT_ONCE.min(self.most / 2));
    }

    pub(crate) fn note_unlinked(&self, volume: u64, file: Option<Arc<File>>) {
        if !self.keep(volume, file, self.most) {
            warn_once("too many removed files are in use to keep them all open; some would not outlive the server");
        }
    }

    /// Returns false if there is a file, and no room for it among `most`.
    fn keep(&self, volume: u64, file: Option<Arc<File>>, most: usize) -> bool {
        let Some(file) = file else { return true };
        let mut kept = self.kept.lock();
        if kept.len() < most && kept.insert(volume) {
            self.holder.keep(&format!("{PREFIX}{volume}"), file.as_fd());
        }
        kept.contains(&volume)
    }

    pub(crate) fn note_gone(&self, volume: u64) {
        let mut kept = self.kept.lock();
        if kept.remove(&volume) {
            self.holder.release(&format!("{PREFIX}{volume}"));
        }
    }
}
