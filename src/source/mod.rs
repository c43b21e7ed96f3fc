//! Which items a source has, how each is opened, and when that changes. Nothing here knows a
//! tree or a path in a mount.
//!
//! Opening a source reads no item, and a listing reads only headers.

mod attachment;
mod backing;
mod catalog;
mod folder;
mod item;
mod item_address;
pub(crate) mod kinds;
mod options;
#[cfg(feature = "remote")]
mod remote;
mod repository;
mod scanner;
mod source_address;
mod stores;
mod summary;

#[cfg(not(feature = "remote"))]
mod remote {
    pub(super) use self::open as reopen;

    pub(super) fn open(_: &str, _: &super::SourceOptions) -> crate::Result<super::Source> {
        crate::error::bail!(Unsupported, "this mpkgfs was built without the feature \"remote\", which URLs need")
    }
}

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use backing::{ItemGuard, Opened};
pub(crate) use catalog::{Catalog, Snapshot};
pub(crate) use folder::preview_folder;
pub(crate) use item::{Item, Items};
pub(crate) use item_address::ItemAddress;
pub use options::SourceOptions;
pub(crate) use scanner::Urgency;
pub(crate) use source_address::SourceAddress;
pub(crate) use summary::{LayerSummary, Summary};

use crate::error::{Context, Result, ensure};
use crate::store::Objects;
use crate::store::loose::Folder;
use crate::store::repository::{Repository, is_url};
use crate::text::escape::escaped_path;
use folder::{FolderScanner, check_servable};
use repository::RefScanner;
use stores::Stores;

/// A repository, a folder, a file or a URL, with the paths that a mount of it has.
pub struct Source {
    pub(crate) catalog: Arc<Catalog>,
}

fn objects_of(repository: &Repository, options: &SourceOptions) -> Objects {
    let spare_hashes = options.cache.as_ref().and_then(|cache| std::path::absolute(cache.join("block-hashes")).ok());
    repository.objects(options.verify, spare_hashes)
}

impl Source {
    /// Opens what can be read without importing it. [`Self::open`] takes compressed tars and image layouts too.
    pub(crate) fn open_in_place(location: impl AsRef<OsStr>, options: &SourceOptions) -> Result<Self> {
        let path = Path::new(location.as_ref());
        if is_url(path) {
            let source = remote::open(&location.as_ref().to_string_lossy(), options)?;
            // A wrong URL is to fail now, and not at the first listing.
            source.catalog.snapshot()?;
            return Ok(source);
        }
        ensure!(
            options.expect.is_none(),
            Refused,
            "{}: only a URL has a catalogue whose digest can be expected",
            escaped_path(path)
        );
        if Repository::exists_at(path) {
            return Ok(Self::of_repository(Arc::new(Repository::open(path)?), options));
        }
        let imported = options.imported.as_deref().map(Repository::open).transpose()?.map(Arc::new);
        if !std::fs::metadata(path).at_path(path)?.is_dir() {
            let (folder, name) = Folder::holding(path)?;
            if imported.is_none() {
                check_servable(&folder, &name).at_path(path)?;
            }
            return Ok(Self::of_folder(folder, Some(name), imported, options));
        }
        std::fs::read_dir(path).at_path(path)?;
        let is_pushed = path.join("catalogue").is_file() && path.join("packs").is_dir();
        ensure!(
            !is_pushed,
            Refused,
            "{}: it is a pushed store; serve it with a web server and give its URL",
            escaped_path(path)
        );
        Ok(Self::of_folder(Folder::open(path)?.within_one_mount(), None, imported, options))
    }

    pub(crate) fn of_repository(repository: Arc<Repository>, options: &SourceOptions) -> Self {
        let objects = objects_of(&repository, options);
        let stores = Stores { repository: Some((repository.clone(), objects.clone())), ..Stores::new(options) };
        Self { catalog: Catalog::new(RefScanner::new(repository, objects), stores) }
    }

    /// With `only`, the source is that one file of the folder.
    fn of_folder(
        folder: Folder,
        only: Option<PathBuf>,
        imported: Option<Arc<Repository>>,
        options: &SourceOptions,
    ) -> Self {
        let scan = FolderScanner::new(folder.clone(), only, options.verify);
        let mut stores = Stores { folder: Some(folder), ..Stores::new(options) };
        let catalog = match imported {
            None => Catalog::new(scan, stores),
            Some(repository) => {
                let objects = objects_of(&repository, options);
                stores.repository = Some((repository.clone(), objects.clone()));
                Catalog::new((scan.silently(), RefScanner::new(repository, objects)), stores)
            }
        };
        Self { catalog }
    }

    /// Takes in what was imported, replaced or removed since the names were read.
    pub fn refresh(&self) -> Result<()> {
        self.catalog.refresh(Urgency::Now).map(drop)
    }

    /// Returns the repository, if the source is one. The imported copy of a file or folder does not count.
    pub(crate) fn as_repository(&self) -> Option<&Arc<Repository>> {
        self.catalog.stores.repository().filter(|_| !self.is_loose())
    }

    /// Says whether the source is a file or a plain folder.
    pub(crate) fn is_loose(&self) -> bool {
        self.catalog.stores.folder.is_some()
    }

    /// Returns the URL without credentials, if the source is a pushed store.
    pub(crate) fn url(&self) -> Option<&str> {
        self.catalog.stores.url.as_deref()
    }

    /// Returns the bytes and files in use, for `df`. It reads no item: a local source reports its disk.
    pub(crate) fn usage(&self) -> (u64, u64) {
        let Some(disk) = self.directory().map(rustix::fs::fstatvfs) else {
            let Ok(snapshot) = self.catalog.snapshot() else { return (0, 0) };
            let sizes = snapshot.all.values().filter_map(|item| Some(item.declared.as_ref()?.size));
            return (sizes.fold(0, u64::saturating_add), snapshot.all.len() as u64);
        };
        disk.map_or((0, 0), |disk| {
            (disk.f_blocks.saturating_sub(disk.f_bfree) * disk.f_frsize, disk.f_files.saturating_sub(disk.f_ffree))
        })
    }
}
