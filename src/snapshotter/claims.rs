//! What calls under way have made and not yet recorded, so that a clean-up leaves it alone.

use parking_lot::{Mutex, MutexGuard};

pub(super) struct Claims<T>(Mutex<Vec<T>>);

/// Lasts until it is dropped.
pub(super) struct Claim<'c, T: PartialEq> {
    claims: &'c Claims<T>,
    pub(super) value: T,
}

impl<T: Copy + PartialEq> Claims<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    pub(super) fn claim(&self, value: T) -> Claim<'_, T> {
        self.0.lock().push(value);
        Claim { claims: self, value }
    }

    /// What is claimed. No claim begins or ends while the guard lives.
    pub(super) fn freeze(&self) -> MutexGuard<'_, Vec<T>> {
        self.0.lock()
    }
}

impl<T: PartialEq> Drop for Claim<'_, T> {
    fn drop(&mut self) {
        let mut claimed = self.claims.0.lock();
        if let Some(position) = claimed.iter().position(|value| *value == self.value) {
            claimed.swap_remove(position);
        }
    }
}
