//! How a mount numbers its inodes. The first server decides, since the kernel keeps the numbers that it was given.

use crate::digest::Sha256Digest;
use crate::view::{Node, SharedFile};

const INDEX_BITS: u32 = crate::limits::TREE_NODES.ilog2();
/// With `xino`, overlayfs takes the top log2(N) + 2 bits to tell N lower filesystems apart. These serve up to 31.
const XINO_BITS: u32 = 6;

#[derive(Clone, Copy)]
pub(crate) struct Numbering {
    volume_bits: u32,
    shares_all_files: bool,
}

pub(crate) fn join(volume: u64, index: u32) -> u64 {
    (volume << INDEX_BITS) | u64::from(index)
}

pub(crate) fn split(inode: u64) -> (u64, u32) {
    (inode >> INDEX_BITS, (inode % (1 << INDEX_BITS)) as u32)
}

impl Numbering {
    /// A mount whose handover state is of version 1 has wider numbers, and shares every file without being asked to.
    pub(crate) fn new(handover_version: u64, share_inodes: bool) -> Self {
        if handover_version == 1 {
            tracing::info!("until it is mounted again, this mount numbers its files as with --share-inodes");
            return Self { volume_bits: 38, shares_all_files: true };
        }
        Self { volume_bits: u64::BITS - XINO_BITS - INDEX_BITS, shares_all_files: share_inodes }
    }

    /// Returns the number that is `skip` past the one that a volume of this identity gets if it is free.
    pub(crate) fn volume_number(self, identity: &Sha256Digest, skip: u64) -> u64 {
        let prefix = u64::from_le_bytes(*identity.0.first_chunk().expect("a digest is longer"));
        prefix.wrapping_add(skip) % (1 << self.volume_bits)
    }

    /// Returns the layer's file that `node` is, if it is to be one inode in all the trees that share it.
    ///
    /// podman has a directory for a layer on each of its parents, and would cache the layer once for each. Sharing
    /// is safe there, because it stacks those directories, and so shows a file at one path only.
    pub(crate) fn shared_file(self, node: &Node) -> Option<SharedFile> {
        if self.shares_all_files || node.volume.is_podman_layer() { node.shared_file() } else { None }
    }
}
