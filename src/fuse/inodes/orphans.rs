//! Gets the kernel to let go of orphans, the volumes that no name leads to, so that gc can have their items.
//!
//! A directory that was in use when its name went keeps its cached children after its last user has left, and they keep
//! it. The kernel drops unused children only when a name is invalidated. So each orphan is given a name by a lookup of
//! our own, and loses it again.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::slot::{NameStatus, VolumeSlot};
use super::table::{InodeTable, ROOT};
use crate::fuse::notifier::Notifier;
use crate::view::Effort;

/// An answer to a lookup is taken to have reached the kernel after this long, even for a reader that is throttled.
const ANSWER_MILLIS: u64 = 10_000;

/// Holds the orphan that the top directory has for a moment, with its name there.
#[derive(Default)]
pub(crate) struct OrphanEvictor(Mutex<Option<(String, Arc<VolumeSlot>)>>);

impl OrphanEvictor {
    pub(crate) fn find(&self, parent: u64, name: &[u8]) -> Option<Arc<VolumeSlot>> {
        if parent != ROOT {
            return None;
        }
        let (temporary_name, orphan) = self.0.lock().clone()?;
        (temporary_name.as_bytes() == name).then_some(orphan)
    }

    pub(crate) fn evict_all(&self, point: &Path, inodes: &InodeTable, notifier: &Notifier) {
        for orphan in inodes.slots().into_iter().filter(|slot| slot.has_status(NameStatus::Orphan)) {
            let root = orphan.node(0).and_then(|root| root.attributes(Effort::Listing));
            if !root.is_ok_and(|root| root.metadata.is_directory()) {
                continue;
            }
            let name = format!(".removed-{}", orphan.identity.hex());
            let path = point.join(&name);
            *self.0.lock() = Some((name.clone(), orphan));
            // It fails if the mount has been moved or covered, and then the kernel's own pace has to do.
            let _ = notifier.access_mount(move || path.symlink_metadata().map(drop));
            *self.0.lock() = None;
            notifier.forget_name(ROOT, name.as_bytes());
        }
    }
}

/// Finds inherited volumes whose count is too high: a server died with a lookup counted and not
/// answered, or with a `forget` taken and not counted.
#[derive(Default)]
pub(crate) struct LookupAudit {
    /// The lookup counts of the volumes that the kernel did not have at the last check, by volume number.
    absent: HashMap<u64, u64>,
}

impl LookupAudit {
    /// Releases a volume that is absent at two checks, since an answer can be on its way to the kernel during one.
    pub(crate) fn check(&mut self, inodes: &InodeTable, notifier: &Notifier) {
        let absent_before = std::mem::take(&mut self.absent);
        let is_suspect = |slot: &Arc<VolumeSlot>| {
            slot.is_inherited_and_idle(ANSWER_MILLIS) && !slot.has_status(NameStatus::Current) && !inodes.is_top(slot)
        };
        for slot in inodes.slots().into_iter().filter(is_suspect) {
            let lookups = slot.lookups().load(Relaxed);
            if (0..slot.node_bound()).any(|index| notifier.has_inode(inodes.number(&slot, index))) {
                continue;
            }
            if absent_before.get(&slot.number) == Some(&lookups) {
                inodes.release(&slot, lookups);
            } else {
                self.absent.insert(slot.number, lookups);
            }
        }
    }
}
