//! OCI whiteouts. They hide what lower layers have, never what their own layer has,
//! wherever in the layer they stand.

use super::{Kept, Style, Unpacker};
use crate::error::Result;
use crate::view::metadata::FileType;
use crate::view::tree::{Class, ROOT};

pub(super) const PREFIX: &[u8] = b".wh.";
/// After the prefix, this makes the directory opaque.
const OPAQUE: &[u8] = b".wh..opq";
/// What overlayfs reads when root mounts it, and with `userxattr`.
const OPAQUE_XATTRS: [&[u8]; 2] = [b"trusted.overlay.opaque", b"user.overlay.opaque"];

impl Unpacker<'_> {
    pub(super) fn add_whiteout(&mut self, folder: &[u8], hidden: &[u8], mtime: (i64, u32)) -> Result<Kept<()>> {
        if matches!(hidden, b"" | b"." | b"..") {
            return Ok(Err("it is a whiteout of no name"));
        }
        if self.style == Style::Merged {
            return self.apply_whiteout(folder, hidden).map(Ok);
        }
        let parent = match self.make_folder(folder)? {
            Ok(parent) => parent,
            Err(reason) => return Ok(Err(reason)),
        };
        if hidden == OPAQUE {
            self.opaque.insert(parent);
        } else if !hidden.starts_with(PREFIX) {
            self.whiteouts.push((parent, self.builder.find_or_add(parent, hidden)?, mtime));
        }
        Ok(Ok(()))
    }

    fn apply_whiteout(&mut self, folder: &[u8], hidden: &[u8]) -> Result<()> {
        let Ok(trail) = self.walk(folder, false)? else { return Ok(()) };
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
        // aufs keeps the targets of hard links in these, and fuse-overlayfs would take them for whiteouts.
        std::mem::take(&mut self.reserved).into_iter().for_each(|at| self.builder.slot(at).set(None));
        let whiteouts = std::mem::take(&mut self.whiteouts);
        for &(_, at, _) in &whiteouts {
            if let Some(node) = self.builder.slot(at).node().filter(|&node| self.file_type(node) == FileType::Directory)
            {
                self.opaque.insert(node);
            }
        }
        for (parent, at, mtime) in whiteouts {
            // Below an opaque directory it would hide nothing, and overlayfs would list it.
            let tree = self.builder.tree();
            let needless = std::iter::successors(Some(parent), |&node| tree.parent(node))
                .any(|node| node != ROOT && self.opaque.contains(&node));
            if !needless && self.builder.slot(at).node().is_none() {
                let node = self.builder.special(Class::plain(FileType::CharDevice, 0, (0, 0)), mtime, (0, 0))?;
                self.builder.slot(at).set(Some(node));
            }
        }
        for node in std::mem::take(&mut self.opaque) {
            let (mut class, metadata) = (self.builder.tree().class(node).clone(), self.builder.tree().metadata(node));
            class.xattrs.extend(OPAQUE_XATTRS.map(|name| (name.to_vec(), b"y".to_vec())));
            self.builder.restate(node, class, (metadata.mtime, metadata.mtime_nanos))?;
        }
        Ok(())
    }
}
