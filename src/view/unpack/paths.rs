//! Finds where a tar entry's path leads. It never leads out of the tree.

use std::borrow::Cow;
use std::collections::VecDeque;

use super::EntryError::{self, LeftOut};
use super::{UnpackStyle, Unpacker, implied_directory};
use crate::error::{Result, ensure};
use crate::limits;
use crate::view::metadata::FileType;
use crate::view::tree::ROOT;

const LEAVES_TREE: &str = "its path would leave the tree";
pub(super) const BELOW_WHITEOUT: &str = "a whiteout is where its directory should be";
pub(super) const WHITEOUT_PREFIX: &[u8] = b".wh.";
const SET_GROUP_ID: u16 = 0o2000;

pub(super) fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b"."))
}

/// Whether a tar by itself leaves out an entry for its path alone. GNU tar refuses any `..`.
fn leaves_tree(path: &[u8]) -> bool {
    components(path).any(|part| part == b"..")
}

/// Returns the folder and the name of a normalised path.
pub(super) fn split(path: &[u8]) -> (&[u8], &[u8]) {
    memchr::memrchr(b'/', path).map_or((&[], path), |slash| (&path[..slash], &path[slash + 1..]))
}

impl Unpacker<'_> {
    /// Returns the path without empty parts, `.` or `..`.
    pub(super) fn normalise(&self, path: &[u8]) -> Result<Vec<u8>, EntryError> {
        let mut normal = Vec::with_capacity(path.len());
        for part in components(path) {
            if part == b".." {
                if self.style == UnpackStyle::Archive {
                    return Err(LeftOut(LEAVES_TREE));
                }
                // In an image, the top is its own parent.
                normal.truncate(split(&normal).0.len());
            } else if part.len() > limits::NAME_BYTES {
                return Err(LeftOut("a name in its path is longer than 255 bytes"));
            } else {
                normal.extend_from_slice(if normal.is_empty() { b"" } else { b"/" });
                normal.extend_from_slice(part);
            }
        }
        Ok(normal)
    }

    /// Returns the directory for a new entry, and makes it if need be.
    pub(super) fn make_folder(&mut self, folder: &[u8]) -> Result<u32, EntryError> {
        if let Some((_, node)) = self.last_folder.as_ref().filter(|(last, _)| last == folder) {
            return Ok(*node);
        }
        let trail = self.walk(folder, true)?;
        for &(at, _) in &trail {
            self.builder.slot(at).touched_by = self.layer;
        }
        let node = trail.last().map_or(ROOT, |&(_, node)| node);
        self.last_folder = Some((folder.to_vec(), node));
        Ok(node)
    }

    /// Returns the node that a hard link names.
    pub(super) fn link_target(&mut self, target: &[u8]) -> Result<u32, EntryError> {
        let target = self.normalise(target).map_err(|_| LeftOut("its link's target would leave the tree"))?;
        let (folder, name) = split(&target);
        let parent = self.walk(folder, false).ok().map(|trail| trail.last().map_or(ROOT, |&(_, node)| node));
        let node =
            parent.and_then(|parent| self.builder.find(parent, name)).and_then(|at| self.builder.slot(at).node());
        let missing = match self.style {
            UnpackStyle::Layer => {
                "its link's target is not in its own layer, and overlayfs cannot link to a lower layer"
            }
            UnpackStyle::Archive | UnpackStyle::Merged => "its link's target is no file that came before it",
        };
        node.filter(|&node| self.file_type(node) != FileType::Directory).ok_or(LeftOut(missing))
    }

    /// Returns the slots and nodes of the directories from the root down to `folder`. Without `create`, no error
    /// is fatal.
    pub(super) fn walk(&mut self, folder: &[u8], create: bool) -> Result<Vec<(usize, u32)>, EntryError> {
        let mut pending: VecDeque<Cow<[u8]>> = components(folder).map(Into::into).collect();
        let (mut trail, mut hops) = (Vec::new(), 0);
        while let Some(name) = pending.pop_front() {
            if *name == *b".." {
                trail.pop();
                continue;
            }
            if trail.len() >= limits::PATH_DEPTH || name.len() > limits::NAME_BYTES {
                return Err(LeftOut("its symlinks make its path too long"));
            }
            let parent = trail.last().map_or(ROOT, |&(_, node)| node);
            let found = self.builder.find(parent, &name).and_then(|at| Some((at, self.builder.slot(at).node()?)));
            match found.map(|(at, node)| (at, node, self.file_type(node))) {
                Some((at, node, FileType::Directory)) => trail.push((at, node)),
                Some((_, node, FileType::Symlink)) => {
                    let target = self.builder.tree().link_target(node).unwrap_or_default();
                    // GNU tar makes such links last, so that nothing is written through them.
                    if self.style == UnpackStyle::Archive && (target.starts_with(b"/") || leaves_tree(target)) {
                        return Err(LeftOut("its path goes through a symlink that could leave the tree"));
                    }
                    // Each part counts, which bounds the work for one entry.
                    hops += components(target).count().div_ceil(16).max(1);
                    if hops > limits::SYMLINK_HOPS {
                        return Err(LeftOut("its path goes through too many symlinks"));
                    }
                    if target.starts_with(b"/") {
                        trail.clear();
                    }
                    components(target).rev().for_each(|part| pending.push_front(part.to_vec().into()));
                }
                // A lower layer's file gives way, as it would under overlayfs.
                Some((at, ..)) if self.builder.slot(at).touched_by == self.layer => {
                    return Err(LeftOut("a file is where its directory should be"));
                }
                // GNU tar does not make what a dangling symlink points to.
                _ if !create || (self.style == UnpackStyle::Archive && matches!(name, Cow::Owned(_))) => {
                    let is_whiteout = self.builder.find(parent, &name).is_some_and(|at| self.is_whiteout(at));
                    return Err(LeftOut(if is_whiteout { BELOW_WHITEOUT } else { "its directory is missing" }));
                }
                _ => trail.push(self.imply_directory(parent, &name)?),
            }
        }
        Ok(trail)
    }

    /// Makes a directory that a path needs and no entry has named. Returns its slot and node.
    fn imply_directory(&mut self, parent: u32, name: &[u8]) -> Result<(usize, u32)> {
        let limit = limits::IMPLIED_DIRECTORIES;
        ensure!(
            self.implied_allowance > 0,
            TooLarge,
            "its paths imply over {limit} more directories than it has entries"
        );
        self.implied_allowance -= 1;
        let mut class = implied_directory();
        if self.style == UnpackStyle::Layer {
            class.permissions |= self.builder.tree().class(parent).permissions & SET_GROUP_ID;
            self.is_as_merged &= class == implied_directory() && !name.starts_with(WHITEOUT_PREFIX);
        }
        let at = self.builder.find_or_add(parent, name)?;
        let node = self.builder.directory(class, (0, 0), parent)?;
        self.builder.slot(at).set(Some(node));
        if self.style == UnpackStyle::Layer {
            self.unnamed.insert(node);
        }
        if self.style != UnpackStyle::Merged && name.starts_with(WHITEOUT_PREFIX) {
            self.whiteouts.reserved.push(at);
        }
        Ok((at, node))
    }
}
