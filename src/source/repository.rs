//! Finds the items of a local repository, which are its refs.

use std::sync::Arc;

use super::backing::Backing;
use super::item::{Item, Items};
use super::scanner::{ItemScanner, Urgency, reuse};
use crate::error::Result;
use crate::store::Objects;
use crate::store::repository::{HELD, RefsStamp, Repository};

pub(super) struct RefScanner {
    repository: Arc<Repository>,
    objects: Objects,
    stamp: RefsStamp,
}

impl RefScanner {
    pub(super) fn new(repository: Arc<Repository>, objects: Objects) -> Self {
        Self { repository, objects, stamp: RefsStamp::default() }
    }
}

impl ItemScanner for RefScanner {
    fn may_have_changed(&mut self, _: Urgency) -> bool {
        self.repository.refs_changed(&self.stamp)
    }

    fn scan(&mut self, previous: &Items) -> Result<Items> {
        let (refs, stamp) = self.repository.refs()?;
        self.stamp = stamp;
        let items = refs.into_iter().filter(|found| !found.name.starts_with(HELD.as_bytes())).map(|found| {
            let found_by = Some((found.link, found.stream.clone().ok()));
            let repository = Some(self.repository.clone());
            let backing = Backing::Stream { objects: self.objects.clone(), id: found.stream, repository, found_by };
            reuse(previous, Item::new(found.name, backing, None))
        });
        Ok(items.collect())
    }
}
