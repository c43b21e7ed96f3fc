//! Notices changes of the source, and makes the kernel forget names that no longer hold.
//!
//! Short timeouts alone would show the change. Forgetting is what frees memory and pins. Asking a source can take as
//! long as a silent server likes, so what must go on meanwhile has a thread of its own.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use super::inodes::LookupAudit;
use super::service_state::ServiceState;
use crate::error::Error;
use crate::report::warn_once;
use crate::source::{ItemAddress, Urgency};

const PERIOD: Duration = Duration::from_millis(200);

/// Evicting an orphan costs those who still use it their cached files, so it is rare unless gc waits.
const EVICTION_PERIOD: Duration = Duration::from_secs(300);

/// The second pass catches a lookup that was under way during the first.
const PASSES: u8 = 2;

fn every_period(mut round: impl FnMut()) {
    loop {
        std::thread::sleep(PERIOD);
        // The panic hook has logged it, and the next round may fare better.
        let _ = catch_unwind(AssertUnwindSafe(&mut round));
    }
}

/// Follows the source's names for as long as the server lives.
pub(super) fn watch(state: &ServiceState) {
    // The names that an earlier server gave the kernel may be stale already.
    let (mut seen, mut passes_due) = (state.source.item_table.changed_at(), PASSES);
    let mut withdrawn = Vec::new();
    every_period(|| {
        if let Err(error) = state.source.refresh_as(Urgency::Routine) {
            warn_once(error);
        }
        let changed = state.source.item_table.changed_at();
        let news = state.source.item_table.take_withdrawn();
        if std::mem::replace(&mut seen, changed) != changed || !news.is_empty() {
            passes_due = PASSES;
        }
        withdrawn.extend(news);
        if passes_due > 0 {
            passes_due -= 1;
            invalidate_stale(state);
            withdrawn.iter().for_each(|(item, fault)| withdraw(state, item, fault));
        } else {
            withdrawn.clear();
        }
    });
}

/// Lets go of what gc waits for, and of memory, for as long as the server lives.
pub(super) fn reclaim(state: &ServiceState) {
    let ServiceState { source, inodes, notifier, .. } = state;
    let (mut evicted_at, mut audit) = (Instant::now(), LookupAudit::default());
    every_period(|| {
        let gc_waits =
            source.item_table.stores.repository().is_some_and(|repository| repository.pins().gc_is_waiting());
        if gc_waits || evicted_at.elapsed() > EVICTION_PERIOD {
            evicted_at = Instant::now();
            // A held layer goes without any change to the names.
            invalidate_stale(state);
            state.orphan_evictor.evict_all(&state.config.point, inodes, notifier);
            audit.check(inodes, notifier);
        }
        state.count_fetched();
        crate::memory::trim();
        if inodes.take_released() {
            state.passthrough.sweep(|inode| inodes.get(inode).is_none());
            crate::sys::release_free_memory();
        }
    });
}

fn invalidate_stale(ServiceState { inodes, notifier, .. }: &ServiceState) {
    for (dentry, answer) in inodes.dentries() {
        let Some((parent, index)) = inodes.get(dentry.parent) else { continue };
        let name = OsStr::from_bytes(&dentry.name);
        let Ok(current) = parent.node(index).and_then(|parent| parent.lookup(name)) else { continue };
        let holds = current.is_some_and(|node| *node.volume.identity() == answer.identity);
        if !holds && inodes.withdraw(&dentry, &answer) {
            notifier.forget_name(dentry.parent, &dentry.name);
        }
    }
}

/// Stops serving an item that has turned out to be false, also from the kernel's caches.
fn withdraw(ServiceState { inodes, notifier, .. }: &ServiceState, item: &ItemAddress, fault: &Error) {
    let is_the_item = |address: &ItemAddress| (&address.name, address.stream()) == (&item.name, item.stream());
    for slot in inodes.slots() {
        if slot.spec().is_ok_and(|spec| spec.address().is_some_and(is_the_item)) {
            slot.withdraw(fault);
            (0..slot.node_bound()).for_each(|index| notifier.forget_contents(inodes.number(&slot, index)));
        }
    }
}
