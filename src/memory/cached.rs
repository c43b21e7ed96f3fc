//! Values that are built at first use and can be built again: indexes, trees and
//! block hashes. When they exceed their share of the budget, the least recently used go first.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};

use super::budget::cell_budget;
use crate::error::{Error, Result};
use crate::sys::now_millis;

/// A large value used this recently stays: two of them must not evict each other at every read.
const IN_USE_MILLIS: u64 = 2000;
/// A smaller value is quick to build again.
const LARGE_BYTES: usize = 512 << 10;
/// A value counts for this much more than it says, for the bookkeeping and the allocator.
const OVERHEAD_BYTES: usize = 256;
/// A failure is repeated for this long, so that a damaged item cannot keep a core busy.
const FAILURE_MILLIS: u64 = 500;
const SWEEP_MILLIS: u64 = 50;

static TOTAL_BYTES: AtomicUsize = AtomicUsize::new(0);
static LAST_SWEEP: AtomicU64 = AtomicU64::new(0);
/// The cells that hold a value, by address.
static FILLED: Mutex<BTreeMap<usize, Weak<dyn Evictable>>> = Mutex::new(BTreeMap::new());

pub(crate) trait Weigh: Send + Sync + 'static {
    /// Estimates the heap memory that dropping the value would free.
    fn weight(&self) -> usize;
}

trait Evictable: Send + Sync {
    fn last_used(&self) -> u64;
    fn weight(&self) -> usize;
    fn evict(&self);
}

pub(crate) struct Cached<T: Weigh>(Arc<Cell<T>>);

struct Cell<T: Weigh> {
    value: RwLock<Option<(Arc<T>, usize)>>,
    /// This lock is held while building, so that concurrent users share one build.
    last_failure: Mutex<Option<(u64, Error)>>,
    last_used: AtomicU64,
}

impl<T: Weigh> Default for Cached<T> {
    fn default() -> Self {
        Self(Arc::new(Cell { value: RwLock::new(None), last_failure: Mutex::new(None), last_used: 0.into() }))
    }
}

impl<T: Weigh> Clone for Cached<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Weigh> Cached<T> {
    pub(crate) fn get(&self) -> Option<Arc<T>> {
        let value = self.0.value.read().as_ref()?.0.clone();
        self.0.last_used.store(now_millis(), Relaxed);
        Some(value)
    }

    pub(crate) fn get_or_build(&self, build: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        if let Some(value) = self.get() {
            return Ok(value);
        }
        let mut last_failure = self.0.last_failure.lock();
        if let Some(value) = self.get() {
            return Ok(value);
        }
        if let Some((_, error)) = last_failure.as_ref().filter(|(at, _)| now_millis() < at + FAILURE_MILLIS) {
            return Err(error.clone());
        }
        let value = Arc::new(build().inspect_err(|error| *last_failure = Some((now_millis(), error.clone())))?);
        let weight = value.weight() + size_of::<T>() + OVERHEAD_BYTES;
        TOTAL_BYTES.fetch_add(weight, Relaxed);
        self.0.last_used.store(now_millis(), Relaxed);
        FILLED.lock().insert(self.0.address(), Arc::downgrade(&self.0) as Weak<dyn Evictable>);
        *self.0.value.write() = Some((value.clone(), weight));
        drop(last_failure);
        keep_to_budget();
        Ok(value)
    }

    pub(crate) fn clear(&self) {
        self.0.evict();
    }
}

impl<T: Weigh> Cell<T> {
    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }
}

impl<T: Weigh> Evictable for Cell<T> {
    fn last_used(&self) -> u64 {
        self.last_used.load(Relaxed)
    }

    fn weight(&self) -> usize {
        self.value.read().as_ref().map_or(0, |(_, weight)| *weight)
    }

    fn evict(&self) {
        let mut slot = self.value.write();
        let Some((value, weight)) = slot.take() else { return };
        TOTAL_BYTES.fetch_sub(weight, Relaxed);
        FILLED.lock().remove(&self.address());
        drop(slot);
        // It may hold cells of its own, so no lock is held here.
        drop(value);
    }
}

impl<T: Weigh> Drop for Cell<T> {
    fn drop(&mut self) {
        self.evict();
    }
}

/// Returns the weight of all cells that hold a value.
pub(crate) fn total_bytes() -> usize {
    TOTAL_BYTES.load(Relaxed)
}

/// Evicts idle values, oldest first, while the budget is exceeded.
pub(super) fn keep_to_budget() {
    let now = now_millis();
    if total_bytes() > cell_budget() && LAST_SWEEP.load(Relaxed) + SWEEP_MILLIS <= now {
        LAST_SWEEP.store(now, Relaxed);
        evict_down_to(cell_budget() / 4 * 3, |last_used, weight| {
            last_used + if weight < LARGE_BYTES { 1 } else { IN_USE_MILLIS } < now
        });
    }
}

/// Evicts values, oldest first, for which `may_go` holds. That gets the time of a value's last use, and its weight.
pub(super) fn evict_down_to(bytes: usize, may_go: impl Fn(u64, usize) -> bool) {
    if total_bytes() <= bytes {
        return;
    }
    let mut cells: Vec<_> = FILLED.lock().values().filter_map(Weak::upgrade).collect();
    cells.sort_by_cached_key(|cell| cell.last_used());
    for cell in cells {
        if total_bytes() > bytes && may_go(cell.last_used(), cell.weight()) {
            cell.evict();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Heavy(u32);

    impl Weigh for Heavy {
        fn weight(&self) -> usize {
            cell_budget()
        }
    }

    #[test]
    fn an_idle_value_is_evicted_and_built_again_while_a_busy_one_stays() {
        let (idle, busy) = (Cached::default(), Cached::default());
        idle.get_or_build(|| Ok(Heavy(1))).unwrap();
        busy.get_or_build(|| Ok(Heavy(2))).unwrap();
        idle.0.last_used.store(0, Relaxed);
        busy.0.last_used.store(u64::MAX / 2, Relaxed);
        evict_down_to(0, |last_used, _| last_used == 0);
        assert_eq!(idle.get_or_build(|| Ok(Heavy(3))).unwrap().0, 3);
        assert_eq!(busy.get_or_build(|| Ok(Heavy(4))).unwrap().0, 2);
    }
}
