//! Shows layers to a container in a user namespace, with their owners mapped and nothing copied.
//!
//! containerd would map the folder that the lower directories are in, and our symlinks lead out of that. So each such
//! snapshot has a folder of mapped mounts, laid out as the state directory is, and overlayfs is sent through it.

use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags};
use rustix::io::Errno;
use rustix::mount::{MoveMountFlags, OpenTreeFlags, UnmountFlags};

use super::protocol::{GID_MAPPING_LABEL, Labels, UID_MAPPING_LABEL};
use crate::error::{Context, Result, ensure, error};
use crate::sys::id_mapped;
use crate::text::escape::escaped;

const REQUIREMENT: &str = "cannot map its ids, which needs Linux 6.12; \
    on an earlier one, remove \"remap-ids\" from the capabilities in containerd's config.toml";

pub(super) struct IdMapping {
    uids: IdMap,
    gids: IdMap,
}

struct IdMap {
    /// The ranges as the kernel takes them.
    lines: String,
    /// The machine's id for the container's 0.
    root: u32,
}

impl IdMap {
    /// Parses ranges such as `0:100000:65536`, with commas between them.
    fn parse(label: &str) -> Result<Self> {
        let malformed = || error!(Refused, "\"{}\" is not a list of INSIDE:OUTSIDE:COUNT that maps 0", escaped(label));
        let (mut lines, mut root) = (String::new(), None);
        for range in label.split(',') {
            let numbers: Result<Vec<u32>, _> = range.split(':').map(str::parse).collect();
            let Ok(&[inside, outside, count @ (1..)]) = numbers.as_deref() else { return Err(malformed()) };
            lines += &format!("{inside} {outside} {count}\n");
            if inside == 0 {
                root = Some(outside);
            }
        }
        Ok(Self { lines, root: root.ok_or_else(malformed)? })
    }
}

/// Returns what tells one directory from another, without asking a daemon that may be slow or dead.
fn identity(path: &Path) -> Option<(u32, u32, u64)> {
    let found = rustix::fs::statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::INO).ok()?;
    Some((found.stx_dev_major, found.stx_dev_minor, found.stx_ino))
}

/// Removes every mount at `point`. Running containers have their own references to them.
pub(super) fn unmount_all(point: &Path) -> Result<()> {
    loop {
        match rustix::mount::unmount(point, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW) {
            Err(Errno::INVAL | Errno::NOENT) => return Ok(()),
            unmounted => unmounted.at_path(point)?,
        }
    }
}

impl IdMapping {
    pub(super) fn of(labels: &Labels) -> Result<Option<Self>> {
        let (uids, gids) = (labels.get(UID_MAPPING_LABEL), labels.get(GID_MAPPING_LABEL));
        ensure!(uids.is_some() == gids.is_some(), Refused, "user and group ids must be mapped together");
        let (Some(uids), Some(gids)) = (uids, gids) else { return Ok(None) };
        Ok(Some(Self { uids: IdMap::parse(uids)?, gids: IdMap::parse(gids)? }))
    }

    /// Returns the machine's user and group for the container's root.
    pub(super) fn root(&self) -> (u32, u32) {
        (self.uids.root, self.gids.root)
    }

    /// Mounts the first of each pair at the second, unless it is there. A reboot or a new mount makes this due again.
    pub(super) fn mount(&self, pairs: &[(PathBuf, PathBuf)]) -> Result<()> {
        let due: Vec<_> = pairs.iter().filter(|(source, point)| identity(source) != identity(point)).collect();
        if due.is_empty() {
            return Ok(());
        }
        let namespace = id_mapped::user_namespace(&self.uids.lines, &self.gids.lines);
        let namespace = namespace.context("cannot make a user namespace with its ids")?;
        for (source, point) in due {
            unmount_all(point)?;
            std::fs::create_dir_all(point).at_path(point)?;
            let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
            let copy = rustix::mount::open_tree(CWD, source, flags).at_path(source)?;
            id_mapped::map_ids(&copy, &namespace).context(REQUIREMENT).at_path(source)?;
            rustix::mount::move_mount(&copy, "", CWD, point, MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH).at_path(point)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_has_whole_ranges_and_a_root() {
        let map = IdMap::parse("1:200000:999,0:100000:1").unwrap();
        assert_eq!((&*map.lines, map.root), ("1 200000 999\n0 100000 1\n", 100_000));
        for wrong in ["", "0:1", "0:1:2:3", "0:1:0", "1:2:3", "0:-1:5", "0:1:2,", "0:4294967296:1"] {
            assert!(IdMap::parse(wrong).is_err(), "{wrong}");
        }
    }
}
