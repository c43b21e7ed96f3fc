//! The items of a pushed store: its catalogue.

use std::sync::Arc;

use super::SourceOptions;
use super::backing::Backing;
use super::false_items::FalseItems;
use super::item::{Item, Items};
use super::item_table::ItemTable;
use super::scanner::{ItemScanner, Urgency, reuse};
use super::stores::Stores;
use crate::error::Result;
use crate::remote::{Remote, RemoteOptions};
use crate::store::cache_folder;

pub(super) fn open(url: &str, options: &SourceOptions) -> Result<Arc<ItemTable>> {
    let mut remote = open_remote(url, options)?;
    if let Some(digest) = &options.looked_up {
        remote.resume_from(digest);
    }
    // A node must start while its store is down. It finds the layers that it holds without any catalogue.
    if options.held.is_some() {
        remote.start_offline();
    }
    let item_table = item_table_of(remote, options);
    // For others, a wrong URL is to fail now, and not at the first listing.
    item_table.snapshot()?;
    Ok(item_table)
}

/// Opens the store for a server that takes over a mount. Its readers must not wait for the network,
/// so the names come from the cached catalogue until the first refresh.
pub(super) fn reopen(url: &str, options: &SourceOptions) -> Result<Arc<ItemTable>> {
    if options.held.is_some() {
        return open(url, options);
    }
    let mut remote = open_remote(url, options)?;
    let is_cached = remote.resume();
    let item_table = item_table_of(remote, options);
    if is_cached {
        item_table.snapshot()?;
    }
    Ok(item_table)
}

pub(crate) fn open_remote(url: &str, options: &SourceOptions) -> Result<Remote> {
    let SourceOptions { verify, cache, cache_size, expect, refresh, keys, registry, platform, .. } = options.clone();
    Remote::open(url, RemoteOptions { verify, cache, cache_size, expect, refresh, keys, registry, platform })
}

fn item_table_of(remote: Remote, options: &SourceOptions) -> Arc<ItemTable> {
    let stores = Stores {
        remote: Some(Box::new(remote.object_opener())),
        prober: Some(Box::new(remote.prober())),
        url: Some(remote.shown_url()),
        meter: Some(remote.meter()),
        fill: options.fill.map(|fill| remote.cache_fill(fill.bytes_per_second)),
        false_items: cache_folder(options.cache.as_deref()).ok().map(|cache| FalseItems::in_cache(&cache)),
        ..Stores::new(options)
    };
    ItemTable::new(remote, stores)
}

impl ItemScanner for Remote {
    fn may_have_changed(&mut self, urgency: Urgency) -> bool {
        urgency == Urgency::Now || (urgency == Urgency::Routine && Remote::may_have_changed(self))
    }

    fn scan(&mut self, previous: &Items) -> Result<Items> {
        let objects_of = self.object_opener();
        let items = self.refs()?.into_iter().map(|found| {
            // A kind from a later mpkgfs leaves the item to describe itself.
            let declared = serde_json::from_str(found.summary.get()).ok();
            let backing = Backing::stream(objects_of(&found.stream, found.map), Ok(found.stream), None);
            let item = Item::new(found.ref_name(), backing, declared);
            // A push can change the summary and leave the content as it is.
            let is_described_alike = previous.get(&item.name).is_some_and(|old| old.declared == item.declared);
            if is_described_alike { reuse(previous, item) } else { (item.name.clone(), item) }
        });
        Ok(items.collect())
    }
}
