//! Builds a [`Tree`] from entries that come in any order and may replace one another.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashMap, HashTable};

use super::{Class, Entry, Inode, LazyTree, NESTED, ROOT, Sparse, TarPosition, Tree};
use crate::content::Content;
use crate::error::{Result, ensure};
use crate::formats::tar::SparseMap;
use crate::limits;
use crate::text::escape::escaped;
use crate::view::metadata::FileType;

const NONE: u32 = u32::MAX;

/// A name in a directory. It stays when its node is removed, and can be filled again.
pub(in crate::view) struct Slot {
    parent: u32,
    name: u32,
    node: u32,
    next_sibling: u32,
    /// The last layer that put something at or below this name.
    pub(in crate::view) touched_by: u16,
    /// The last layer that hid all that lower layers had below this name.
    pub(in crate::view) cleared_by: u16,
}

impl Slot {
    pub(in crate::view) fn node(&self) -> Option<u32> {
        (self.node != NONE).then_some(self.node)
    }

    pub(in crate::view) fn set(&mut self, node: Option<u32>) {
        self.node = node.unwrap_or(NONE);
    }
}

/// The default has no nodes, and the first that is added is the root. While building, a directory's `offset` is
/// its newest slot.
#[derive(Default)]
pub(in crate::view) struct Builder {
    tree: Tree,
    slots: Vec<Slot>,
    by_name: HashTable<u32>,
    hasher: DefaultHashBuilder,
    classes: HashMap<Class, u32>,
    /// Memory that sources hold and do not report.
    outside_weight: usize,
    /// The time of the nodes that come from no tar.
    mtime: (i64, u32),
}

impl Class {
    pub(in crate::view) fn plain(file_type: FileType, permissions: u16, (uid, gid): (u32, u32)) -> Self {
        Self { file_type, permissions, uid, gid, xattrs: Default::default() }
    }

    /// Describes a node that comes from no tar, and so belongs to whoever mounted it.
    fn own(file_type: FileType, permissions: u16) -> Self {
        Self::plain(file_type, permissions, crate::view::metadata::own_ids())
    }
}

impl Builder {
    /// Starts a tree with a root directory that comes from no tar.
    pub(in crate::view) fn new(mtime: i64) -> Result<Self> {
        let mut builder = Self { mtime: (mtime, 0), ..Self::default() };
        builder.directory(Class::own(FileType::Directory, 0o755), builder.mtime, ROOT)?;
        Ok(builder)
    }

    /// Goes on from the tree of one tar, as if that had been unpacked here as layer 1.
    pub(in crate::view) fn upon(lowest: &Tree) -> Result<Self> {
        let mut builder = Self { tree: lowest.without_nodes(), ..Self::default() };
        builder.classes = lowest.classes.iter().cloned().zip(0..).collect();
        for (node, inode) in (0..).zip(&lowest.inodes) {
            let mut inode = Inode { links: 0, ..*inode };
            if let Some(target) = lowest.link_target(node) {
                inode.offset = builder.tree.strings.len() as u64;
                builder.tree.strings.extend_from_slice(target);
            } else if lowest.class(node).file_type == FileType::Directory {
                inode.offset = NONE.into();
            }
            builder.tree.inodes.push(inode);
        }
        builder.by_name = HashTable::with_capacity(lowest.entries.len());
        for directory in 0..lowest.len() {
            for (name, node) in lowest.children(directory, 0) {
                let at = builder.find_or_add(directory, name)?;
                (builder.slots[at].node, builder.slots[at].touched_by) = (node, 1);
            }
        }
        Ok(builder)
    }

    pub(in crate::view) fn tree(&self) -> &Tree {
        &self.tree
    }

    /// Counts memory that the input, and not the number of its entries, decides.
    pub(in crate::view) fn charge(&mut self, bytes: usize) -> Result<()> {
        self.tree.extra_weight += bytes;
        let (used, limit) = ((self.tree.extra_weight + self.tree.strings.len()) as u64, limits::TREE_METADATA_BYTES);
        ensure!(used <= limit, TooLarge, "its names, links, attributes and sparse maps take over {limit} bytes");
        Ok(())
    }

    pub(in crate::view) fn add_weight(&mut self, bytes: usize) {
        self.outside_weight += bytes;
    }

    fn intern(&mut self, class: Class) -> Result<u32> {
        if let Some(&known) = self.classes.get(&class) {
            return Ok(known);
        }
        let xattrs: usize = class.xattrs.iter().map(|(name, value)| 600 + name.len() + value.len()).sum();
        self.charge(2 * (size_of::<Class>() + xattrs))?;
        self.classes.insert(class.clone(), self.tree.classes.len() as u32);
        self.tree.classes.push(class);
        Ok(self.tree.classes.len() as u32 - 1)
    }

    fn push(&mut self, class: Class, (seconds, nanos): (i64, u32), source: u32, offset: u64, size: u64) -> Result<u32> {
        ensure!(self.tree.inodes.len() < limits::TREE_NODES, TooLarge, "it has over {} entries", limits::TREE_NODES);
        let class = self.intern(class)?;
        self.tree.inodes.push(Inode { offset, size, seconds, nanos, class, links: 0, source });
        Ok(self.tree.len() - 1)
    }

    pub(in crate::view) fn directory(&mut self, class: Class, mtime: (i64, u32), parent: u32) -> Result<u32> {
        self.push(class, mtime, parent, NONE.into(), 0)
    }

    pub(in crate::view) fn file(
        &mut self,
        class: Class,
        mtime: (i64, u32),
        source: u32,
        offset: u64,
        size: u64,
    ) -> Result<u32> {
        self.push(class, mtime, source, offset, size)
    }

    pub(in crate::view) fn symlink(&mut self, class: Class, mtime: (i64, u32), target: &[u8]) -> Result<u32> {
        let offset = self.tree.strings.len() as u64;
        self.tree.strings.extend_from_slice(target);
        self.charge(0)?;
        self.push(class, mtime, 0, offset, target.len() as u64)
    }

    /// Adds a device or a FIFO.
    pub(in crate::view) fn special(
        &mut self,
        class: Class,
        mtime: (i64, u32),
        (major, minor): (u64, u64),
    ) -> Result<u32> {
        self.push(class, mtime, 0, (major << 32) | minor, 0)
    }

    pub(in crate::view) fn restate(&mut self, node: u32, class: Class, (seconds, nanos): (i64, u32)) -> Result<()> {
        let class = self.intern(class)?;
        let inode = &mut self.tree.inodes[node as usize];
        *inode = Inode { class, seconds, nanos, ..*inode };
        Ok(())
    }

    pub(in crate::view) fn add_source(&mut self, content: Content) -> u32 {
        self.tree.sources.push(content);
        self.tree.sources.len() as u32 - 1
    }

    /// Supplies a source whose bytes were not at hand when it was added.
    pub(in crate::view) fn replace_source(&mut self, source: u32, content: Content) {
        self.tree.sources[source as usize] = content;
    }

    /// Adds the source for a tar, whose bytes come later.
    pub(in crate::view) fn add_archive(&mut self) -> u32 {
        let source = self.add_source(Vec::new().into());
        self.tree.archives.push(source);
        source
    }

    /// `offset` is that of its data in the latest tar.
    pub(in crate::view) fn mark_sparse(&mut self, source: u32, offset: u64, map: &SparseMap) {
        let entry = TarPosition { archive: self.tree.archives.len() - 1, offset };
        self.tree.sparse.insert(source, Sparse { data: map.data_ranges(), entry });
    }

    /// See [`Tree::is_as_merged`].
    pub(in crate::view) fn mark_as_merged(&mut self) {
        self.tree.is_as_merged = true;
    }

    pub(in crate::view) fn find(&self, parent: u32, name: &[u8]) -> Option<usize> {
        let matches = |&at: &u32| {
            self.slots[at as usize].parent == parent && self.tree.name(self.slots[at as usize].name) == name
        };
        self.by_name.find(self.hasher.hash_one((parent, name)), matches).map(|&at| at as usize)
    }

    pub(in crate::view) fn find_or_add(&mut self, parent: u32, name: &[u8]) -> Result<usize> {
        if let Some(at) = self.find(parent, name) {
            return Ok(at);
        }
        ensure!(self.slots.len() < limits::TREE_NODES, TooLarge, "it has over {} entries", limits::TREE_NODES);
        let Ok(length) = u8::try_from(name.len()) else {
            crate::error::bail!(TooLarge, "the name {} is longer than {} bytes", escaped(name), limits::NAME_BYTES);
        };
        let (at, name_at) = (self.slots.len(), self.tree.strings.len() as u32);
        self.tree.strings.push(length);
        self.tree.strings.extend_from_slice(name);
        self.charge(0)?;
        let next_sibling = std::mem::replace(&mut self.tree.inodes[parent as usize].offset, at as u64) as u32;
        self.slots.push(Slot { parent, name: name_at, node: NONE, next_sibling, touched_by: 0, cleared_by: 0 });
        let hash = |&at: &u32| {
            let slot = &self.slots[at as usize];
            self.hasher.hash_one((slot.parent, self.tree.name(slot.name)))
        };
        self.by_name.insert_unique(hash(&(at as u32)), at as u32, hash);
        Ok(at)
    }

    pub(in crate::view) fn slot(&mut self, at: usize) -> &mut Slot {
        &mut self.slots[at]
    }

    /// Returns the slots of a directory that hold a node.
    pub(in crate::view) fn filled_slots(&self, directory: u32) -> impl Iterator<Item = usize> {
        let valid = |at: u32| (at != NONE).then_some(at as usize);
        let newest = valid(self.tree.inode(directory).offset as u32);
        std::iter::successors(newest, move |&at| valid(self.slots[at].next_sibling))
            .filter(|&at| self.slots[at].node != NONE)
    }

    /// Makes the directories of a path that we made up, and returns the last.
    pub(in crate::view) fn make_directories(&mut self, path: &[u8]) -> Result<u32> {
        path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).try_fold(ROOT, |parent, name| {
            let at = self.find_or_add(parent, name)?;
            if self.slots[at].node == NONE {
                self.slots[at].node = self.directory(Class::own(FileType::Directory, 0o755), self.mtime, parent)?;
            }
            let node = self.slots[at].node;
            ensure!(
                self.tree.class(node).file_type == FileType::Directory,
                Damaged,
                "{} is both a file and a folder",
                escaped(name)
            );
            Ok(node)
        })
    }

    fn place(&mut self, path: &[u8], node: u32) -> Result<()> {
        let (folder, name) = path.split_at(memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1));
        let parent = self.make_directories(folder)?;
        let at = self.find_or_add(parent, name)?;
        ensure!(self.slots[at].node == NONE, Damaged, "{} is there twice", escaped(path));
        self.slots[at].node = node;
        Ok(())
    }

    pub(in crate::view) fn add_range(&mut self, path: &[u8], source: u32, offset: u64, size: u64) -> Result<()> {
        let node = self.file(Class::own(FileType::File, 0o644), self.mtime, source, offset, size)?;
        self.place(path, node)
    }

    pub(in crate::view) fn add_file(&mut self, path: &[u8], content: Content) -> Result<()> {
        let size = content.size();
        let source = self.add_source(content);
        self.add_range(path, source, 0, size)
    }

    pub(in crate::view) fn add_symlink(&mut self, path: &[u8], target: &[u8]) -> Result<()> {
        let node = self.symlink(Class::own(FileType::Symlink, 0o777), self.mtime, target)?;
        self.place(path, node)
    }

    pub(in crate::view) fn add_nested(&mut self, path: &[u8], tree: LazyTree) -> Result<()> {
        let node =
            self.push(Class::own(FileType::Directory, 0o755), self.mtime, NESTED, self.tree.nested.len() as u64, 0)?;
        self.tree.nested.push((path.to_vec(), Arc::new(tree)));
        self.charge(512)?;
        self.place(path, node)
    }

    /// Returns a tree whose root is one file.
    pub(in crate::view) fn single_file(content: Content) -> Result<Tree> {
        let mut builder = Self::default();
        let size = content.size();
        let source = builder.add_source(content);
        builder.file(Class::own(FileType::File, 0o644), (0, 0), source, 0, size)?;
        Ok(builder.finish())
    }

    /// Returns a tree whose root is one symlink.
    pub(in crate::view) fn single_symlink(target: &[u8]) -> Result<Tree> {
        let mut builder = Self::default();
        builder.symlink(Class::own(FileType::Symlink, 0o777), (0, 0), target)?;
        Ok(builder.finish())
    }

    /// Sorts the directories, counts links, and numbers the nodes that can be reached.
    pub(in crate::view) fn finish(mut self) -> Tree {
        self.by_name = HashTable::new();
        let mut numbers = vec![NONE; self.tree.inodes.len()];
        let mut count = 0;
        // The stack has the node of each open directory, and its entries that are still to be visited.
        let mut open = Vec::new();
        let mut visit = |builder: &mut Self, open: &mut Vec<(u32, std::ops::Range<usize>)>, node: u32| {
            builder.tree.inodes[node as usize].links += 1;
            if numbers[node as usize] == NONE {
                numbers[node as usize] = count;
                count += 1;
                if builder.tree.class(node).file_type == FileType::Directory {
                    let parent = open.last().map(|(parent, _)| *parent);
                    parent.inspect(|&parent| builder.tree.inodes[parent as usize].links += 1);
                    if builder.tree.inode(node).source != NESTED {
                        open.push((
                            node,
                            builder.seal_directory(node, parent.map_or(ROOT, |parent| numbers[parent as usize])),
                        ));
                    }
                }
            }
            numbers[node as usize]
        };
        visit(&mut self, &mut open, ROOT);
        while let Some((_, entries)) = open.last_mut() {
            match entries.next() {
                Some(at) => {
                    let node = self.tree.entries[at].node;
                    self.tree.entries[at].node = visit(&mut self, &mut open, node);
                }
                None => drop(open.pop()),
            }
        }

        let mut tree = self.tree;
        tree.extra_weight += self.outside_weight;
        // This is done in place, since a second copy of the inodes would be the peak of memory.
        for at in 0..numbers.len() {
            while numbers[at] != NONE && numbers[at] as usize != at {
                let to = numbers[at] as usize;
                tree.inodes.swap(at, to);
                numbers.swap(at, to);
            }
        }
        tree.inodes.truncate(count as usize);
        tree.inodes.shrink_to_fit();
        tree.entries.shrink_to_fit();
        tree.strings.shrink_to_fit();
        tree
    }

    fn seal_directory(&mut self, node: u32, parent: u32) -> std::ops::Range<usize> {
        let mut entries = std::mem::take(&mut self.tree.entries);
        let start = entries.len();
        entries
            .extend(self.filled_slots(node).map(|at| Entry { name: self.slots[at].name, node: self.slots[at].node }));
        entries[start..].sort_unstable_by(|a, b| self.tree.name(a.name).cmp(self.tree.name(b.name)));
        let inode = &mut self.tree.inodes[node as usize];
        *inode =
            Inode { source: parent, offset: start as u64, size: (entries.len() - start) as u64, links: 2, ..*inode };
        self.tree.entries = entries;
        start..self.tree.entries.len()
    }
}
