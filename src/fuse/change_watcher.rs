//! Notices changes of the source, and makes the kernel forget names that no longer hold.
//!
//! Short timeouts alone would show the change. Forgetting is what frees memory and pins.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use super::inodes::LookupAudit;
use super::service_state::ServiceState;
use crate::report::warn_once;
use crate::source::Urgency;

const PERIOD: Duration = Duration::from_millis(200);

/// Evicting an orphan costs those who still use it their cached files, so it is rare unless gc waits.
const EVICTION_PERIOD: Duration = Duration::from_secs(300);

/// The second pass catches a lookup that was under way during the first.
const PASSES: u8 = 2;

struct ChangeWatcher<'s> {
    state: &'s ServiceState,
    /// The time at which the names had last changed.
    seen: Duration,
    passes_due: u8,
    evicted_at: Instant,
    audit: LookupAudit,
}

pub(super) fn run(state: &ServiceState) {
    let seen = state.source.item_table.changed_at();
    // The names that an earlier server gave the kernel may be stale already.
    let mut watcher =
        ChangeWatcher { state, seen, passes_due: PASSES, evicted_at: Instant::now(), audit: LookupAudit::default() };
    loop {
        std::thread::sleep(PERIOD);
        // The panic hook has logged it, and the next round may fare better.
        let _ = catch_unwind(AssertUnwindSafe(|| watcher.check()));
    }
}

impl ChangeWatcher<'_> {
    fn check(&mut self) {
        let ServiceState { source, inodes, notifier, .. } = self.state;
        if let Err(error) = source.refresh_as(Urgency::Routine) {
            warn_once(error);
        }
        let changed = source.item_table.changed_at();
        if std::mem::replace(&mut self.seen, changed) != changed {
            self.passes_due = PASSES;
        }
        if self.passes_due > 0 {
            self.passes_due -= 1;
            self.invalidate_stale();
        }
        let gc_waits =
            source.item_table.stores.repository().is_some_and(|repository| repository.pins().gc_is_waiting());
        if gc_waits || self.evicted_at.elapsed() > EVICTION_PERIOD {
            self.evicted_at = Instant::now();
            // A held layer goes without any change to the names.
            self.invalidate_stale();
            self.state.orphan_evictor.evict_all(&self.state.config.point, inodes, notifier);
            self.audit.check(inodes, notifier);
        }
        self.state.count_fetched();
        crate::memory::keep_to_budget();
        if inodes.take_released() {
            self.state.passthrough.sweep(|inode| inodes.get(inode).is_none());
            crate::sys::release_free_memory();
        }
    }

    fn invalidate_stale(&self) {
        let ServiceState { inodes, notifier, .. } = self.state;
        for (dentry, answer) in inodes.dentries() {
            let Some((parent, index)) = inodes.get(dentry.parent) else { continue };
            let Ok(current) = parent.node(index).and_then(|parent| parent.lookup(OsStr::from_bytes(&dentry.name)))
            else {
                continue;
            };
            let holds = current.is_some_and(|node| *node.volume.identity() == answer.identity);
            if !holds && inodes.withdraw(&dentry, &answer) {
                notifier.forget_name(dentry.parent, &dentry.name);
            }
        }
    }
}
