//! OCI whiteouts. They hide what lower layers have, never what their own layer has,
//! wherever in the layer they stand.
//!
//! In a single tar, a slot's `cleared_by` says that a whiteout names it, and its `touched_by`
//! that it holds something other than whiteouts.

use std::collections::BTreeSet;

use super::EntryError::{self, LeftOut};
use super::paths::{BELOW_WHITEOUT, WHITEOUT_PREFIX};
use super::{UnpackStyle, Unpacker};
use crate::error::Result;
use crate::view::metadata::FileType;
use crate::view::tree::{Class, ROOT};

/// After the whiteout prefix, this name makes the directory opaque.
const OPAQUE: &[u8] = b".wh..opq";
/// overlayfs reads the first when root mounts it, and the second with `userxattr`.
const OPAQUE_XATTRS: [&[u8]; 2] = [b"trusted.overlay.opaque", b"user.overlay.opaque"];

/// Whether an attribute is one of those that make a directory opaque.
///
/// A mount answers them by name and does not list them. overlayfs copies up every listed attribute
/// but its own, and the spare mark would hide the lower files from whatever next mounts that upper directory.
pub(crate) fn is_opaque_mark(name: &[u8]) -> bool {
    OPAQUE_XATTRS.contains(&name)
}

/// What the whiteouts of a single tar become once all its entries are known.
#[derive(Default)]
pub(super) struct Whiteouts {
    devices: Vec<WhiteoutDevice>,
    pub(super) opaque: BTreeSet<u32>,
    /// The slots of directories that are named like whiteouts.
    pub(super) reserved: Vec<usize>,
    /// In an audit, the paths of the directories that have taken a whiteout's place.
    pub(super) replaced: Vec<Vec<u8>>,
}

struct WhiteoutDevice {
    directory: u32,
    slot: usize,
    mtime: (i64, u32),
}

impl Unpacker<'_> {
    pub(super) fn add_whiteout(&mut self, folder: &[u8], hidden: &[u8], mtime: (i64, u32)) -> Result<(), EntryError> {
        if matches!(hidden, b"" | b"." | b"..") {
            return Err(LeftOut("it is a whiteout of no name"));
        }
        if self.style == UnpackStyle::Merged {
            return self.apply_whiteout(folder, hidden);
        }
        // Some tools follow the whiteout of a directory with one for each of its entries.
        if let Err(LeftOut(BELOW_WHITEOUT)) = self.walk(folder, false) {
            return Ok(());
        }
        let directory = self.walk(folder, true)?.last().map_or(ROOT, |&(_, node)| node);
        if hidden == OPAQUE {
            self.whiteouts.opaque.insert(directory);
        } else if !hidden.starts_with(WHITEOUT_PREFIX) {
            let at = self.builder.find_or_add(directory, hidden)?;
            let slot = self.builder.slot(at);
            slot.cleared_by = self.layer;
            // Other tools put the whiteouts of a directory's entries before its own.
            if slot.touched_by != self.layer {
                slot.set(None);
            }
            self.whiteouts.devices.push(WhiteoutDevice { directory, slot: at, mtime });
        }
        Ok(())
    }

    pub(super) fn is_whiteout(&mut self, at: usize) -> bool {
        let slot = self.builder.slot(at);
        self.style != UnpackStyle::Merged && slot.cleared_by == self.layer
    }

    /// An engine removes a whiteout to make room for a later entry, so a directory there is not opaque.
    pub(super) fn replace_whiteout(&mut self, at: usize, path: &[u8], is_directory: bool) {
        if self.is_whiteout(at) && is_directory && self.any_file.is_some() {
            self.whiteouts.replaced.push(path.to_vec());
        }
        self.builder.slot(at).cleared_by = 0;
    }

    fn apply_whiteout(&mut self, folder: &[u8], hidden: &[u8]) -> Result<(), EntryError> {
        let Ok(trail) = self.walk(folder, false) else { return Ok(()) };
        self.last_folder = None;
        let parent = trail.last().map_or(ROOT, |&(_, node)| node);
        let mut pending: Vec<usize> = if hidden == OPAQUE {
            let cleared_by = match trail.last() {
                Some(&(at, _)) => &mut self.builder.slot(at).cleared_by,
                None => &mut self.root_cleared_by,
            };
            if std::mem::replace(cleared_by, self.layer) == self.layer {
                return Ok(());
            }
            self.builder.filled_slots(parent).collect()
        } else {
            self.builder.find(parent, hidden).into_iter().collect()
        };
        while let Some(at) = pending.pop() {
            let slot = self.builder.slot(at);
            if slot.touched_by != self.layer {
                slot.set(None);
            } else if std::mem::replace(&mut slot.cleared_by, self.layer) != self.layer
                && let Some(node) = slot.node()
                && self.file_type(node) == FileType::Directory
            {
                pending.extend(self.builder.filled_slots(node));
            }
        }
        Ok(())
    }

    /// Turns a layer's whiteouts into devices and attributes, now that all its entries are known.
    pub(super) fn place_whiteouts(&mut self) -> Result<()> {
        let Whiteouts { mut devices, mut opaque, reserved, .. } = std::mem::take(&mut self.whiteouts);
        // aufs keeps the targets of hard links in these, and fuse-overlayfs would take them for whiteouts.
        for at in reserved {
            self.builder.slot(at).set(None);
        }
        devices.retain(|device| self.is_whiteout(device.slot));
        for device in &devices {
            if let Some(node) = self.builder.slot(device.slot).node()
                && self.file_type(node) == FileType::Directory
            {
                opaque.insert(node);
            }
        }
        for WhiteoutDevice { directory, slot, mtime } in devices {
            // Below an opaque directory it would hide nothing, and overlayfs would list it.
            let tree = self.builder.tree();
            let needless = std::iter::successors(Some(directory), |&node| tree.parent(node))
                .any(|node| node != ROOT && opaque.contains(&node));
            if !needless && self.builder.slot(slot).node().is_none() {
                let node = self.builder.special(Class::plain(FileType::CharDevice, 0, (0, 0)), mtime, (0, 0))?;
                self.builder.slot(slot).set(Some(node));
            }
        }
        for node in opaque {
            let (mut class, metadata) = (self.builder.tree().class(node).clone(), self.builder.tree().metadata(node));
            class.xattrs.extend(OPAQUE_XATTRS.map(|name| (name.to_vec(), b"y".to_vec())));
            self.builder.restate(node, class, (metadata.mtime, metadata.mtime_nanos))?;
        }
        Ok(())
    }
}
