//! What a mount shows, with no FUSE in it. `ls`, `cat`, `extract` and the mount all use this.
//!
//! Opening a source reads no item, a listing reads headers, and a tree is built at first use.

mod catalog;
#[cfg(any(test, fuzzing))]
pub(crate) mod detached;
pub(crate) mod extract;
pub(crate) mod image;
pub(crate) mod item;
mod metadata;
mod names;
mod node;
mod origin;
mod tree;
mod unpack;
mod wasm;

use std::collections::VecDeque;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use catalog::{Catalog, Snapshot};
pub use metadata::{FileType, Metadata};
pub(crate) use names::Section;
pub use node::Node;
pub(crate) use node::{Effort, Volume};
pub(crate) use origin::Urgency;
pub(crate) use unpack::leaves_tree;

use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, bail, ensure, error};
use crate::escape::escaped_path;
use crate::formats::compression::Compression;
use crate::formats::{HEAD_BYTES, Kind};
use crate::limits;
use crate::store::loose::Folder;
use crate::store::repository::{Repository, is_url};
use item::Item;
use names::NameDirectory;
use origin::{FolderScan, Origin};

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
    #[cfg_attr(not(feature = "remote"), expect(dead_code))]
    Remote(String),
}

impl Source {
    /// Opens a path, which is told apart by its content, or an `s3://`, `http://` or `https://` URL.
    pub fn open(location: impl AsRef<OsStr>, options: &SourceOptions) -> Result<Self> {
        let path = Path::new(location.as_ref());
        if is_url(path) {
            return Self::open_url(&location.as_ref().to_string_lossy(), options);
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
        let origin = Origin::Folder(FolderScan::new(folder.clone(), only, options.verify));
        Ok(Self { catalog: Catalog::new(origin), location: Location::Loose(folder) })
    }

    pub(crate) fn of_repository(repository: Arc<Repository>, options: &SourceOptions) -> Self {
        let spare_hashes =
            options.cache.as_ref().and_then(|cache| std::path::absolute(cache.join("block-hashes")).ok());
        let objects = repository.objects(options.verify, spare_hashes);
        let origin = Origin::Repository { repository: repository.clone(), objects, stamp: Default::default() };
        Self { catalog: Catalog::new(origin), location: Location::Repository(repository) }
    }

    #[cfg(feature = "remote")]
    fn open_url(url: &str, options: &SourceOptions) -> Result<Self> {
        use crate::store::remote::{Remote, Settings};
        let SourceOptions { verify, cache, cache_size, expect, refresh } = options.clone();
        let remote = Remote::open(url, Settings { verify, cache, cache_size, expect, refresh })?;
        let source =
            Self { location: Location::Remote(remote.shown_url()), catalog: Catalog::new(Origin::Remote(remote)) };
        // A wrong URL is to fail now, and not at the first listing.
        source.catalog.snapshot()?;
        Ok(source)
    }

    #[cfg(not(feature = "remote"))]
    fn open_url(_: &str, _: &SourceOptions) -> Result<Self> {
        bail!(Unsupported, "this mpkgfs was built without the feature \"remote\", which URLs need")
    }

    /// The top directory, which holds `files`, `images`, `layers`, `packages` and `wasm`.
    pub fn root(&self) -> Node {
        NameDirectory::top(&self.catalog)
    }

    /// Takes in what was imported, replaced or removed since the names were read.
    pub fn refresh(&self) -> Result<()> {
        self.catalog.refresh(Urgency::Now).map(drop)
    }

    /// The node at `path`. Symlinks are followed, except for one at the very end.
    pub fn lookup(&self, path: impl AsRef<Path>) -> Result<Node> {
        self.walk(path.as_ref(), false)
    }

    /// Like [`Self::lookup`], and follows a symlink at the end too.
    pub fn resolve(&self, path: impl AsRef<Path>) -> Result<Node> {
        self.walk(path.as_ref(), true)
    }

    /// A symlink in a layer or a root filesystem stays within it, as in a container.
    fn walk(&self, path: &Path, follow_last: bool) -> Result<Node> {
        let names = |path: &Path| -> Vec<OsString> {
            path.iter().filter(|name| *name != "/" && *name != ".").map(Into::into).collect()
        };
        let mut pending: VecDeque<_> = names(path).into_iter().map(|name| (name, 0)).collect();
        let (mut trail, mut hops) = (vec![self.root()], 0);
        let shown = escaped_path(path);
        while let Some((name, floor)) = pending.pop_front() {
            let directory = trail.last().expect("the top is never removed");
            ensure!(
                directory.attributes(Effort::Listing)?.0.is_directory(),
                NotFound,
                "{shown}: a part of it is not a directory"
            );
            if name == ".." {
                trail.truncate((trail.len() - 1).max(floor + 1));
                continue;
            }
            let node =
                directory.lookup(&name)?.ok_or_else(|| error!(NotFound, "{shown}: no such file or directory"))?;
            if node.attributes(Effort::Listing)?.0.file_type != FileType::Symlink
                || (pending.is_empty() && !follow_last)
            {
                trail.push(node);
                continue;
            }
            hops += 1;
            ensure!(hops <= limits::SYMLINK_HOPS, Damaged, "{shown}: its symlinks form a loop");
            let in_tar = |above: &Node| Arc::ptr_eq(&above.volume, &node.volume) && above.volume.is_tar();
            let (floor, target) = (trail.iter().position(in_tar).unwrap_or(0), node.read_link()?);
            if target.is_absolute() {
                trail.truncate(floor + 1);
            }
            names(&target).into_iter().rev().for_each(|name| pending.push_front((name, floor)));
        }
        Ok(trail.pop().expect("the top is never removed"))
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

    /// The item that `path` names exactly, and the section that it names it in.
    pub(crate) fn item(&self, path: &Path) -> Result<(Section, Arc<Item>)> {
        let parts: Vec<_> = path.iter().filter(|name| *name != "/" && *name != ".").map(OsStr::as_bytes).collect();
        let snapshot = self.catalog.snapshot()?;
        let found = parts.split_first().and_then(|(first, rest)| {
            let section = Section::named(first)?;
            Some((section, section.find(&snapshot, &rest.join(&b'/'))?))
        });
        found.ok_or_else(|| {
            error!(NotFound, "{}: no such item; give a path such as files/NAME or images/NAME@TAG", escaped_path(path))
        })
    }
}

fn check_servable(folder: &Folder, name: &Path) -> Result<()> {
    let head = Content::new(folder.file(name)?).head(HEAD_BYTES)?;
    if let Some(compression) = Compression::of(&head) {
        bail!(
            Unsupported,
            "it is compressed with {}, so it cannot be served in place; use `mpkgfs import`",
            compression.name()
        );
    }
    ensure!(
        Kind::of(&head) != Kind::File,
        Unsupported,
        "it is not a tar, a Wasm binary or a Miden package; `mpkgfs import` takes any file"
    );
    Ok(())
}
