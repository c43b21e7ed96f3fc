//! Tar entries become a tree. Alone, a tar gives what GNU tar extracts, with its whiteouts
//! in the form that overlayfs reads. Stacked, layers give what `umoci unpack` gives.

mod paths;
mod whiteouts;

use std::collections::BTreeSet;

use super::metadata::FileType;
use super::tree::{Builder, Class, ROOT, Tree};
use crate::content::Content;
use crate::error::Result;
use crate::escape::escaped;
use crate::formats::tar::{Entry, EntryKind, SparseMap};
use crate::limits;
use crate::report::warn_once;
pub(crate) use paths::leaves_tree;

const WARNINGS_PER_TREE: usize = 20;
const XATTR_VALUE_BYTES: usize = 64 << 10;
/// A tar's own attributes must not steer a union filesystem on top of it.
const UNION_XATTRS: [&str; 5] = [
    "trusted.overlay.",
    "user.overlay.",
    "user.fuseoverlayfs.",
    "security.fuseoverlayfs.",
    "user.containers.override_",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Style {
    /// One tar.
    Layer,
    /// An image's layers, merged.
    Merged,
}

/// Why an entry is left out, or else the value.
type Kept<T> = std::result::Result<T, &'static str>;

pub(super) struct Unpacker<'n> {
    builder: Builder,
    style: Style,
    name: &'n [u8],
    /// Counts from 1.
    layer: u16,
    source: u32,
    /// This layer's sparse files: the source for each, and its data's offset.
    sparse: Vec<(u32, u64, SparseMap)>,
    /// The last folder that was resolved for a new entry. Most entries share it with the one before.
    last_folder: Option<(Vec<u8>, u32)>,
    /// How many more directories may be made that no entry names.
    implied_allowance: usize,
    root_cleared_by: u16,
    /// For a layer: each whiteout's directory, slot and time.
    whiteouts: Vec<(u32, usize, (i64, u32))>,
    opaque: BTreeSet<u32>,
    /// For a layer: the slots of directories that are named like whiteouts.
    reserved: Vec<usize>,
    warnings: usize,
}

fn implied_directory() -> Class {
    Class::plain(FileType::Directory, 0o755, (0, 0))
}

/// The root of a tar's tree, going by its first entry alone.
pub(super) fn preview(first: Option<Entry>) -> Result<Tree> {
    let mut unpacker = Unpacker::new(Style::Layer, b"")?;
    if let Some(root) = first.filter(|entry| paths::components(&entry.path).next().is_none()) {
        _ = unpacker.add_entry(b"", root)?;
    }
    unpacker.finish()
}

impl<'n> Unpacker<'n> {
    /// `name` is for warnings.
    pub(super) fn new(style: Style, name: &'n [u8]) -> Result<Self> {
        let mut builder = Builder::empty(0);
        builder.directory(implied_directory(), (0, 0), ROOT)?;
        Ok(Self {
            builder,
            style,
            name,
            layer: 0,
            source: 0,
            sparse: Vec::new(),
            last_folder: None,
            implied_allowance: limits::IMPLIED_DIRECTORIES,
            root_cleared_by: 0,
            whiteouts: Vec::new(),
            opaque: BTreeSet::new(),
            reserved: Vec::new(),
            warnings: 0,
        })
    }

    /// `scan` passes every entry of one tar to its argument, and returns the tar.
    pub(super) fn add_layer(
        &mut self,
        scan: impl FnOnce(&mut dyn FnMut(Entry) -> Result<()>) -> Result<Content>,
    ) -> Result<()> {
        self.layer += 1;
        self.last_folder = None;
        self.source = self.builder.add_source(Vec::new().into());
        let archive = scan(&mut |mut entry| {
            let path = std::mem::take(&mut entry.path);
            self.implied_allowance += 1;
            if let Err(reason) = self.add_entry(&path, entry)? {
                self.warn_dropped(&path, reason);
            }
            Ok(())
        })?;
        for (source, offset, map) in self.sparse.drain(..) {
            self.builder.replace_source(source, map.expand(&archive, offset)?);
            self.builder.mark_sparse(source, &map);
        }
        self.builder.replace_source(self.source, archive);
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Tree> {
        self.place_whiteouts()?;
        let tree = self.builder.finish();
        if tree.len() > 50_000 {
            crate::sys::release_free_memory();
        }
        Ok(tree)
    }

    fn warn_dropped(&mut self, path: &[u8], reason: &str) {
        self.warnings += 1;
        match self.warnings {
            ..=WARNINGS_PER_TREE => {
                warn_once(format_args!("{}: {} is left out: {reason}", escaped(self.name), escaped(path)))
            }
            count if count == WARNINGS_PER_TREE + 1 => {
                warn_once(format_args!("{}: more entries are left out", escaped(self.name)))
            }
            _ => {}
        }
    }

    fn file_type(&self, node: u32) -> FileType {
        self.builder.tree().class(node).file_type
    }

    fn class(&self, file_type: FileType, entry: &mut Entry) -> Class {
        let mut xattrs = std::mem::take(&mut entry.xattrs);
        // What Linux would refuse to set is left out, as it is when tar extracts.
        xattrs.retain(|name, value| {
            let within = |prefix: &str| name.len() > prefix.len() && name.starts_with(prefix.as_bytes());
            let settable = match &name[..] {
                b"system.posix_acl_access" => file_type != FileType::Symlink,
                b"system.posix_acl_default" => file_type == FileType::Directory,
                b"security.selinux" => self.style == Style::Layer,
                _ if within("user.") => matches!(file_type, FileType::File | FileType::Directory),
                _ => within("security.") || within("trusted."),
            };
            let fits = name.len() <= limits::NAME_BYTES && !name.contains(&0) && value.len() <= XATTR_VALUE_BYTES;
            settable && fits && !UNION_XATTRS.into_iter().any(within)
        });
        let permissions = if file_type == FileType::Symlink { 0o777 } else { entry.permissions };
        Class { file_type, permissions, uid: entry.uid, gid: entry.gid, xattrs }
    }

    /// GNU tar adds to the attributes that the directory has, and umoci replaces them.
    fn restate_directory(&mut self, node: u32, mut entry: Entry) -> Result<()> {
        let mut class = self.class(FileType::Directory, &mut entry);
        let earlier = self.builder.tree().class(node).xattrs.iter().filter(|_| self.style == Style::Layer);
        for (name, value) in earlier.filter(|(name, _)| !name.starts_with(b"system.")) {
            class.xattrs.entry(name.clone()).or_insert_with(|| value.clone());
        }
        self.builder.restate(node, class, entry.mtime)
    }

    fn add_entry(&mut self, path: &[u8], entry: Entry) -> Result<Kept<()>> {
        let path = match self.normalise(path) {
            Ok(path) => path,
            Err(reason) => return Ok(Err(reason)),
        };
        let is_directory = matches!(entry.kind, EntryKind::Directory);
        if path.is_empty() {
            if !is_directory {
                return Ok(Err("the top of the tree must be a directory"));
            }
            return self.restate_directory(ROOT, entry).map(Ok);
        }
        let (folder, name) = paths::split(&path);
        if let Some(hidden) = name.strip_prefix(whiteouts::PREFIX) {
            return self.add_whiteout(folder, hidden, entry.mtime);
        }
        let linked = match &entry.kind {
            EntryKind::HardLink(target) => match self.link_target(target)? {
                Ok(node) => Some(node),
                Err(reason) => return Ok(Err(reason)),
            },
            EntryKind::Symlink(target) if target.is_empty() => return Ok(Err("it is a symlink to nothing")),
            &(EntryKind::CharDevice(major, minor) | EntryKind::BlockDevice(major, minor))
                if major >= 1 << 12 || minor >= 1 << 20 =>
            {
                return Ok(Err("its device number is too large for Linux"));
            }
            _ => None,
        };
        let parent = match self.make_folder(folder)? {
            Ok(parent) => parent,
            Err(reason) => return Ok(Err(reason)),
        };

        let at = self.builder.find_or_add(parent, name)?;
        self.builder.slot(at).touched_by = self.layer;
        if let Some(old) = self.builder.slot(at).node() {
            if self.file_type(old) == FileType::Directory {
                if is_directory {
                    return self.restate_directory(old, entry).map(Ok);
                }
                if self.style == Style::Layer && self.builder.filled_slots(old).next().is_some() {
                    return Ok(Err("a directory with entries is in its place"));
                }
            }
            self.last_folder = None;
        }
        let node = linked.map_or_else(|| self.make_node(entry, parent), Ok)?;
        self.builder.slot(at).set(Some(node));
        Ok(Ok(()))
    }

    fn make_node(&mut self, mut entry: Entry, parent: u32) -> Result<u32> {
        let file_type = match entry.kind {
            EntryKind::File { .. } | EntryKind::HardLink(_) => FileType::File,
            EntryKind::Symlink(_) => FileType::Symlink,
            EntryKind::CharDevice(..) => FileType::CharDevice,
            EntryKind::BlockDevice(..) => FileType::BlockDevice,
            EntryKind::Directory => FileType::Directory,
            EntryKind::Fifo => FileType::Fifo,
        };
        let (class, mtime) = (self.class(file_type, &mut entry), entry.mtime);
        match entry.kind {
            EntryKind::File { offset, size, sparse: None } => {
                self.builder.file(class, mtime, self.source, offset, size)
            }
            EntryKind::File { offset, sparse: Some(map), .. } => {
                self.builder.charge(512 + map.weight())?;
                let (source, size) = (self.builder.add_source(Vec::new().into()), map.size);
                self.sparse.push((source, offset, map));
                self.builder.file(class, mtime, source, 0, size)
            }
            EntryKind::Symlink(target) => self.builder.symlink(class, mtime, &target),
            EntryKind::CharDevice(major, minor) | EntryKind::BlockDevice(major, minor) => {
                self.builder.special(class, mtime, (major, minor))
            }
            EntryKind::Fifo => self.builder.special(class, mtime, (0, 0)),
            EntryKind::Directory => self.builder.directory(class, mtime, parent),
            EntryKind::HardLink(_) => unreachable!("a hard link makes no node"),
        }
    }
}
