//! Calls in progress reserve what they have made and not yet recorded, so that a clean-up leaves it alone.

use parking_lot::{Mutex, MutexGuard};

pub(super) struct Reservations<T>(Mutex<Vec<T>>);

/// A reservation lasts until it is dropped.
pub(super) struct Reservation<'c, T: PartialEq> {
    reservations: &'c Reservations<T>,
    pub(super) value: T,
}

impl<T: Copy + PartialEq> Reservations<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(super) fn reserve(&self, value: T) -> Reservation<'_, T> {
        self.0.lock().push(value);
        Reservation { reservations: self, value }
    }

    /// Returns the reserved values. No reservation begins or ends while the guard lives.
    pub(super) fn lock(&self) -> MutexGuard<'_, Vec<T>> {
        self.0.lock()
    }
}

impl<T: PartialEq> Drop for Reservation<'_, T> {
    fn drop(&mut self) {
        let mut reserved = self.reservations.0.lock();
        if let Some(position) = reserved.iter().position(|value| *value == self.value) {
            reserved.swap_remove(position);
        }
    }
}
