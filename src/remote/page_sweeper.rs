//! Takes the cache's files out of the page cache once they are idle. A mount's own files have the same bytes.
//!
//! It cannot be done as they are read: a chunk holds many small files, and one that has just been
//! fetched is not on disk yet.

use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::Advice;

use crate::digest::Sha256Digest;

const PERIOD: Duration = Duration::from_secs(2);
/// A file is left alone in the round of its use. One `fadvise` then starts its writeback, and a second drops it.
const LAST_ROUND: u8 = 3;

pub(super) struct PageSweeper {
    folder: PathBuf,
    /// For each file, the rounds that have ended since its last use. A thread runs while there is any.
    idle_rounds: Mutex<HashMap<Sha256Digest, u8>>,
}

impl PageSweeper {
    pub(super) fn new(folder: PathBuf) -> Arc<Self> {
        Arc::new(Self { folder, idle_rounds: Mutex::default() })
    }

    pub(super) fn note_use(self: &Arc<Self>, digest: &Sha256Digest) {
        let mut idle_rounds = self.idle_rounds.lock();
        if idle_rounds.is_empty() {
            let sweeper = self.clone();
            // If no thread can be started, the pages just stay cached.
            if std::thread::Builder::new().name("page-sweeper".into()).spawn(move || sweeper.sweep()).is_err() {
                return;
            }
        }
        idle_rounds.insert(*digest, 0);
    }

    fn sweep(&self) {
        loop {
            std::thread::sleep(PERIOD);
            let mut idle_rounds = self.idle_rounds.lock();
            let idle: Vec<_> =
                idle_rounds.iter().filter(|(_, rounds)| **rounds > 0).map(|(&digest, _)| digest).collect();
            idle_rounds.values_mut().for_each(|rounds| *rounds += 1);
            idle_rounds.retain(|_, rounds| *rounds < LAST_ROUND);
            let is_done = idle_rounds.is_empty();
            drop(idle_rounds);
            for file in idle.iter().filter_map(|digest| File::open(self.folder.join(digest.hex())).ok()) {
                let _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
            }
            if is_done {
                return;
            }
        }
    }
}
