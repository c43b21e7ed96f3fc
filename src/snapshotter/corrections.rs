//! Makes a stored layer show what containerd's own unpacking would have made.
//!
//! The store shows each layer alone, and containerd unpacks it knowing its place in the stack:
//!
//! - A directory that the layer only implies, as `tmp/x` implies `tmp`, takes its owner, mode and
//!   attributes from the layers below.
//! - The lowest layer keeps no whiteouts. overlayfs lists those in a directory that only one layer has.
//!
//! Both are corrected by a tree of empty directories, which is stacked right above the layer.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::{File, FileTimes, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::fs::{ResolveFlags, XattrFlags};
use rustix::io::Errno;

use super::files::open_directory;
use super::protocol::Usage;
use crate::error::{Context, Result, bail, ensure, error};
use crate::formats::splitstream::Sizes;
use crate::formats::tar::{EntryKind, TarEntry, path_within_root};
use crate::limits;
use crate::source::{Item, Opened};

/// The most that Linux returns for a list of attributes, or for one value.
const XATTR_BYTES: usize = 64 << 10;

/// What a layer's entries say about its directories.
#[derive(Default)]
pub(super) struct LayerScan {
    /// The space that the layer would take if it were unpacked.
    pub(super) usage: Usage,
    directories: BTreeMap<PathBuf, Occurrence>,
    with_whiteouts: BTreeSet<PathBuf>,
    path_bytes: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Occurrence {
    Named,
    Implied,
}

impl LayerScan {
    /// Reads the layer's headers, and none of its files.
    pub(super) fn of(layer: &Item) -> Result<Self> {
        let Opened::Stream(_, stream) = layer.open()? else { bail!(Refused, "it is not in a store") };
        Sizes::try_both(|sizes| {
            let mut scan = Self::default();
            stream.scan_layer(sizes, |entry| scan.add(&entry))?;
            Ok(scan)
        })
    }

    fn add(&mut self, entry: &TarEntry) -> Result<()> {
        let path = path_within_root(Path::new(OsStr::from_bytes(&entry.path)));
        let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else { return Ok(()) };
        for above in folder.ancestors().filter(|above| !above.as_os_str().is_empty()) {
            if self.directories.contains_key(above) {
                break;
            }
            self.note(above, Occurrence::Implied)?;
        }
        if name.as_bytes().starts_with(b".wh.") {
            self.with_whiteouts.insert(folder.to_owned());
            return Ok(());
        }
        match entry.kind {
            EntryKind::Directory => self.note(&path, Occurrence::Named)?,
            EntryKind::HardLink(_) => {}
            EntryKind::File { size, .. } => {
                self.usage.bytes = self.usage.bytes.saturating_add(size).min(limits::FILE_BYTES);
                self.usage.inodes += 1;
            }
            _ => self.usage.inodes += 1,
        }
        Ok(())
    }

    fn note(&mut self, directory: &Path, occurrence: Occurrence) -> Result<()> {
        if self.directories.insert(directory.to_owned(), occurrence).is_none() {
            self.usage.inodes += 1;
            self.path_bytes += (size_of::<PathBuf>() + directory.as_os_str().len()) as u64;
        }
        let most = limits::TREE_METADATA_BYTES;
        ensure!(self.path_bytes <= most, TooLarge, "the paths of its directories take over {most} bytes");
        Ok(())
    }

    /// Writes the corrections for `layer`, on top of `lower` (nearest first), into the empty
    /// directory `into`. Returns whether there are any.
    pub(super) fn correct(&self, layer: &Path, lower: &[PathBuf], into: &Path) -> Result<bool> {
        // Listing the layer proves that the mount can serve it, while there is still time to do without.
        let listed = std::fs::read_dir(layer).and_then(|mut entries| entries.next().transpose());
        listed.context("the mount does not show it")?;
        let layer = File::open(layer)?;

        let mut wanted = BTreeMap::new();
        if lower.is_empty() {
            for path in self.with_whiteouts.iter().filter(|path| !path.as_os_str().is_empty()) {
                wanted.extend(DirectoryAttributes::of_own(&layer, path)?.map(|own| (path.as_path(), own)));
            }
        }
        let lower = lower.iter().map(|path| File::open(path).at_path(path)).collect::<Result<Vec<_>>>()?;
        for (path, _) in self.directories.iter().filter(|(_, occurrence)| **occurrence == Occurrence::Implied) {
            if let Some(inherited) = DirectoryAttributes::inherited(&lower, path)?
                && DirectoryAttributes::of_own(&layer, path)?.is_some_and(|own| own.access != inherited.access)
            {
                wanted.insert(path, inherited);
            }
        }
        // The directories above those come to lie on top too, and must look as they do in the layer.
        let above: BTreeSet<_> = wanted.keys().flat_map(|path| path.ancestors()).collect();
        for path in above {
            if !path.as_os_str().is_empty() && !wanted.contains_key(path) {
                let own =
                    DirectoryAttributes::of_own(&layer, path)?.ok_or_else(|| error!(Io, "the layer has changed"))?;
                wanted.insert(path, own);
            }
        }

        for path in wanted.keys() {
            std::fs::create_dir(into.join(path)).at_path(path)?;
        }
        // The attributes come afterwards, since a new entry would change its directory's time and take on its default
        // ACL.
        for (path, attributes) in &wanted {
            attributes.apply(&into.join(path)).at_path(path)?;
        }
        Ok(!wanted.is_empty())
    }
}

struct DirectoryAttributes {
    access: OwnerAndMode,
    modified: SystemTime,
}

#[derive(PartialEq)]
struct OwnerAndMode {
    mode: u32,
    uid: u32,
    gid: u32,
    xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl DirectoryAttributes {
    /// Returns `None` unless the layer has a directory at this very path.
    fn of_own(layer: &File, path: &Path) -> Result<Option<Self>> {
        match open_directory(layer, path, ResolveFlags::NO_SYMLINKS) {
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NAMETOOLONG) => Ok(None),
            directory => Self::read(&directory.at_path(path)?).map(Some),
        }
    }

    /// Returns the attributes in the nearest layer that has anything at `path`, if that is a directory.
    /// As in containerd, a symlink is followed within its own layer.
    fn inherited(lower: &[File], path: &Path) -> Result<Option<Self>> {
        for layer in lower {
            let found = match open_in_root(layer, path) {
                Err(Errno::NOENT) => continue,
                Err(Errno::NOTDIR | Errno::LOOP | Errno::NAMETOOLONG) => break,
                found => found.at_path(path)?,
            };
            return Self::read(&found).map(Some);
        }
        Ok(None)
    }

    fn read(directory: &File) -> Result<Self> {
        let (mut names, mut value) = (vec![0; XATTR_BYTES], vec![0; XATTR_BYTES]);
        let length = match rustix::fs::flistxattr(directory, &mut names) {
            Err(Errno::OPNOTSUPP) => 0,
            length => length?,
        };
        let mut xattrs = BTreeMap::new();
        for name in names[..length].split(|&byte| byte == 0) {
            // A copy of an opaque mark would hide the layer itself.
            if !name.is_empty() && !name.starts_with(b"trusted.") && !name.starts_with(b"user.overlay.") {
                let length = rustix::fs::fgetxattr(directory, name, &mut value)?;
                xattrs.insert(name.to_vec(), value[..length].to_vec());
            }
        }
        let meta = directory.metadata()?;
        let access = OwnerAndMode { mode: meta.mode() & 0o7777, uid: meta.uid(), gid: meta.gid(), xattrs };
        Ok(Self { access, modified: meta.modified()? })
    }

    fn apply(&self, path: &Path) -> Result<()> {
        let (directory, OwnerAndMode { mode, uid, gid, xattrs }) = (File::open(path)?, &self.access);
        std::os::unix::fs::fchown(&directory, Some(*uid), Some(*gid))?;
        for (name, value) in xattrs {
            rustix::fs::fsetxattr(&directory, &name[..], value, XattrFlags::empty())?;
        }
        directory.set_permissions(Permissions::from_mode(*mode))?;
        Ok(directory.set_times(FileTimes::new().set_modified(self.modified))?)
    }
}

fn open_in_root(root: &File, path: &Path) -> rustix::io::Result<File> {
    // A rename or a mount anywhere on the machine makes the kernel give up on a `..`.
    let mut attempts = std::iter::repeat_with(|| open_directory(root, path, ResolveFlags::IN_ROOT)).take(16);
    attempts.find(|outcome| !matches!(outcome, Err(Errno::AGAIN))).unwrap_or(Err(Errno::AGAIN))
}
