//! Makes the small files and symlinks that a live directory generates. Other bytes at the same path are another file.

use super::metadata::{FileType, Metadata};
use super::node::Node;
use super::tree::{Builder, LazyTree, Root};
use super::volume_spec::VolumeKind;
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::source::ItemGuard;

/// `digest` is that of `bytes`, which the caller can keep between lookups.
pub(super) fn file(path: Vec<u8>, bytes: Content, digest: &Sha256Digest) -> Node {
    let (root, content) = (Root::Known(Metadata::file(bytes.size(), 0o644, 0)), bytes.clone());
    let tree = LazyTree::new(root, move || Builder::single_file(content.clone()));
    Node::of_tree(path, &digest.0, tree, ItemGuard::default(), move || {
        Ok(VolumeKind::Bytes(bytes.read_all(bytes.size())?))
    })
}

pub(super) fn symlink(path: Vec<u8>, target: Vec<u8>) -> Node {
    let root = Root::Known(Metadata { file_type: FileType::Symlink, ..Metadata::file(target.len() as u64, 0o777, 0) });
    let (version, in_tree) = (target.clone(), target.clone());
    let tree = LazyTree::new(root, move || Builder::single_symlink(&in_tree));
    Node::of_tree(path, &version, tree, ItemGuard::default(), move || Ok(VolumeKind::Symlink(target.clone())))
}
