//! Notices changes of the source, and makes the kernel forget names that no longer hold.
//!
//! Short timeouts alone would show the change. Forgetting is what frees memory and pins.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::{Duration, Instant};

use fuser::INodeNo;

use super::inodes::{Inodes, ROOT};
use super::kernel::Kernel;
use crate::report::warn_once;
use crate::source::{Location, Source, Urgency};
use crate::view::Effort;

const PERIOD: Duration = Duration::from_millis(200);

/// Shaking an orphan costs those who still use it their cached files, so it is rare unless gc waits.
const SHAKE_PERIOD: Duration = Duration::from_secs(300);

pub(super) fn watch_for_ever(source: &Source, point: &Path, inodes: &Inodes, kernel: &Kernel) {
    let mut shaken = Instant::now();
    let (mut seen, mut passes) = (source.catalog.changed_at(), 0u8);
    loop {
        std::thread::sleep(PERIOD);
        // The panic hook has logged it, and the next round may fare better.
        let _ = catch_unwind(AssertUnwindSafe(|| {
            if let Err(error) = source.catalog.refresh(Urgency::Routine) {
                warn_once(error);
            }
            let changed = source.catalog.changed_at();
            if std::mem::replace(&mut seen, changed) != changed {
                // The second pass catches a lookup that was under way during the first.
                passes = 2;
            }
            if passes > 0 {
                passes -= 1;
                withdraw_stale(inodes, kernel);
            }
            let gc_waits =
                matches!(&source.location, Location::Repository(repository) if repository.pins().gc_is_waiting());
            if gc_waits || shaken.elapsed() > SHAKE_PERIOD {
                shaken = Instant::now();
                shake_orphans(point, inodes, kernel);
            }
            crate::cached::keep_to_budget();
            if inodes.take_released() {
                crate::sys::release_free_memory();
            }
        }));
    }
}

fn withdraw_stale(inodes: &Inodes, kernel: &Kernel) {
    for placement in inodes.placements() {
        let (parent, name) = (placement.0, OsStr::from_bytes(&placement.1));
        let Some(Ok(current)) = inodes.get(parent).map(|(slot, index)| slot.node(index).lookup(name)) else { continue };
        if inodes.withdraw_unless(&placement, current.as_ref()) {
            kernel.notify(|notifier| notifier.inval_entry(INodeNo(parent), name));
        }
    }
}

/// A directory that was in use when its name went keeps its cached children after its last
/// user has left, and they keep it. The kernel drops unused children only when a name is
/// withdrawn, so each orphan is given a name by a lookup of our own, and loses it again.
fn shake_orphans(point: &Path, inodes: &Inodes, kernel: &Kernel) {
    for orphan in inodes.orphans() {
        if !orphan.attributes(Effort::Listing).is_ok_and(|found| found.metadata.is_directory()) {
            continue;
        }
        let name = format!(".removed-{}", orphan.volume.identity().hex());
        inodes.with_adopted(name.as_bytes(), orphan, || {
            kernel.notify(|_| point.join(&name).symlink_metadata().map(drop))
        });
        kernel.notify(|notifier| notifier.inval_entry(INodeNo(ROOT), OsStr::new(&name)));
    }
}
