//! Reads the names of a source: a repository's refs, a folder's files, or a remote catalogue.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::OFlags;

use super::catalog::Items;
use super::item::{Anchor, Item, Place};
use crate::content::Content;
use crate::error::{Context, ErrorKind, Result};
use crate::escape::escaped_path;
use crate::formats::{HEAD_BYTES, Kind, wasm};
use crate::report::warn_once;
use crate::store::Objects;
use crate::store::loose::{Folder, Identity};
use crate::store::repository::{RefsStamp, Repository, read_directory};

/// Why a source is being asked whether it has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// A timer: look if it is due.
    Routine,
    /// A name was not found: look if that is cheap.
    Miss,
    Now,
}

pub(super) enum Origin {
    Repository {
        repository: Arc<Repository>,
        objects: Objects,
        stamp: RefsStamp,
    },
    Folder(FolderScan),
    #[cfg(feature = "remote")]
    Remote(crate::store::remote::Remote),
}

/// The item that `previous` has under this name if it is the same, so that what was built for it stays.
fn reuse(previous: &Items, item: Arc<Item>) -> (Vec<u8>, Arc<Item>) {
    let same = previous.get(&item.name).filter(|old| old.version() == item.version());
    (item.name.clone(), same.cloned().unwrap_or(item))
}

impl Origin {
    pub(super) fn may_have_changed(&mut self, urgency: Urgency) -> bool {
        match self {
            Self::Repository { repository, stamp, .. } => repository.refs_changed(stamp),
            Self::Folder(scan) => urgency == Urgency::Now || scan.is_due(),
            #[cfg(feature = "remote")]
            Self::Remote(remote) => {
                urgency == Urgency::Now || (urgency == Urgency::Routine && remote.may_have_changed())
            }
        }
    }

    pub(super) fn scan(&mut self, previous: &Items) -> Result<Items> {
        match self {
            Self::Repository { repository, objects, stamp } => {
                let refs;
                (refs, *stamp) = repository.refs()?;
                let items = refs.into_iter().map(|found| {
                    let anchor =
                        Anchor { repository: repository.clone(), link: found.link, target: found.stream.clone().ok() };
                    Item::new(
                        found.name,
                        Place::Stream { objects: objects.clone(), id: found.stream, anchor: Some(anchor) },
                        None,
                    )
                });
                Ok(items.map(|item| reuse(previous, item)).collect())
            }
            Self::Folder(scan) => scan.run(previous),
            #[cfg(feature = "remote")]
            Self::Remote(remote) => {
                let items = remote.refs()?.into_iter().map(|found| {
                    // A kind from a later mpkgfs leaves the item to describe itself.
                    let told = serde_json::from_str(found.summary.get()).ok();
                    Item::new(
                        found.name,
                        Place::Stream { objects: found.objects, id: Ok(found.stream), anchor: None },
                        told,
                    )
                });
                Ok(items.map(|item| reuse(previous, item)).collect())
            }
        }
    }
}

/// What a file was when it was last looked at.
struct Seen {
    identity: Identity,
    /// `None` if it is passed over.
    item: Option<Arc<Item>>,
}

pub(super) struct FolderScan {
    folder: Folder,
    /// The one file to show, if the source is a file.
    only: Option<PathBuf>,
    verify: bool,
    seen: HashMap<PathBuf, Seen>,
    folders: Vec<(PathBuf, Option<(i64, i64)>)>,
    finished: Instant,
    took: Duration,
}

impl FolderScan {
    pub(super) fn new(folder: Folder, only: Option<PathBuf>, verify: bool) -> Self {
        Self {
            folder,
            only,
            verify,
            seen: HashMap::new(),
            folders: Vec::new(),
            finished: Instant::now(),
            took: Duration::ZERO,
        }
    }

    /// A change in place shows in no folder, so it is looked for too, in a twentieth of the time.
    fn is_due(&self) -> bool {
        self.finished.elapsed() >= self.took * 20
            || self.folders.iter().any(|(path, time)| self.folder.change_time(path) != *time)
    }

    fn run(&mut self, previous: &Items) -> Result<Items> {
        let started = Instant::now();
        let paths = self.only.clone().map_or_else(|| self.walk(), |only| Ok(vec![only]))?;
        let (mut items, mut before, mut seen) = (Items::new(), std::mem::take(&mut self.seen), HashMap::new());
        for path in paths {
            let look = |identity: Identity| match before.remove(&path).filter(|known| known.identity == identity) {
                Some(known) => Ok(known),
                None => self.look_at(&path, identity).map(|item| Seen { identity, item }),
            };
            match self.folder.identity(&path).and_then(look) {
                Ok(known) => drop(seen.insert(path, known)),
                // Gone again, or not a regular file.
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Refused | ErrorKind::Damaged) => {
                }
                Err(error) => warn_once(error.within(escaped_path(&path))),
            }
        }
        // A file under its own name comes before a split file that would take that name.
        let mut found: Vec<_> = seen.iter().filter_map(|(path, known)| Some((path, known.item.clone()?))).collect();
        found.sort_by_key(|(path, item)| path.as_os_str().as_bytes() != item.name);
        for (path, item) in found {
            let inside = [&item.name[..], b"/"].concat();
            if items.contains_key(&item.name)
                || items.range(inside.clone()..).next().is_some_and(|(name, _)| name.starts_with(&inside))
            {
                warn_once(format_args!("{} is not shown: another file or folder has its name", escaped_path(path)));
            } else {
                items.extend([reuse(previous, item)]);
            }
        }
        (self.seen, self.finished, self.took) = (seen, Instant::now(), started.elapsed());
        Ok(items)
    }

    /// All but directories. Symlinks to directories are not followed.
    fn walk(&mut self) -> Result<Vec<PathBuf>> {
        self.folders.clear();
        let (mut files, mut folders) = (Vec::new(), vec![PathBuf::new()]);
        while let Some(folder) = folders.pop() {
            self.folders.push((folder.clone(), self.folder.change_time(&folder)));
            let opened = self.folder.open_at(&Path::new(".").join(&folder), OFlags::RDONLY | OFlags::DIRECTORY);
            match opened.and_then(read_directory) {
                Ok(entries) => {
                    for (name, kind) in entries {
                        let path = folder.join(name);
                        if !kind.is_dir() {
                            files.push(path);
                        } else if !path.ends_with("blobs/sha256") {
                            folders.push(path);
                        }
                    }
                }
                Err(error) if folder.as_os_str().is_empty() => return Err(error),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => warn_once(format_args!("{} is passed over: {error}", escaped_path(&folder))),
            }
        }
        Ok(files)
    }

    fn look_at(&self, path: &Path, identity: Identity) -> Result<Option<Arc<Item>>> {
        let file = Arc::new(self.folder.file_as(path, identity));
        let head = Content::from(file.clone()).head(HEAD_BYTES).context("cannot read it")?;
        let name = path.as_os_str().as_bytes();
        let name = match Kind::of(&head) {
            Kind::File => return Ok(None),
            Kind::Wasm if wasm::is_split(&head) => wasm::spliced_name(name),
            _ => name.to_vec(),
        };
        Ok(Some(Item::new(
            name,
            Place::Loose { file, folder: self.folder.clone(), path: path.to_owned(), verify: self.verify },
            None,
        )))
    }
}
