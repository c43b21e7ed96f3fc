//! Notices changes of the source, and makes the kernel forget names that no longer hold.
//!
//! Short timeouts alone would show the change. Forgetting is what frees memory and pins.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use fuser::INodeNo;

use super::daemon::Kernel;
use super::inodes::Inodes;
use crate::report::warn_once;
use crate::view::{Source, Urgency};

const PERIOD: Duration = Duration::from_millis(200);

pub(super) fn watch_for_ever(source: &Source, inodes: &Inodes, kernel: &Kernel) {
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
