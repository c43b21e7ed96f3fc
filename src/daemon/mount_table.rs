//! Finds our mounts in the mount table, without asking them anything: a daemon may be dead or stuck.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::error::{Context, Result, error};
use crate::limits;
use crate::text::escape::escaped_path;

/// The type in the mount table is `fuse.` and this.
pub(super) const SUBTYPE: &str = "mpkgfs";

/// Describes one of our mounts, as the mount table has it.
#[derive(Clone)]
pub(super) struct MountEntry {
    pub(super) path: PathBuf,
    /// The device as `MAJOR:MINOR`, which no other mount has while this one lives.
    pub(super) device: String,
    pub(super) owner: u32,
}

/// Resolves symlinks, and stops at a mount of ours.
pub(super) fn resolve(path: &Path) -> Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..limits::SYMLINK_HOPS {
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(path.canonicalize()?) };
        let (parent, name) = (parent.canonicalize()?, name.to_owned());
        path = parent.join(name);
        if MountEntry::at(&path).is_some() {
            break;
        }
        let Ok(target) = std::fs::read_link(&path) else { break };
        path = parent.join(target);
    }
    Ok(path)
}

/// The mount table writes a space as `\040`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let octal = rest
            .get(..3)
            .filter(|_| first == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(octal.unwrap_or(first));
        field = if octal.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

/// Returns every mount point, oldest first, with its entry if the mount is ours.
fn read_table() -> Vec<(PathBuf, Option<MountEntry>)> {
    let parse = |line: &[u8]| {
        let fields: Vec<_> = line.split(|&byte| byte == b' ').collect();
        let path = unescape(fields.get(4)?);
        // After the dash come the type, the source and the filesystem's own options.
        let rest = &fields[fields.iter().position(|field| *field == b"-")? + 1..];
        if rest.first()?.strip_prefix(b"fuse.") != Some(SUBTYPE.as_bytes()) {
            return Some((path, None));
        }
        let options = String::from_utf8_lossy(rest.last()?);
        let owner = options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok()).unwrap_or(0);
        let mounted = MountEntry { path: path.clone(), device: String::from_utf8_lossy(fields[2]).into_owned(), owner };
        Some((path, Some(mounted)))
    };
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

impl MountEntry {
    /// Returns the topmost mount at a resolved path, if it is ours.
    pub(super) fn at(path: &Path) -> Option<Self> {
        read_table().into_iter().rfind(|(point, _)| point == path)?.1
    }

    /// Returns the mount at a path that a user gave.
    pub(super) fn named(path: &Path) -> Result<Self> {
        Self::at(&resolve(path).at_path(path)?)
            .ok_or_else(|| error!(NotFound, "{}: no mpkgfs is mounted there", escaped_path(path)))
    }

    /// Returns each of our mounts once, at the first place where it was mounted.
    pub(super) fn all() -> Vec<Self> {
        let mut devices = std::collections::HashSet::new();
        read_table()
            .into_iter()
            .filter_map(|(_, mounted)| mounted)
            .filter(|mounted| devices.insert(mounted.device.clone()))
            .collect()
    }

    /// Returns the device as `st_dev` has it.
    pub(super) fn device_number(&self) -> Option<u64> {
        let (major, minor) = self.device.split_once(':')?;
        Some(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?))
    }

    /// Says whether the mount is still the topmost at its path.
    pub(super) fn is_there(&self) -> bool {
        Self::at(&self.path).is_some_and(|now| now.device == self.device)
    }
}
