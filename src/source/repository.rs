//! The items of a local repository: its refs.

use std::sync::Arc;

use super::item::{Item, Items};
use super::origin::{Origin, Urgency, reuse};
use super::place::{Anchor, Keeper, Place};
use crate::error::Result;
use crate::store::Objects;
use crate::store::repository::{HELD, RefsStamp, Repository};

pub(super) struct Refs {
    repository: Arc<Repository>,
    objects: Objects,
    stamp: RefsStamp,
}

impl Refs {
    pub(super) fn new(repository: Arc<Repository>, objects: Objects) -> Self {
        Self { repository, objects, stamp: RefsStamp::default() }
    }
}

impl Origin for Refs {
    fn may_have_changed(&mut self, _: Urgency) -> bool {
        self.repository.refs_changed(&self.stamp)
    }

    fn scan(&mut self, previous: &Items) -> Result<Items> {
        let (refs, stamp) = self.repository.refs()?;
        self.stamp = stamp;
        let items = refs.into_iter().filter(|found| !found.name.starts_with(HELD.as_bytes())).map(|found| {
            let target = found.stream.clone().ok();
            let anchor = Anchor { repository: self.repository.clone(), link: found.link, target };
            let place = Place::Stream { objects: self.objects.clone(), id: found.stream, keeper: Keeper::Ref(anchor) };
            reuse(previous, Item::new(found.name, place, None))
        });
        Ok(items.collect())
    }
}
