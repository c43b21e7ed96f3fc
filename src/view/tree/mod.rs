//! An immutable directory tree, about 50 bytes an entry plus its name.
//!
//! Nodes are numbered in the order of a depth-first walk by name. The numbers are the same
//! at every build, and neighbours in number are what a reader of the tree wants next.
//! An image's tree numbers its own nodes so, and after them all nodes of the layers that it leads into.

mod builder;
mod graft;
mod lazy;
mod packed;
mod shared;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

pub(super) use builder::Builder;
pub(super) use graft::{LayerTree, graft};
pub(super) use lazy::{LazyTree, Root};
pub(super) use shared::SharedLayer;

use super::metadata::{FileType, Metadata};
use crate::content::Content;
use crate::formats::tar::Xattrs;
use crate::memory::Weigh;

pub(super) const ROOT: u32 = 0;

/// Holds the attributes that many nodes have in common.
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
    /// The name's offset in `strings`, where its first byte is its length.
    name: u32,
    node: u32,
}

#[derive(Clone)]
struct Sparse {
    /// The ranges that are not holes.
    data: Vec<Range<u64>>,
    entry: TarPosition,
}

/// Says which entry of which tar a file came from.
#[derive(Clone, Copy)]
struct TarPosition {
    /// An index into `archives`.
    archive: usize,
    /// The offset of the entry's data.
    offset: u64,
}

/// A layer's own tree, as a part of an image's.
struct Graft {
    /// The number that its root has in the image's tree.
    first: u32,
    layer: Arc<SharedLayer>,
    tree: Arc<Tree>,
}

#[derive(Default)]
pub(super) struct Tree {
    inodes: Vec<Inode>,
    /// The entries of each directory are together, sorted by name.
    entries: Vec<Entry>,
    strings: Vec<u8>,
    classes: Vec<Class>,
    sources: Vec<Content>,
    /// The sources that are whole tars, in the order in which they were unpacked.
    archives: Vec<u32>,
    /// The sources that are sparse files.
    sparse: HashMap<u32, Sparse>,
    /// The grafts are in the order of their numbers.
    grafts: Vec<Graft>,
    /// Maps a layer's directory that is an entry of one of our own directories to that directory.
    grafted_parents: HashMap<u32, u32>,
    /// Each nested tree has its path in this tree.
    nested: Vec<(Vec<u8>, Arc<LazyTree>)>,
    /// Memory that the fields' lengths do not show.
    extra_weight: usize,
    is_as_merged: bool,
    layout: OnceLock<u64>,
}

impl Tree {
    /// Returns an empty tree with this one's classes and sources, into which its inodes can be copied.
    fn without_nodes(&self) -> Self {
        Self {
            classes: self.classes.clone(),
            sources: self.sources.clone(),
            archives: self.archives.clone(),
            sparse: self.sparse.clone(),
            extra_weight: self.extra_weight,
            ..Self::default()
        }
    }

    /// Returns one more than the highest number of a node.
    pub(super) fn len(&self) -> u32 {
        self.grafts.last().map_or(self.inodes.len() as u32, |last| last.first + last.tree.len())
    }

    fn graft_of(&self, node: u32) -> Option<&Graft> {
        self.grafts[..self.grafts.partition_point(|graft| graft.first <= node)].last()
    }

    /// Returns the tree that has the node, and its number there.
    fn locate(&self, node: u32) -> (&Self, u32) {
        self.graft_of(node).map_or((self, node), |graft| (&graft.tree, node - graft.first))
    }

    /// Returns the layer that has the node in its own tree, if it is grafted, and its number there.
    pub(super) fn in_layer(&self, node: u32) -> Option<(&Arc<SharedLayer>, u32)> {
        self.graft_of(node).map(|graft| (&graft.layer, node - graft.first))
    }

    /// `node` must be one of this tree's own.
    fn inode(&self, node: u32) -> &Inode {
        &self.inodes[node as usize]
    }

    /// A tree that leads into others does not count their attributes.
    #[cfg(feature = "snapshotter")]
    pub(super) fn has_xattrs(&self) -> bool {
        self.classes.iter().any(|class| !class.xattrs.is_empty())
    }

    pub(super) fn class(&self, node: u32) -> &Class {
        let (tree, node) = self.locate(node);
        &tree.classes[tree.inode(node).class as usize]
    }

    /// Returns the inode, if it is of that type, with the tree that has it.
    fn inode_of_type(&self, node: u32, file_type: FileType) -> Option<(&Self, &Inode)> {
        let (tree, node) = self.locate(node);
        let inode = tree.inode(node);
        (tree.classes[inode.class as usize].file_type == file_type).then_some((tree, inode))
    }

    fn name(&self, at: u32) -> &[u8] {
        &self.strings[at as usize + 1..][..self.strings[at as usize].into()]
    }

    pub(super) fn metadata(&self, node: u32) -> Metadata {
        let (tree, node) = self.locate(node);
        let (inode, class) = (tree.inode(node), tree.class(node));
        let size = if class.file_type == FileType::Directory { Metadata::DIRECTORY_SIZE } else { inode.size };
        let is_device = matches!(class.file_type, FileType::CharDevice | FileType::BlockDevice);
        Metadata {
            file_type: class.file_type,
            permissions: class.permissions,
            uid: class.uid,
            gid: class.gid,
            size,
            allocated: tree
                .data_ranges(node)
                .map_or(size, |ranges| ranges.iter().map(|range| range.end - range.start).sum()),
            links: inode.links,
            mtime: inode.seconds,
            mtime_nanos: inode.nanos,
            device: if is_device { ((inode.offset >> 32) as u32, inode.offset as u32) } else { (0, 0) },
        }
    }

    pub(super) fn nested(&self, node: u32) -> Option<&(Vec<u8>, Arc<LazyTree>)> {
        let inode = self.inodes.get(node as usize)?;
        (inode.source == NESTED).then(|| &self.nested[inode.offset as usize])
    }

    pub(super) fn parent(&self, directory: u32) -> Option<u32> {
        let (_, inode) = self.inode_of_type(directory, FileType::Directory).filter(|_| directory != ROOT)?;
        let Some(graft) = self.graft_of(directory) else { return Some(inode.source) };
        Some(self.grafted_parents.get(&directory).copied().unwrap_or(graft.first + inode.source))
    }

    /// Their names and nodes are those of the tree that has the directory.
    fn entries(&self, node: u32) -> &[Entry] {
        match self.inode_of_type(node, FileType::Directory) {
            Some((tree, inode)) if inode.source != NESTED => {
                &tree.entries[inode.offset as usize..][..inode.size as usize]
            }
            _ => &[],
        }
    }

    pub(super) fn lookup(&self, directory: u32, name: &[u8]) -> Option<u32> {
        let ((tree, there), entries) = (self.locate(directory), self.entries(directory));
        let at = entries.binary_search_by(|entry| tree.name(entry.name).cmp(name)).ok()?;
        Some(directory - there + entries[at].node)
    }

    /// Returns the names and nodes in a directory, from the one at position `from`.
    pub(super) fn children(&self, directory: u32, from: usize) -> impl Iterator<Item = (&[u8], u32)> {
        let (tree, there) = self.locate(directory);
        let entries = self.entries(directory).get(from..).unwrap_or_default();
        entries.iter().map(move |entry| (tree.name(entry.name), directory - there + entry.node))
    }

    pub(super) fn entry_count(&self, directory: u32) -> usize {
        self.entries(directory).len()
    }

    /// Returns a file's source, and its range there.
    pub(super) fn file(&self, node: u32) -> Option<(&Content, Range<u64>)> {
        let (tree, inode) = self.inode_of_type(node, FileType::File)?;
        Some((&tree.sources[inode.source as usize], inode.offset..inode.offset + inode.size))
    }

    /// Returns `None` unless the node is a sparse file.
    pub(super) fn data_ranges(&self, node: u32) -> Option<&[Range<u64>]> {
        let (tree, file) = self.inode_of_type(node, FileType::File).filter(|(tree, _)| !tree.sparse.is_empty())?;
        Some(&tree.sparse.get(&file.source)?.data)
    }

    /// Returns `None` unless the node is a regular file from a tar.
    fn entry_of(&self, node: u32) -> Option<TarPosition> {
        let (tree, file) = self.inode_of_type(node, FileType::File)?;
        match tree.archives.binary_search(&file.source) {
            Ok(archive) => Some(TarPosition { archive, offset: file.offset }),
            Err(_) => Some(tree.sparse.get(&file.source)?.entry),
        }
    }

    pub(super) fn link_target(&self, node: u32) -> Option<&[u8]> {
        let (tree, inode) = self.inode_of_type(node, FileType::Symlink)?;
        Some(&tree.strings[inode.offset as usize..][..inode.size as usize])
    }

    /// Says whether merging this one tar would give the same tree.
    pub(super) fn is_as_merged(&self) -> bool {
        self.is_as_merged
    }

    /// Returns the number of nodes, above a checksum of which name each has and how large it is.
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
            record.extend(self.grafts.iter().flat_map(|graft| graft.tree.layout().to_le_bytes()));
            checksum.update(&record);
            (u64::from(self.len()) << 32) | u64::from(checksum.sum())
        })
    }

    /// Returns the path of a directory, each name with a `/` before it, or `None` if finding it would take long.
    pub(super) fn directory_path(&self, mut directory: u32) -> Option<Vec<u8>> {
        const MOST_SCANNED: usize = 32 << 10;
        let mut names = Vec::new();
        while directory != ROOT {
            let parent = self.parent(directory)?;
            let ((tree, there), entries) = (self.locate(parent), self.entries(parent));
            let wanted = directory - (parent - there);
            // Numbers rise with names, except for hard links and grafts.
            let at = entries.binary_search_by_key(&wanted, |entry| entry.node).ok();
            let at = at.or_else(|| entries.iter().take(MOST_SCANNED).position(|entry| entry.node == wanted))?;
            names.extend([tree.name(entries[at].name), b"/"]);
            directory = parent;
        }
        names.reverse();
        Some(names.concat())
    }

    /// Returns the first path to `node` for a message, each name with a `/` before it.
    pub(super) fn path_of(&self, node: u32) -> Vec<u8> {
        if let Some(graft) = self.graft_of(node) {
            return graft.tree.path_of(node - graft.first);
        }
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
        let nodes = size_of_val(&*self.inodes) + size_of_val(&*self.entries) + self.strings.len();
        nodes + size_of_val(&*self.classes) + 512 * self.nested.len() + sources + self.extra_weight
    }
}
