//! Has the kernel say what changes in a folder's directories, so that an idle mount need not look.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::store::loose::Folder;

/// The magic numbers of ext4, XFS, btrfs, f2fs, ZFS, tmpfs and overlayfs. On a network filesystem, inotify would hear
/// nothing of what other machines do.
const LOCAL_FILESYSTEMS: [u32; 7] =
    [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, 0x2fc1_2fc1, 0x0102_1994, 0x794c_7630];

pub(super) struct Watches {
    inotify: OwnedFd,
    paths: HashMap<i32, PathBuf>,
    numbers: HashMap<PathBuf, i32>,
}

/// What has changed since the last look.
#[derive(Default)]
pub(super) struct Changes {
    /// The directories whose entries have changed.
    pub(super) directories: HashSet<PathBuf>,
    /// The directories that may be others now, with any of their files changed.
    pub(super) renewed: HashSet<PathBuf>,
    pub(super) files: HashSet<PathBuf>,
    /// Events were lost, so anything may have changed.
    pub(super) is_unknown: bool,
}

fn is_local(directory: &OwnedFd) -> bool {
    rustix::fs::fstatfs(directory).is_ok_and(|found| LOCAL_FILESYSTEMS.contains(&(found.f_type as u32)))
}

impl Watches {
    /// Returns `None` if the user has all the instances of inotify that are allowed.
    pub(super) fn new() -> Option<Self> {
        let inotify = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok()?;
        Some(Self { inotify, paths: HashMap::new(), numbers: HashMap::new() })
    }

    pub(super) fn has(&self, directory: &Path) -> bool {
        self.numbers.contains_key(directory)
    }

    /// Watches whatever directory is at the path now. That fails on some filesystems, and once the user's watches are used up.
    pub(super) fn add(&mut self, folder: &Folder, directory: &Path) {
        let events = WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE;
        let events = events | WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::ATTRIB;
        // The mount may cover the folder's own path.
        let opened = folder.open_at(&Path::new(".").join(directory), OFlags::PATH | OFlags::DIRECTORY).ok();
        let watch = |opened: OwnedFd| {
            inotify::add_watch(&self.inotify, format!("/proc/self/fd/{}", opened.as_raw_fd()), events).ok()
        };
        let number = opened.filter(is_local).and_then(watch);
        if self.numbers.get(directory) == number.as_ref() {
            return;
        }
        self.remove(directory);
        let Some(number) = number else { return };
        // A directory that was renamed keeps its number.
        if let Some(earlier) = self.paths.insert(number, directory.to_owned()) {
            self.numbers.remove(&earlier);
        }
        self.numbers.insert(directory.to_owned(), number);
    }

    pub(super) fn remove(&mut self, directory: &Path) {
        if let Some(number) = self.numbers.remove(directory) {
            self.paths.remove(&number);
            // It fails if the directory has been deleted, which has ended the watch already.
            let _ = inotify::remove_watch(&self.inotify, number);
        }
    }

    pub(super) fn take_changes(&mut self) -> Changes {
        let (mut changes, mut buffer) = (Changes::default(), [MaybeUninit::uninit(); 8192]);
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        while let Ok(event) = events.next() {
            changes.is_unknown |= event.events().contains(ReadFlags::QUEUE_OVERFLOW);
            let Some(directory) = self.paths.get(&event.wd()) else { continue };
            // An event without a name may say that the directory is gone. A new one can have the same inode.
            let Some(name) = event.file_name() else {
                changes.renewed.insert(directory.clone());
                continue;
            };
            if !event.events().intersects(ReadFlags::MODIFY | ReadFlags::CLOSE_WRITE | ReadFlags::ATTRIB) {
                changes.directories.insert(directory.clone());
            }
            changes.files.insert(directory.join(OsStr::from_bytes(name.to_bytes())));
        }
        changes
    }
}
