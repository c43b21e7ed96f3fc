//! Finds the items of a folder, or of a single file: those that can be served where they lie.
//!
//! A new name shows in its directory's change time, and only that directory is read again. A
//! change in place shows in the file alone. So files that changed lately, and may still be being
//! written, are looked at every time, and all others in turn. Where a mount has inotify, it
//! needs that only for what the kernel is silent about.

mod preview;
mod skipped_files;
mod watches;

use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::{AtFlags, Dir, FileType, OFlags};

use super::backing::Backing;
use super::item::{Item, Items};
use super::scanner::{ItemScanner, Urgency};
use crate::content::Content;
use crate::error::{Context, ErrorKind, Result, bail, ensure};
use crate::formats::compression::Compression;
use crate::formats::{HEAD_BYTES, Kind, wasm};
use crate::report::warn_once;
use crate::store::loose::{FileIdentity, Folder};
use crate::text::escape::escaped_path;
pub(crate) use preview::preview_folder;
use skipped_files::{SkipCounts, SkipReason, SkipReporter};
use watches::Watches;

/// A file is checked every time for this long after a change, and there may be this many such files.
const RECENT_TIME: Duration = Duration::from_secs(60);
const RECENT_FILES: usize = 256;
/// Looking at the others in turn may take this fraction of the time, and this long at once.
const CHECK_TIME_SHARE: u32 = 20;
const CHECK_STEP: Duration = Duration::from_millis(20);
/// A watched file can still change in silence, through a link that was made later. So all are looked at, after a pause
/// of this much for each.
const PAUSE_PER_WATCHED_FILE: Duration = Duration::from_millis(10);

/// Holds what a file was when it was last checked.
struct ScannedFile {
    path: PathBuf,
    /// The inode that the file's directory lists for it.
    inode: u64,
    /// This is `None` if the file could not be read.
    identity: Option<FileIdentity>,
    found: std::result::Result<Arc<Item>, SkipReason>,
}

#[derive(Default)]
struct ScannedDirectory {
    /// The directory's change time when it was read, or `None` if another change could have got the same time.
    read_at: Option<(i64, i64)>,
    files: HashMap<OsString, ScannedFile>,
    /// The inode that the directory lists for each subdirectory.
    subdirectories: HashMap<OsString, u64>,
}

struct ListedEntry {
    name: OsString,
    inode: u64,
    is_directory: bool,
}

pub(super) struct FolderScanner {
    folder: Folder,
    /// The one file to show, if the source is a file.
    only: Option<PathBuf>,
    verify: bool,
    /// This is empty until the first scan.
    directories: HashMap<PathBuf, ScannedDirectory>,
    /// The modification time of each file that changed lately, and when that was noticed.
    recent: HashMap<PathBuf, ((i64, i64), Instant)>,
    /// The files whose turn is still to come, and when the last had theirs.
    unchecked: Vec<PathBuf>,
    stepped: Instant,
    /// This is set at the first routine look, since a command that reads once has no use for it.
    watches: OnceCell<Option<Watches>>,
    /// The files whose changes no watch would tell.
    unwatched: HashSet<PathBuf>,
    next_full_round: Instant,
    /// The items differ from those of the last scan.
    changed: bool,
    /// The reason why the top cannot be read.
    failure: Option<crate::Error>,
    reporter: Option<SkipReporter>,
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn age_of((seconds, nanos): (i64, i64)) -> Duration {
    now().abs_diff(Duration::new(seconds.max(0) as u64, nanos as u32))
}

/// Says whether the filesystem's clock has moved on since `time`.
fn is_settled(time: &(i64, i64)) -> bool {
    age_of(*time) >= Duration::from_millis(if time.1 == 0 { 2000 } else { 20 })
}

impl ItemScanner for FolderScanner {
    fn may_have_changed(&mut self, urgency: Urgency) -> bool {
        self.update(urgency);
        self.changed || self.failure.is_some()
    }

    fn scan(&mut self, _: &Items) -> Result<Items> {
        if self.directories.is_empty() {
            self.update(Urgency::Miss);
        }
        if let Some(failure) = self.failure.take() {
            return Err(failure);
        }
        self.changed = false;
        let found = self.files().filter_map(|seen| Some((&seen.path, seen.found.as_ref().ok()?)));
        // A file under its own name comes before a split file that would take that name.
        let (plain, mut split): (Vec<_>, Vec<_>) =
            found.partition(|(path, item)| path.as_os_str().as_bytes() == item.name);
        let mut items: Items = plain.into_iter().map(|(_, item)| (item.name.clone(), item.clone())).collect();
        split.sort_by_key(|(path, _)| *path);
        for (path, item) in split {
            let inside = [&item.name[..], b"/"].concat();
            if items.contains_key(&item.name)
                || items.range(inside.clone()..).next().is_some_and(|(name, _)| name.starts_with(&inside))
            {
                warn_once(format_args!("{} is not shown: another file or folder has its name", escaped_path(path)));
            } else {
                items.insert(item.name.clone(), item.clone());
            }
        }
        Ok(items)
    }
}

impl FolderScanner {
    pub(super) fn new(folder: Folder, only: Option<PathBuf>, verify: bool) -> Self {
        Self {
            folder,
            reporter: only.is_none().then(SkipReporter::default),
            only,
            verify,
            directories: HashMap::new(),
            recent: HashMap::new(),
            unchecked: Vec::new(),
            stepped: Instant::now(),
            watches: OnceCell::new(),
            unwatched: HashSet::new(),
            next_full_round: Instant::now(),
            changed: false,
            failure: None,
        }
    }

    /// Reports no skipped files. An image layout's files are shown as its images.
    pub(super) fn silently(self) -> Self {
        Self { reporter: None, ..self }
    }

    fn files(&self) -> impl Iterator<Item = &ScannedFile> {
        self.directories.values().flat_map(|directory| directory.files.values())
    }

    fn is_watched(&self, directory: &Path) -> bool {
        self.watches.get().and_then(Option::as_ref).is_some_and(|watches| watches.has(directory))
    }

    fn watches(&mut self) -> Option<&mut Watches> {
        self.watches.get_mut()?.as_mut()
    }

    fn update(&mut self, urgency: Urgency) {
        let is_first = self.directories.is_empty();
        let mut changes = self.watches().map(Watches::take_changes).unwrap_or_default();
        if urgency == Urgency::Routine && self.watches.get().is_none() && self.only.is_none() {
            changes.is_unknown = self.watches.get_or_init(Watches::new).is_some();
        }
        for (path, known) in &self.directories {
            if changes.is_unknown || changes.renewed.contains(path) {
                changes.directories.insert(path.clone());
                changes.files.extend(known.files.values().map(|seen| seen.path.clone()));
            }
        }
        changes.files.extend(self.recent.keys().cloned());
        let is_full_round =
            urgency == Urgency::Now || (self.unchecked.is_empty() && self.next_full_round <= Instant::now());
        let has_changed = |path: &Path, known: &ScannedDirectory| {
            changes.directories.contains(path)
                || known.read_at.is_none()
                || ((is_full_round || !self.is_watched(path)) && known.read_at != self.folder.change_time(path))
        };
        let mut pending: Vec<_> = self
            .directories
            .iter()
            .filter(|(path, known)| has_changed(path, known))
            .map(|(path, _)| path.clone())
            .collect();
        // This goes from the top down, so that a directory that is gone has been forgotten before its turn.
        pending.sort_unstable_by(|a, b| b.cmp(a));
        pending.extend(is_first.then(PathBuf::new));
        while let Some(path) = pending.pop() {
            if path.as_os_str().is_empty() || self.directories.contains_key(&path) {
                self.read_again(&path, &mut pending);
            }
        }
        for path in &changes.files {
            self.check_again(path);
        }
        if !is_first {
            self.check_in_turn(urgency, is_full_round);
        }

        self.recent.retain(|_, (_, noticed)| noticed.elapsed() < RECENT_TIME);
        if self.recent.len() > RECENT_FILES {
            let mut newest: Vec<_> = self.recent.drain().collect();
            newest.select_nth_unstable_by_key(RECENT_FILES, |(_, (modified, _))| std::cmp::Reverse(*modified));
            self.recent = newest.into_iter().take(RECENT_FILES).collect();
        }
        self.report();
    }

    /// Looks at the next few files for changes in place, or at all of them if it is urgent.
    fn check_in_turn(&mut self, urgency: Urgency, is_full_round: bool) {
        if is_full_round {
            self.unchecked = self.files().map(|seen| seen.path.clone()).collect();
            let count = self.unchecked.len() + self.directories.len();
            self.next_full_round = Instant::now() + PAUSE_PER_WATCHED_FILE * count as u32;
        } else if self.unchecked.is_empty() {
            self.unchecked = self.unwatched.iter().cloned().collect();
        }
        let (started, allowed) = (Instant::now(), (self.stepped.elapsed() / CHECK_TIME_SHARE).min(CHECK_STEP));
        while (urgency == Urgency::Now || started.elapsed() < allowed)
            && let Some(path) = self.unchecked.pop()
        {
            self.check_again(&path);
        }
        self.stepped = Instant::now();
    }

    fn report(&mut self) {
        if !self.reporter.as_ref().is_some_and(SkipReporter::is_due) {
            return;
        }
        let mut counts = SkipCounts::default();
        for seen in self.files() {
            if let Err(reason) = seen.found {
                counts.add(reason, &seen.path);
            }
        }
        if let Some(reporter) = &mut self.reporter {
            reporter.say(&counts);
        }
    }

    /// Lists up to `most` entries. Symlinks to directories are not followed.
    fn list(&self, path: &Path, most: usize) -> Result<Vec<ListedEntry>> {
        if let Some(only) = &self.only {
            return Ok(vec![ListedEntry { name: only.into(), inode: 0, is_directory: false }]);
        }
        let mut reader =
            Dir::new(self.folder.open_at(&Path::new(".").join(path), OFlags::RDONLY | OFlags::DIRECTORY)?)?;
        let mut entries = Vec::new();
        while entries.len() < most
            && let Some(entry) = reader.read()
        {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            let is_directory = match entry.file_type() {
                FileType::Unknown => rustix::fs::statat(reader.fd()?, name, AtFlags::SYMLINK_NOFOLLOW)
                    .is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode).is_dir()),
                known => known.is_dir(),
            };
            if name != "." && name != ".." && !(is_directory && path.join(name).ends_with("blobs/sha256")) {
                entries.push(ListedEntry { name: name.to_owned(), inode: entry.ino(), is_directory });
            }
        }
        Ok(entries)
    }

    /// Reads a directory again, and adds the directories that are new in it to `pending`.
    fn read_again(&mut self, path: &Path, pending: &mut Vec<PathBuf>) {
        if let Some(Some(watches)) = self.watches.get_mut() {
            watches.add(&self.folder, path);
        }
        let mut now = ScannedDirectory {
            read_at: self.folder.change_time(path).filter(is_settled),
            ..ScannedDirectory::default()
        };
        let entries = match self.list(path, usize::MAX) {
            Ok(entries) => entries,
            Err(error) if path.as_os_str().is_empty() => return self.failure = Some(error),
            Err(error) => {
                if error.kind() != ErrorKind::NotFound {
                    warn_once(format_args!("{} is passed over: {error}", escaped_path(path)));
                }
                now.read_at = None;
                Vec::new()
            }
        };
        let mut before = self.directories.remove(path).unwrap_or_default();
        now.files.reserve(before.files.len());
        for ListedEntry { name, inode, is_directory } in entries {
            if is_directory {
                // One that came in with a renamed parent can have the change time of the one that it replaces.
                if before.subdirectories.remove(&name) != Some(inode) {
                    self.directories.entry(path.join(&name)).or_default();
                    pending.push(path.join(&name));
                }
                now.subdirectories.insert(name, inode);
                continue;
            }
            let seen = match before.files.remove(&name) {
                Some(seen) if seen.inode == inode && self.only.is_none() => seen,
                earlier => self.check_file(path.join(&name), inode, earlier),
            };
            now.files.insert(name, seen);
        }
        self.directories.insert(path.to_owned(), now);

        let mut gone = vec![(path.to_owned(), before)];
        while let Some((path, directory)) = gone.pop() {
            for seen in directory.files.values() {
                self.unwatched.remove(&seen.path);
                self.note_change(seen);
            }
            for path in directory.subdirectories.keys().map(|name| path.join(name)) {
                if let Some(watches) = self.watches() {
                    watches.remove(&path);
                }
                gone.extend(self.directories.remove_entry(&path));
            }
        }
    }

    fn check_again(&mut self, path: &Path) {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return };
        let earlier = self.directories.get_mut(parent).and_then(|directory| directory.files.remove_entry(name));
        let Some((name, earlier)) = earlier else { return };
        let seen = self.check_file(path.to_owned(), earlier.inode, Some(earlier));
        self.directories.get_mut(parent).expect("it was just found").files.insert(name, seen);
    }

    /// Notes that a file has come or gone.
    fn note_change(&mut self, seen: &ScannedFile) {
        self.changed |= seen.found.is_ok();
        if let Some(reporter) = self.reporter.as_mut().filter(|_| seen.found.is_err()) {
            reporter.outdated = true;
        }
    }

    fn check_file(&mut self, path: PathBuf, inode: u64, earlier: Option<ScannedFile>) -> ScannedFile {
        let identity = self.folder.identity(&path);
        // A write through another name is told only to that name's directory. A symlink has an inode of its own.
        let has_one_name = identity.as_ref().is_ok_and(|identity| identity.is_only_at(inode));
        let is_watched = has_one_name && path.parent().is_some_and(|parent| self.is_watched(parent));
        if is_watched {
            self.unwatched.remove(&path);
            self.recent.remove(&path);
        } else if !self.unwatched.contains(&path) {
            self.unwatched.insert(path.clone());
        }
        let earlier = match earlier {
            Some(seen) if seen.identity.is_some() && seen.identity == identity.clone().ok() => {
                return ScannedFile { inode, ..seen };
            }
            other => other,
        };
        if let Ok(FileIdentity { modified, .. }) = identity
            && age_of(modified) < RECENT_TIME
            && !is_watched
        {
            self.recent.insert(path.clone(), (modified, Instant::now()));
        }
        let (identity, found) = match identity.and_then(|identity| Ok((identity, self.recognise(&path, identity)?))) {
            Ok((identity, found)) => (Some(identity), found),
            // This is a dangling link, a special file, or one that changed just now.
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Refused | ErrorKind::Damaged) => {
                (None, Err(SkipReason::NotRegular))
            }
            Err(error) => {
                warn_once(error.within(escaped_path(&path)));
                (None, Err(SkipReason::Unreadable))
            }
        };
        let seen = ScannedFile { path, inode, identity, found };
        if earlier
            .as_ref()
            .is_none_or(|earlier| earlier.found.is_ok() || earlier.found.as_ref().err() != seen.found.as_ref().err())
        {
            self.note_change(&seen);
            if let Some(earlier) = &earlier {
                self.note_change(earlier);
            }
        }
        seen
    }

    fn recognise(&self, path: &Path, identity: FileIdentity) -> Result<std::result::Result<Arc<Item>, SkipReason>> {
        let file = Arc::new(self.folder.file_as(path, identity));
        let head = Content::from(file.clone()).head(HEAD_BYTES).context("cannot read it")?;
        let name = path.as_os_str().as_bytes();
        let name = match Kind::of(&head) {
            Kind::File if Compression::of(&head).is_some() => return Ok(Err(SkipReason::Compressed)),
            Kind::File => return Ok(Err(SkipReason::Unknown)),
            Kind::Wasm if wasm::is_split(&head) => wasm::spliced_name(name),
            _ => name.to_vec(),
        };
        let backing = Backing::Loose { file, folder: self.folder.clone(), path: path.to_owned(), verify: self.verify };
        Ok(Ok(Item::new(name, backing, None)))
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
