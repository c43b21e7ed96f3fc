//! An immutable directory tree, about 50 bytes an entry plus its name.
//!
//! Nodes are numbered in the order of a depth-first walk by name. The numbers are the same
//! at every build, and neighbours in number are what a reader of the tree wants next.

mod builder;
mod lazy;
mod shared;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

pub(super) use builder::Builder;
pub(super) use lazy::{LazyTree, Root};
pub(super) use shared::SharedLayer;

use super::metadata::{FileType, Metadata};
use crate::cached::Weigh;
use crate::content::Content;
use crate::formats::tar::Xattrs;

pub(super) const ROOT: u32 = 0;

/// What many nodes have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Class {
    pub(super) file_type: FileType,
    pub(super) permissions: u16,
    pub(super) uid: u32,
    pub(super) gid: u32,
    pub(super) xattrs: Xattrs,
}

/// Marks a directory whose entries are in a tree of their own.
const NESTED: u32 = u32::MAX;

/// `source`, `offset` and `size` mean, by type:
/// - file: a range of `sources[source]`
/// - symlink: a range of `strings`
/// - directory: its parent, and a range of `entries`; or `NESTED`, and an index into `nested`
/// - device: `offset` is its number
#[derive(Clone, Copy)]
struct Inode {
    offset: u64,
    size: u64,
    seconds: i64,
    nanos: u32,
    class: u32,
    links: u32,
    source: u32,
}

#[derive(Clone, Copy)]
struct Entry {
    /// In `strings`, after a byte with its length.
    name: u32,
    node: u32,
}

#[derive(Default)]
pub(super) struct Tree {
    inodes: Vec<Inode>,
    /// Each directory's are together, sorted by name.
    entries: Vec<Entry>,
    strings: Vec<u8>,
    classes: Vec<Class>,
    sources: Vec<Content>,
    /// For a source that is a sparse file, the ranges that are not holes.
    data_ranges: HashMap<u32, Vec<Range<u64>>>,
    /// Each with its path in this tree.
    nested: Vec<(Vec<u8>, Arc<LazyTree>)>,
    /// Memory that the fields' lengths do not show.
    extra_weight: usize,
    layout: OnceLock<u64>,
}

impl Tree {
    pub(super) fn len(&self) -> u32 {
        self.inodes.len() as u32
    }

    fn inode(&self, node: u32) -> &Inode {
        &self.inodes[node as usize]
    }

    pub(super) fn class(&self, node: u32) -> &Class {
        &self.classes[self.inode(node).class as usize]
    }

    fn inode_of_type(&self, node: u32, file_type: FileType) -> Option<&Inode> {
        (self.class(node).file_type == file_type).then(|| self.inode(node))
    }

    fn name(&self, at: u32) -> &[u8] {
        &self.strings[at as usize + 1..][..self.strings[at as usize].into()]
    }

    pub(super) fn metadata(&self, node: u32) -> Metadata {
        let (inode, class) = (self.inode(node), self.class(node));
        let size = if class.file_type == FileType::Directory { Metadata::DIRECTORY_SIZE } else { inode.size };
        let is_device = matches!(class.file_type, FileType::CharDevice | FileType::BlockDevice);
        Metadata {
            file_type: class.file_type,
            permissions: class.permissions,
            uid: class.uid,
            gid: class.gid,
            size,
            allocated: self
                .data_ranges(node)
                .map_or(size, |ranges| ranges.iter().map(|range| range.end - range.start).sum()),
            links: inode.links,
            mtime: inode.seconds,
            mtime_nanos: inode.nanos,
            device: if is_device { ((inode.offset >> 32) as u32, inode.offset as u32) } else { (0, 0) },
        }
    }

    pub(super) fn nested(&self, node: u32) -> Option<&(Vec<u8>, Arc<LazyTree>)> {
        let inode = self.inode(node);
        (inode.source == NESTED).then(|| &self.nested[inode.offset as usize])
    }

    pub(super) fn parent(&self, directory: u32) -> Option<u32> {
        self.inode_of_type(directory, FileType::Directory).filter(|_| directory != ROOT).map(|inode| inode.source)
    }

    fn entries(&self, node: u32) -> &[Entry] {
        let directory = self.inode_of_type(node, FileType::Directory).filter(|inode| inode.source != NESTED);
        directory.map_or(&[], |inode| &self.entries[inode.offset as usize..][..inode.size as usize])
    }

    pub(super) fn lookup(&self, directory: u32, name: &[u8]) -> Option<u32> {
        let entries = self.entries(directory);
        entries.binary_search_by(|entry| self.name(entry.name).cmp(name)).ok().map(|at| entries[at].node)
    }

    /// The names and nodes in a directory, from the one at position `from`.
    pub(super) fn children(&self, directory: u32, from: usize) -> impl Iterator<Item = (&[u8], u32)> {
        self.entries(directory).get(from..).unwrap_or_default().iter().map(|entry| (self.name(entry.name), entry.node))
    }

    /// A file's source, and its range there.
    pub(super) fn file(&self, node: u32) -> Option<(&Content, Range<u64>)> {
        let inode = self.inode_of_type(node, FileType::File)?;
        Some((&self.sources[inode.source as usize], inode.offset..inode.offset + inode.size))
    }

    /// `None` unless the node is a sparse file.
    pub(super) fn data_ranges(&self, node: u32) -> Option<&[Range<u64>]> {
        let file = self.inode_of_type(node, FileType::File).filter(|_| !self.data_ranges.is_empty())?;
        self.data_ranges.get(&file.source).map(Vec::as_slice)
    }

    pub(super) fn link_target(&self, node: u32) -> Option<&[u8]> {
        self.inode_of_type(node, FileType::Symlink)
            .map(|inode| &self.strings[inode.offset as usize..][..inode.size as usize])
    }

    /// The number of nodes, above a checksum of which name each has and how large it is.
    pub(super) fn layout(&self) -> u64 {
        *self.layout.get_or_init(|| {
            let (mut checksum, mut record) = (flate2::Crc::new(), Vec::new());
            for (directory, inode) in (0..).zip(&self.inodes) {
                record.extend_from_slice(&inode.size.to_le_bytes());
                for (name, node) in self.children(directory, 0) {
                    record.extend_from_slice(name);
                    record.extend_from_slice(&node.to_le_bytes());
                }
                if record.len() > 16 << 10 {
                    checksum.update(&record);
                    record.clear();
                }
            }
            checksum.update(&record);
            (u64::from(self.len()) << 32) | u64::from(checksum.sum())
        })
    }

    /// The first path to `node`, each name with a `/` before it. For messages.
    pub(super) fn path_of(&self, node: u32) -> Vec<u8> {
        let (mut path, mut at) = (Vec::new(), ROOT);
        // The subtree that holds a node is the one with the highest number up to the node's.
        while let Some((name, child)) =
            self.children(at, 0).filter(|&(_, child)| child <= node).min_by_key(|&(_, child)| node - child)
        {
            path.push(b'/');
            path.extend_from_slice(name);
            at = child;
        }
        path
    }
}

impl Weigh for Tree {
    fn weight(&self) -> usize {
        let sources: usize = self.sources.iter().map(|source| 128 + source.memory()).sum();
        size_of_val(&*self.inodes) + size_of_val(&*self.entries) + self.strings.len() + sources + self.extra_weight
    }
}
