//! The items of a folder, or of a single file: those that can be served where they lie.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::OFlags;

use super::item::{Item, Items};
use super::origin::{Origin, Urgency, reuse};
use super::place::Place;
use crate::content::Content;
use crate::error::{Context, ErrorKind, Result, bail, ensure};
use crate::escape::escaped_path;
use crate::formats::compression::Compression;
use crate::formats::{HEAD_BYTES, Kind, wasm};
use crate::report::warn_once;
use crate::store::loose::{Folder, Identity};
use crate::store::repository::read_directory;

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

impl Origin for FolderScan {
    fn may_have_changed(&mut self, urgency: Urgency) -> bool {
        urgency == Urgency::Now || self.is_due()
    }

    fn scan(&mut self, previous: &Items) -> Result<Items> {
        self.run(previous)
    }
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

pub(super) fn check_servable(folder: &Folder, name: &Path) -> Result<()> {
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
