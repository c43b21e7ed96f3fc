//! Says where a directory of a tree lies in a mount, and which directories a walk comes to from it.

use super::metadata::FileType;
use super::node::Node;
use super::tree::ROOT;
use crate::limits;

pub(crate) struct Outline {
    pub(crate) path: Vec<u8>,
    pub(crate) entries: usize,
    /// The name of each subdirectory, and how many entries it has.
    pub(crate) subdirectories: Vec<(Vec<u8>, usize)>,
}

impl Node {
    /// Describes this directory by its path from `top`, and its first `most` subdirectories that are of the same tree.
    pub(crate) fn outline(&self, top: &Self, most: usize) -> Option<Outline> {
        let tree = (!self.volume.is_live()).then(|| self.tree().ok())??;
        let path = self.path_from(top).filter(|path| path.len() < limits::PATH_BYTES)?;
        let is_own_directory = |node| tree.class(node).file_type == FileType::Directory && tree.nested(node).is_none();
        let below = tree.children(self.index, 0).filter(|&(_, node)| is_own_directory(node)).take(most);
        let subdirectories = below.map(|(name, node)| (name.to_vec(), tree.entry_count(node))).collect();
        Some(Outline { path, entries: tree.entry_count(self.index), subdirectories })
    }

    /// Returns the relative path that leads from the directory `top` to this one, which is below it.
    pub(super) fn path_from(&self, top: &Self) -> Option<Vec<u8>> {
        let (own, above) = (self.directory_path()?, top.directory_path()?);
        Some([b"./", own.strip_prefix(&above[..])?].concat())
    }

    fn directory_path(&self) -> Option<Vec<u8>> {
        let within = if self.index == ROOT { Vec::new() } else { self.tree().ok()?.directory_path(self.index)? };
        Some([self.volume.path(), &within].concat())
    }
}
