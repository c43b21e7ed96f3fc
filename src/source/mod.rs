//! Which items a source has, how each is opened, and when that changes. Nothing here knows a
//! tree or a path in a mount.
//!
//! Opening a source reads no item, and a listing reads only headers.

mod attachment;
mod catalog;
mod folder;
mod item;
pub(crate) mod kinds;
mod origin;
mod place;
#[cfg(feature = "remote")]
mod remote;
mod repository;
mod summary;

#[cfg(not(feature = "remote"))]
mod remote {
    pub(super) fn open(_: &str, _: &super::SourceOptions) -> crate::Result<super::Source> {
        crate::error::bail!(Unsupported, "this mpkgfs was built without the feature \"remote\", which URLs need")
    }
}

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use catalog::{Catalog, Snapshot};
pub(crate) use item::{Item, Items};
pub(crate) use origin::Urgency;
pub(crate) use place::{Hold, Opened};
pub(crate) use summary::{LayerSummary, Summary};

use crate::digest::Sha256Digest;
use crate::error::{Context, Result, ensure};
use crate::escape::escaped_path;
use crate::store::loose::Folder;
use crate::store::repository::{Repository, is_url};
use folder::{FolderScan, check_servable};
use repository::Refs;

/// How to open a [`Source`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SourceOptions {
    /// Check every byte against its digest. On by default.
    pub verify: bool,
    /// Where to keep what comes from a URL, and block hashes that a repository lacks.
    /// For a URL, the default is `mpkgfs` under `XDG_CACHE_HOME`.
    pub cache: Option<PathBuf>,
    /// The most bytes to keep of what comes from a URL.
    pub cache_size: u64,
    /// Accept only the remote catalogue with this digest.
    pub expect: Option<Sha256Digest>,
    /// How often a mount asks a URL for new names.
    pub refresh: Duration,
}

impl Default for SourceOptions {
    fn default() -> Self {
        Self { verify: true, cache: None, cache_size: 10 << 30, expect: None, refresh: Duration::from_secs(10) }
    }
}

/// A repository, a folder, a file or a URL, with the paths that a mount of it has.
pub struct Source {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) location: Location,
}

pub(crate) enum Location {
    Repository(Arc<Repository>),
    Loose(Folder),
    /// Without credentials.
    Remote(String),
}

impl Source {
    /// Opens a path, which is told apart by its content, or an `s3://`, `http://` or `https://` URL.
    pub fn open(location: impl AsRef<OsStr>, options: &SourceOptions) -> Result<Self> {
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
        let (folder, only) = if std::fs::metadata(path).at_path(path)?.is_dir() {
            std::fs::read_dir(path).at_path(path)?;
            let is_pushed = path.join("catalogue").is_file() && path.join("packs").is_dir();
            ensure!(
                !is_pushed,
                Refused,
                "{}: it is a pushed store; serve it with a web server and give its URL",
                escaped_path(path)
            );
            (Folder::open(path)?.within_one_mount(), None)
        } else {
            let (folder, name) = Folder::holding(path)?;
            check_servable(&folder, &name).at_path(path)?;
            (folder, Some(name))
        };
        let origin = FolderScan::new(folder.clone(), only, options.verify);
        Ok(Self { catalog: Catalog::new(origin), location: Location::Loose(folder) })
    }

    pub(crate) fn of_repository(repository: Arc<Repository>, options: &SourceOptions) -> Self {
        let spare_hashes =
            options.cache.as_ref().and_then(|cache| std::path::absolute(cache.join("block-hashes")).ok());
        let objects = repository.objects(options.verify, spare_hashes);
        let origin = Refs::new(repository.clone(), objects);
        Self { catalog: Catalog::new(origin), location: Location::Repository(repository) }
    }

    /// Takes in what was imported, replaced or removed since the names were read.
    pub fn refresh(&self) -> Result<()> {
        self.catalog.refresh(Urgency::Now).map(drop)
    }

    /// Bytes and files in use, for `df`. It reads no item: a local source reports its disk.
    pub(crate) fn usage(&self) -> (u64, u64) {
        let disk = match &self.location {
            Location::Repository(repository) => rustix::fs::fstatvfs(repository.directory()),
            Location::Loose(folder) => rustix::fs::fstatvfs(folder.directory()),
            Location::Remote(_) => {
                let items = self.catalog.snapshot().map(|snapshot| snapshot.all.clone()).unwrap_or_default();
                let sizes = items.values().filter_map(|item| Some(item.told.as_ref()?.size));
                return (sizes.fold(0, u64::saturating_add), items.len() as u64);
            }
        };
        disk.map_or((0, 0), |disk| {
            (disk.f_blocks.saturating_sub(disk.f_bfree) * disk.f_frsize, disk.f_files.saturating_sub(disk.f_ffree))
        })
    }
}
