//! Fills the kernel's caches with a recorded start, by opening its files through our own mount.
//!
//! Pages can be stored only into an inode that the kernel has looked up, and only a reader can
//! cause a lookup. The files are opened through a private copy of the mount. Without the privileges
//! for one, the start is still read and checked ahead, and waits in our own memory.

use std::io;
use std::num::NonZeroU64;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{Advice, OFlags};

use super::private_mount::OwnMount;
use crate::fuse::inodes::{InodeTable, VolumeSlot};
use crate::fuse::notifier::Notifier;
use crate::source::RecordedStarts;
use crate::view::RecordedFile;

/// A server that wants to exit waits for the files that are being opened, so that goes on for no longer.
const WARMING_TIME: Duration = Duration::from_secs(5);

pub(crate) struct CacheWarmer {
    starts: Arc<RecordedStarts>,
    queue: mpsc::Sender<Weak<VolumeSlot>>,
    queued: Mutex<mpsc::Receiver<Weak<VolumeSlot>>>,
}

impl CacheWarmer {
    pub(crate) fn new(starts: Arc<RecordedStarts>) -> Self {
        let (queue, queued) = mpsc::channel();
        Self { starts, queue, queued: Mutex::new(queued) }
    }

    /// Queues the volume of a tar or a root filesystem, after a name was looked up in its root.
    pub(crate) fn note_entry(&self, slot: &Arc<VolumeSlot>) {
        if self.starts.is_replaying() && !slot.is_warmed.swap(true, Relaxed) {
            let _ = self.queue.send(Arc::downgrade(slot));
        }
    }

    /// Warms the queued volumes for as long as the server lives. It needs a thread of its own.
    pub(crate) fn run(&self, inodes: &InodeTable, notifier: &Notifier, mount: &OwnMount) {
        for slot in self.queued.lock().iter().filter_map(|slot| slot.upgrade()) {
            let files =
                catch_unwind(AssertUnwindSafe(|| self.files_of(&slot, inodes))).ok().flatten().unwrap_or_default();
            drop(slot);
            let mount = mount.clone();
            if !files.is_empty()
                && let Err(error) = notifier.access_mount(move || warm(&mount, &files))
            {
                tracing::debug!("a recorded start is not put into the page cache: {error}");
            }
        }
    }

    fn files_of(&self, slot: &VolumeSlot, inodes: &InodeTable) -> Option<Vec<RecordedFile>> {
        slot.node(0).ok()?.recorded_files(&self.starts.records(), &inodes.top_node()?)
    }
}

fn warm(mount: &OwnMount, files: &[RecordedFile]) -> io::Result<()> {
    let (copy, started) = (mount.copy()?, Instant::now());
    for RecordedFile { path, ranges } in files.iter().take_while(|_| started.elapsed() < WARMING_TIME) {
        let Ok(file) = copy.open(path, OFlags::empty()) else { continue };
        for range in ranges {
            rustix::fs::fadvise(&file, range.start, NonZeroU64::new(range.end - range.start), Advice::WillNeed)?;
        }
    }
    Ok(())
}
