//! `mount --fill`: fetches every item of a store at a URL into the cache, and checks images' layers once they are there.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::item::Item;
use super::item_table::{ItemSnapshot, ItemTable};
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, ensure, error};
use crate::formats::oci::diff_id_in;
use crate::metrics::Figure;
use crate::remote::CacheFill;
use crate::report::warn_once;
use crate::sys::parallel;
use crate::text::escape::escaped;

const ITEMS_AT_ONCE: usize = 4;
const LOOK_PERIOD: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

struct StoreFill<'t> {
    table: &'t ItemTable,
    fill: &'t CacheFill,
    /// The versions of the images whose layers have been found true.
    checked: Mutex<HashSet<Vec<u8>>>,
}

impl ItemTable {
    /// Fills the cache, and again whenever the store changes. It returns only if no fill was asked for.
    pub(crate) fn keep_filled(&self) {
        let Some(fill) = &self.stores.fill else { return };
        let fill = StoreFill { table: self, fill, checked: Mutex::default() };
        let (mut filled, mut pause) = (None, LOOK_PERIOD);
        loop {
            if let Ok(snapshot) = self.snapshot()
                && !filled.as_ref().is_some_and(|filled| Arc::ptr_eq(filled, &snapshot))
            {
                filled = fill.round(&snapshot).then_some(snapshot);
                pause = if filled.is_some() { LOOK_PERIOD } else { LONGEST_PAUSE.min(2 * pause) };
            }
            std::thread::sleep(pause);
        }
    }
}

fn size_of(item: &Item) -> u64 {
    item.declared.as_ref().map_or(0, |summary| summary.size)
}

impl StoreFill<'_> {
    /// Returns false if another round may get further.
    fn round(&self, snapshot: &ItemSnapshot) -> bool {
        let items: Vec<_> = snapshot.all.values().collect();
        self.fill.begin(items.iter().map(|item| size_of(item)).fold(0, u64::saturating_add));
        let outcome = parallel::try_map(&items, ITEMS_AT_ONCE, |item| {
            let filled = self.fill_item(item).with_context(|| format!("cannot fill {}", escaped(&item.name)));
            if let Err(error) = &filled {
                warn_once(error);
                self.fill.report(|status| status.progress.problem = Some(error.to_string()));
            }
            Ok(filled.err().map(|error| error.kind()))
        });
        let failures: Vec<_> = outcome.into_iter().flatten().flatten().collect();
        if failures.is_empty() {
            self.fill.report(|status| status.progress.done_bytes = status.total_bytes);
            tracing::info!("{}: all of it is in the cache", self.table.url().unwrap_or_default());
        }
        !failures.contains(&ErrorKind::Io)
    }

    fn fill_item(&self, item: &Item) -> Result<()> {
        let map = item.address().map().ok_or_else(|| error!(NotFound, "it has no map"))?;
        self.fill.fetch(map, size_of(item))?;
        if !item.is_tag() || self.checked.lock().contains(&item.version()) {
            return Ok(());
        }
        for layer in item.layers()? {
            if let Err(fault) = check_diff_id(&layer, layer.original()?.sha256()?) {
                if let Some(false_items) = &self.table.stores.false_items {
                    false_items.add(&layer.address(), &fault);
                    false_items.add(&item.address(), &fault);
                }
                Figure::FailedChecks.add(1);
                item.fault.get_or_init(|| fault.clone());
                return Err(fault);
            }
        }
        self.checked.lock().insert(item.version());
        Ok(())
    }
}

fn check_diff_id(layer: &Item, found: Sha256Digest) -> Result<()> {
    let name = escaped(&layer.name);
    ensure!(diff_id_in(&layer.name) == Some(found), Damaged, "its layer {name} is false: it has the diff id {found}");
    Ok(())
}
