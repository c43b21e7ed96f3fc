//! A scanner finds the items of a source in a repository's refs, a folder's files, or a pushed store's catalogue.

use std::sync::Arc;

use super::item::{Item, Items};
use crate::error::Result;

/// Says why a source is being asked whether it has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// A timer asks, so the source looks if that is due.
    Routine,
    /// A name was not found, so the source looks if that is cheap.
    Miss,
    Now,
}

pub(super) trait ItemScanner: Send {
    fn may_have_changed(&mut self, urgency: Urgency) -> bool;

    /// Returns the items that it has now. Those that have not changed are the ones in `previous`.
    fn scan(&mut self, previous: &Items) -> Result<Items>;
}

/// Returns the item that `previous` has under this name if it is the same, so that what was built for it stays.
pub(super) fn reuse(previous: &Items, item: Arc<Item>) -> (Vec<u8>, Arc<Item>) {
    let same = previous.get(&item.name).filter(|old| old.version() == item.version());
    (item.name.clone(), same.cloned().unwrap_or(item))
}

/// Joins two scanners. Where both have a name, the first's counts.
impl<A: ItemScanner, B: ItemScanner> ItemScanner for (A, B) {
    fn may_have_changed(&mut self, urgency: Urgency) -> bool {
        self.0.may_have_changed(urgency) || self.1.may_have_changed(urgency)
    }

    fn scan(&mut self, previous: &Items) -> Result<Items> {
        let mut items = self.1.scan(previous)?;
        items.extend(self.0.scan(previous)?);
        Ok(items)
    }
}
