//! Keeps the items of a source as they are at one moment, and replaces them when the source changes.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use parking_lot::{Mutex, RwLock};

use super::item::{Item, Items};
use super::item_address::ItemAddress;
use super::scanner::{ItemScanner, Urgency};
use super::stores::Stores;
use super::summary::Summary;
use crate::error::{Error, Result};
use crate::formats::oci;
use crate::report::warn_once;
use crate::store::repository::Repository;
use crate::text::escape::escaped;

pub(crate) struct ItemSnapshot {
    /// All items but images, by name.
    pub(crate) files: Items,
    /// The images, by their path under `images/`.
    pub(crate) images: Items,
    /// All items, by the name of their ref or file.
    pub(crate) all: Items,
    /// These two take every item's header to make, and so are made only when asked for.
    packages: OnceLock<Items>,
    image_layers: OnceLock<Items>,
    /// The items whose header could not be read. If one heals, the names have changed.
    unreadable: Mutex<Items>,
}

impl ItemSnapshot {
    fn new(all: Items, stores: &Stores) -> Self {
        let (mut files, mut images) = (Items::new(), Items::new());
        for (name, item) in &all {
            stores.set_hooks(item);
            if !item.is_tag() {
                files.insert(name.clone(), item.clone());
            } else if let Some(path) = oci::image_path(name) {
                if let Some(hidden) = images.insert(path, item.clone()) {
                    warn_once(format_args!(
                        "the tag {} is hidden by {}, which has the same path",
                        escaped(&hidden.name),
                        escaped(name)
                    ));
                }
            } else {
                warn_once(format_args!("the tag {} has no usable path and is not shown", escaped(name)));
            }
        }
        Self {
            files,
            images,
            all,
            packages: OnceLock::new(),
            image_layers: OnceLock::new(),
            unreadable: Mutex::default(),
        }
    }

    /// Returns the item's summary. A failure is logged, and watched for healing.
    pub(crate) fn summary(&self, item: &Arc<Item>) -> Result<Arc<Summary>> {
        item.summary().inspect_err(|error| {
            warn_once(format_args!("{}: {error}", escaped(&item.name)));
            self.unreadable.lock().insert(item.name.clone(), item.clone());
        })
    }

    /// Returns the packages by `name@version`. Of two different packages with one name, the first by path counts.
    pub(crate) fn packages(&self) -> &Items {
        self.packages.get_or_init(|| {
            let mut packages = Items::new();
            for item in self.files.values() {
                let Some(id) = self.summary(item).ok().and_then(|summary| summary.package.clone()) else { continue };
                if crate::store::repository::check_ref_name(id.as_bytes()).is_err() {
                    continue;
                }
                let first = packages.entry(id.clone().into_bytes()).or_insert_with(|| item.clone());
                let digest = |item: &Item| item.stored_form().and_then(|content| content.sha256()).ok();
                if first.version() != item.version() && digest(first) != digest(item) {
                    let (first, second) = (escaped(&first.name), escaped(&item.name));
                    warn_once(format_args!(
                        "{first} and {second} are different packages named {}; showing {first}",
                        escaped(&id)
                    ));
                }
            }
            packages
        })
    }

    pub(crate) fn images_with_layer(&self, name: &[u8]) -> impl Iterator<Item = &Arc<Item>> {
        self.images
            .values()
            .filter(move |image| image.layers().is_ok_and(|layers| layers.iter().any(|layer| layer.name == name)))
    }

    /// Returns the layers of all images, by `sha256-HEX`.
    pub(crate) fn image_layers(&self) -> &Items {
        self.image_layers.get_or_init(|| {
            let readable = self.images.values().filter(|image| self.summary(image).is_ok());
            readable
                .flat_map(|image| image.layers().unwrap_or_default())
                .map(|layer| (layer.name.clone(), layer))
                .collect()
        })
    }
}

pub(crate) struct ItemTable {
    pub(crate) stores: Stores,
    scanner: Mutex<Box<dyn ItemScanner>>,
    current: RwLock<Option<Arc<ItemSnapshot>>>,
    /// The time at which the names last changed, in nanoseconds since 1970. It never repeats.
    changed_at: AtomicU64,
}

fn now_nanos() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64
}

impl ItemTable {
    /// Returns the items that have turned out to be false since the last call, and no longer serves them by name.
    pub(crate) fn take_withdrawn(&self) -> Vec<(ItemAddress, Error)> {
        let withdrawn = self.stores.take_withdrawn();
        if let Some(snapshot) = self.current.read().clone().filter(|_| !withdrawn.is_empty()) {
            let listed = snapshot.images.values().chain(snapshot.image_layers().values());
            listed.for_each(|item| self.stores.set_hooks(item));
        }
        withdrawn
    }

    pub(super) fn new(scanner: impl ItemScanner + 'static, stores: Stores) -> Arc<Self> {
        Arc::new(Self {
            stores,
            scanner: Mutex::new(Box::new(scanner)),
            current: RwLock::new(None),
            changed_at: now_nanos().into(),
        })
    }

    pub(crate) fn changed_at(&self) -> Duration {
        Duration::from_nanos(self.changed_at.load(Relaxed))
    }

    /// Returns the items as they were at the last refresh. The first call reads the names.
    pub(crate) fn snapshot(&self) -> Result<Arc<ItemSnapshot>> {
        if let Some(snapshot) = &*self.current.read() {
            return Ok(snapshot.clone());
        }
        let mut scanner = self.scanner.lock();
        if let Some(snapshot) = &*self.current.read() {
            return Ok(snapshot.clone());
        }
        let snapshot = Arc::new(ItemSnapshot::new(scanner.scan(&Items::new())?, &self.stores));
        *self.current.write() = Some(snapshot.clone());
        Ok(snapshot)
    }

    /// Looks for changes, unless no name has been asked for yet. Returns whether there were any.
    pub(crate) fn refresh(&self, urgency: Urgency) -> Result<bool> {
        let scanner = match urgency {
            // A request must not wait behind a slow remote store.
            Urgency::Miss if self.url().is_some() => self.scanner.try_lock_for(Duration::from_millis(20)),
            // The scan that is under way may be about to find the name, and a busy machine delays it.
            Urgency::Miss => self.scanner.try_lock_for(Duration::from_millis(500)),
            _ => Some(self.scanner.lock()),
        };
        let (Some(mut scanner), Some(old)) = (scanner, self.current.read().clone()) else { return Ok(false) };
        let scanned = scanner.may_have_changed(urgency).then(|| scanner.scan(&old.all)).transpose()?;
        let differs = |items: &Items| {
            items.len() != old.all.len() || !items.values().zip(old.all.values()).all(|(a, b)| Arc::ptr_eq(a, b))
        };
        let healed =
            || urgency != Urgency::Miss && old.unreadable.lock().clone().values().any(|item| item.summary().is_ok());
        let Some(items) = scanned.filter(differs).or_else(|| healed().then(|| old.all.clone())) else {
            return Ok(false);
        };
        *self.current.write() = Some(Arc::new(ItemSnapshot::new(items, &self.stores)));
        self.changed_at.store(now_nanos().max(self.changed_at.load(Relaxed) + 1), Relaxed);
        Ok(true)
    }

    /// Returns the repository, if the source is one. The imported copy of a file or folder does not count.
    pub(crate) fn as_repository(&self) -> Option<&Arc<Repository>> {
        self.stores.repository().filter(|_| !self.is_loose())
    }

    /// Says whether the source is a file or a plain folder.
    pub(crate) fn is_loose(&self) -> bool {
        self.stores.folder.is_some()
    }

    /// Returns the URL without credentials, if the source is a pushed store.
    pub(crate) fn url(&self) -> Option<&str> {
        self.stores.url.as_deref()
    }

    /// Returns the source's open directory, or `None` for a URL.
    pub(crate) fn directory(&self) -> Option<BorrowedFd<'_>> {
        match &self.stores.folder {
            Some(folder) => Some(folder.directory().as_fd()),
            None => Some(self.stores.repository()?.directory()),
        }
    }

    /// Returns the bytes and files in use, for `df`. It reads no item: a local source reports its disk.
    pub(crate) fn usage(&self) -> (u64, u64) {
        let Some(disk) = self.directory().map(rustix::fs::fstatvfs) else {
            let Ok(snapshot) = self.snapshot() else { return (0, 0) };
            let sizes = snapshot.all.values().filter_map(|item| Some(item.declared.as_ref()?.size));
            return (sizes.fold(0, u64::saturating_add), snapshot.all.len() as u64);
        };
        disk.map_or((0, 0), |disk| {
            (disk.f_blocks.saturating_sub(disk.f_bfree) * disk.f_frsize, disk.f_files.saturating_sub(disk.f_ffree))
        })
    }
}
