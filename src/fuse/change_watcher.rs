//! Notices changes of the source, and makes the kernel forget names that no longer hold.
//!
//! Short timeouts alone would show the change. Forgetting is what frees memory and pins.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use super::inodes::Audit;
use super::service_state::State;
use crate::report::warn_once;
use crate::source::Urgency;

const PERIOD: Duration = Duration::from_millis(200);

/// Shaking an orphan costs those who still use it their cached files, so it is rare unless gc waits.
const SHAKE_PERIOD: Duration = Duration::from_secs(300);

/// The second pass catches a lookup that was under way during the first.
const PASSES: u8 = 2;

struct Watcher<'s> {
    state: &'s State,
    /// When the names had last changed.
    seen: Duration,
    passes_due: u8,
    shaken: Instant,
    audit: Audit,
}

pub(super) fn watch_for_ever(state: &State) {
    let seen = state.source.catalog.changed_at();
    // An earlier server's answers may be stale already.
    let mut watcher = Watcher { state, seen, passes_due: PASSES, shaken: Instant::now(), audit: Audit::default() };
    loop {
        std::thread::sleep(PERIOD);
        // The panic hook has logged it, and the next round may fare better.
        let _ = catch_unwind(AssertUnwindSafe(|| watcher.look()));
    }
}

impl Watcher<'_> {
    fn look(&mut self) {
        let State { source, inodes, kernel, .. } = self.state;
        if let Err(error) = source.catalog.refresh(Urgency::Routine) {
            warn_once(error);
        }
        let changed = source.catalog.changed_at();
        if std::mem::replace(&mut self.seen, changed) != changed {
            self.passes_due = PASSES;
        }
        if self.passes_due > 0 {
            self.passes_due -= 1;
            self.withdraw_stale();
        }
        let gc_waits = source.catalog.stores.repository().is_some_and(|repository| repository.pins().gc_is_waiting());
        if gc_waits || self.shaken.elapsed() > SHAKE_PERIOD {
            self.shaken = Instant::now();
            // A held layer goes without any change to the names.
            self.withdraw_stale();
            self.state.adoption.shake_orphans(&self.state.settings.point, inodes, kernel);
            self.audit.look(inodes, kernel);
        }
        self.state.count_fetched();
        crate::cached::keep_to_budget();
        if inodes.take_released() {
            self.state.passthrough.sweep(|inode| inodes.get(inode).is_none());
            crate::sys::release_free_memory();
        }
    }

    fn withdraw_stale(&self) {
        let State { inodes, kernel, .. } = self.state;
        for (placement, answer) in inodes.answers() {
            let Some((parent, index)) = inodes.get(placement.parent) else { continue };
            let Ok(current) = parent.node(index).and_then(|parent| parent.lookup(OsStr::from_bytes(&placement.name)))
            else {
                continue;
            };
            let holds = current.is_some_and(|node| *node.volume.identity() == answer.identity);
            if !holds && inodes.withdraw(&placement, &answer) {
                kernel.forget_name(placement.parent, &placement.name);
            }
        }
    }
}
