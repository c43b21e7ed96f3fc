//! Tar entries become a tree, in the [`UnpackStyle`] of the program that would otherwise unpack them.

mod audit;
mod paths;
mod warnings;
mod whiteouts;

use super::metadata::FileType;
use super::tree::{Builder, Class, ROOT, Tree};
use crate::content::Content;
use crate::error::{Error, Result};
use crate::formats::tar::{EntryKind, SparseMap, TarEntry};
use crate::limits;
use EntryError::{Fatal, LeftOut};
pub(crate) use audit::{TarAudit, audit_images};
use warnings::EntryWarnings;
use whiteouts::Whiteouts;
pub(crate) use whiteouts::is_opaque_mark;

/// Go, which the engines are written in, counts nanoseconds in 63 bits.
const ENGINE_SECONDS: std::ops::RangeInclusive<i64> = 0..=i64::MAX / 1_000_000_000;
const CAPABILITIES: &[u8] = b"security.capability";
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
pub(super) enum UnpackStyle {
    /// A tar by itself, as GNU tar extracts it, with its whiteouts in the form that overlayfs reads.
    Archive,
    /// One layer of an image, as podman unpacks it for overlayfs.
    Layer,
    /// An image's layers, merged as `umoci unpack` does.
    Merged,
}

enum EntryError {
    /// The entry is left out for this reason, and the others are unpacked.
    LeftOut(&'static str),
    Fatal(Error),
}

impl From<Error> for EntryError {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

pub(super) struct Unpacker<'n> {
    builder: Builder,
    style: UnpackStyle,
    /// The number of the current layer, counted from 1.
    layer: u16,
    source: u32,
    /// This layer's sparse files: the source for each, and its data's offset.
    sparse: Vec<(u32, u64, SparseMap)>,
    /// The last folder that was resolved for a new entry. Most entries share it with the one before.
    last_folder: Option<(Vec<u8>, u32)>,
    /// How many more directories may be made that no entry names.
    implied_allowance: usize,
    root_cleared_by: u16,
    /// There are none for merged layers, whose whiteouts are applied at once.
    whiteouts: Whiteouts,
    /// In an audit, the one node that stands for all but directories and symlinks.
    any_file: Option<u32>,
    /// The directories that no entry has named so far.
    unnamed: hashbrown::HashSet<u32>,
    /// Whether nothing so far would have come out otherwise in [`UnpackStyle::Merged`].
    is_as_merged: bool,
    /// Whether [`TarEntry::depends_on_host`] was set for any entry.
    depends_on_host: bool,
    warnings: EntryWarnings<'n>,
}

fn implied_directory() -> Class {
    Class::plain(FileType::Directory, 0o755, (0, 0))
}

/// Returns the root of a tar's tree, going by its first entry alone.
pub(super) fn preview(style: UnpackStyle, first: Option<TarEntry>) -> Result<Tree> {
    let mut unpacker = Unpacker::new(style, b"")?;
    if let Some(root) = first.filter(|entry| paths::components(&entry.path).next().is_none())
        && let Err(Fatal(error)) = unpacker.add_entry(b"", root)
    {
        return Err(error);
    }
    unpacker.finish()
}

impl<'n> Unpacker<'n> {
    /// Each warning begins with `name`.
    pub(super) fn new(style: UnpackStyle, name: &'n [u8]) -> Result<Self> {
        let mut builder = Builder::default();
        builder.directory(implied_directory(), (0, 0), ROOT)?;
        Ok(Self {
            builder,
            style,
            layer: 0,
            source: 0,
            sparse: Vec::new(),
            last_folder: None,
            implied_allowance: limits::IMPLIED_DIRECTORIES,
            root_cleared_by: 0,
            whiteouts: Whiteouts::default(),
            any_file: None,
            unnamed: hashbrown::HashSet::new(),
            is_as_merged: style == UnpackStyle::Layer,
            depends_on_host: false,
            warnings: EntryWarnings::about(name),
        })
    }

    /// Makes an unpacker that logs no warnings.
    pub(super) fn silent(style: UnpackStyle) -> Result<Self> {
        Ok(Self { warnings: EntryWarnings::none(), ..Self::new(style, b"")? })
    }

    /// Whether the tree depends on the tar alone, and has all of its entries.
    pub(super) fn is_cacheable(&self) -> bool {
        !self.depends_on_host && self.warnings.is_empty()
    }

    /// Merges further layers onto the tree of the lowest, for which [`Tree::is_as_merged`] holds.
    pub(super) fn upon(lowest: &Tree, name: &'n [u8]) -> Result<Self> {
        Ok(Self { builder: Builder::upon(lowest)?, layer: 1, ..Self::new(UnpackStyle::Merged, name)? })
    }

    /// `scan` passes every entry of one tar to its argument, and returns the tar.
    pub(super) fn add_layer(
        &mut self,
        scan: impl FnOnce(&mut dyn FnMut(TarEntry) -> Result<()>) -> Result<Content>,
    ) -> Result<()> {
        self.begin_layer();
        let archive = scan(&mut |entry| self.add(entry))?;
        for (source, offset, map) in self.sparse.drain(..) {
            self.builder.replace_source(source, map.expand(&archive, offset)?);
            self.builder.mark_sparse(source, offset, &map);
        }
        self.builder.replace_source(self.source, archive);
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Tree> {
        self.place_whiteouts()?;
        self.warnings.conclude();
        if self.is_as_merged {
            self.builder.mark_as_merged();
        }
        let tree = self.builder.finish();
        if tree.len() > 50_000 {
            crate::sys::release_free_memory();
        }
        Ok(tree)
    }

    fn begin_layer(&mut self) {
        self.layer += 1;
        self.last_folder = None;
        self.source = self.builder.add_archive();
    }

    fn add(&mut self, mut entry: TarEntry) -> Result<()> {
        let path = std::mem::take(&mut entry.path);
        self.implied_allowance += 1;
        self.depends_on_host |= entry.depends_on_host;
        match self.add_entry(&path, entry) {
            Ok(()) => {}
            Err(Fatal(error)) => return Err(error),
            Err(LeftOut(reason)) => {
                self.is_as_merged = false;
                self.warnings.add(&path, format_args!("is left out: {reason}"));
            }
        }
        Ok(())
    }

    fn file_type(&self, node: u32) -> FileType {
        self.builder.tree().class(node).file_type
    }

    fn class(&self, file_type: FileType, entry: &mut TarEntry) -> Class {
        let mut xattrs = std::mem::take(&mut entry.xattrs);
        // What Linux would refuse to set is left out, as it is when tar extracts.
        xattrs.retain(|name, value| {
            let within = |prefix: &str| name.len() > prefix.len() && name.starts_with(prefix.as_bytes());
            let settable = match &name[..] {
                b"system.posix_acl_access" => file_type != FileType::Symlink,
                b"system.posix_acl_default" => file_type == FileType::Directory,
                b"security.selinux" => self.style == UnpackStyle::Archive,
                _ if within("user.") => matches!(file_type, FileType::File | FileType::Directory),
                _ => within("security.") || within("trusted."),
            };
            let fits = name.len() <= limits::NAME_BYTES && !name.contains(&0) && value.len() <= XATTR_VALUE_BYTES;
            settable && fits && !UNION_XATTRS.into_iter().any(within)
        });
        let permissions = if file_type == FileType::Symlink { 0o777 } else { entry.permissions };
        Class { file_type, permissions, uid: entry.uid, gid: entry.gid, xattrs }
    }

    /// GNU tar and the engines add to the attributes that the directory has, and umoci replaces them.
    fn restate_directory(&mut self, node: u32, mut entry: TarEntry) -> Result<()> {
        let mut class = self.class(FileType::Directory, &mut entry);
        if self.style != UnpackStyle::Merged {
            self.is_as_merged &= self.builder.tree().class(node).xattrs.is_empty();
            self.keep_xattrs(node, &mut class);
        }
        self.unnamed.remove(&node);
        self.builder.restate(node, class, self.mtime(&entry))
    }

    /// An engine applies a hard link's own header to the file, which GNU tar and umoci do not.
    fn restate_linked(&mut self, node: u32, mut entry: TarEntry) -> Result<()> {
        let earlier = self.builder.tree().metadata(node);
        let mut class = self.class(earlier.file_type, &mut entry);
        let names_capabilities = class.xattrs.contains_key(CAPABILITIES);
        self.keep_xattrs(node, &mut class);
        // A change of owner clears a file's capabilities.
        if (class.uid, class.gid) != (earlier.uid, earlier.gid) && !names_capabilities {
            class.xattrs.remove(CAPABILITIES);
        }
        let is_symlink = earlier.file_type == FileType::Symlink;
        let mtime = if is_symlink { (earlier.mtime, earlier.mtime_nanos) } else { self.mtime(&entry) };
        self.is_as_merged &= class == *self.builder.tree().class(node) && mtime == (earlier.mtime, earlier.mtime_nanos);
        self.builder.restate(node, class, mtime)
    }

    /// Adds the attributes of `node` that `class` lacks, except ACLs, which go with the mode.
    fn keep_xattrs(&self, node: u32, class: &mut Class) {
        for (name, value) in &self.builder.tree().class(node).xattrs {
            if !name.starts_with(b"system.") && !class.xattrs.contains_key(name) {
                class.xattrs.insert(name.clone(), value.clone());
            }
        }
    }

    fn mtime(&self, entry: &TarEntry) -> (i64, u32) {
        let is_bounded = self.style == UnpackStyle::Layer && !matches!(entry.kind, EntryKind::Symlink(_));
        if is_bounded && !ENGINE_SECONDS.contains(&entry.mtime.0) { (0, 0) } else { entry.mtime }
    }

    fn add_entry(&mut self, path: &[u8], entry: TarEntry) -> Result<(), EntryError> {
        let path = self.normalise(path)?;
        let is_directory = matches!(entry.kind, EntryKind::Directory);
        self.is_as_merged &= self.mtime(&entry) == entry.mtime;
        if path.is_empty() {
            if !is_directory {
                return Err(LeftOut("the top of the tree must be a directory"));
            }
            return Ok(self.restate_directory(ROOT, entry)?);
        }
        let (folder, name) = paths::split(&path);
        if let Some(hidden) = name.strip_prefix(paths::WHITEOUT_PREFIX) {
            self.is_as_merged = false;
            return self.add_whiteout(folder, hidden, entry.mtime);
        }
        let linked = match &entry.kind {
            EntryKind::HardLink(target) => Some(self.link_target(target)?),
            EntryKind::Symlink(target) if target.is_empty() => return Err(LeftOut("it is a symlink to nothing")),
            &(EntryKind::CharDevice(major, minor) | EntryKind::BlockDevice(major, minor))
                if major >= 1 << 12 || minor >= 1 << 20 =>
            {
                return Err(LeftOut("its device number is too large for Linux"));
            }
            _ => None,
        };
        let parent = self.make_folder(folder)?;
        let at = self.builder.find_or_add(parent, name)?;
        self.builder.slot(at).touched_by = self.layer;
        if let Some(old) = self.builder.slot(at).node() {
            if self.file_type(old) == FileType::Directory {
                if is_directory {
                    return Ok(self.restate_directory(old, entry)?);
                }
                if self.style == UnpackStyle::Archive && self.builder.filled_slots(old).next().is_some() {
                    return Err(LeftOut("a directory with entries is in its place"));
                }
            }
            self.last_folder = None;
        } else if self.style == UnpackStyle::Layer {
            self.replace_whiteout(at, &path, is_directory);
        }
        let node = match (linked, self.any_file) {
            (Some(node), None) if self.style == UnpackStyle::Layer => {
                self.restate_linked(node, entry).map(|()| node)?
            }
            (Some(node), _) => node,
            (None, Some(node)) if !matches!(entry.kind, EntryKind::Directory | EntryKind::Symlink(_)) => node,
            (None, _) => self.make_node(entry, parent)?,
        };
        self.builder.slot(at).set(Some(node));
        Ok(())
    }

    fn make_node(&mut self, mut entry: TarEntry, parent: u32) -> Result<u32> {
        let file_type = match entry.kind {
            EntryKind::File { .. } | EntryKind::HardLink(_) => FileType::File,
            EntryKind::Symlink(_) => FileType::Symlink,
            EntryKind::CharDevice(..) => FileType::CharDevice,
            EntryKind::BlockDevice(..) => FileType::BlockDevice,
            EntryKind::Directory => FileType::Directory,
            EntryKind::Fifo => FileType::Fifo,
        };
        let (class, mtime) = (self.class(file_type, &mut entry), self.mtime(&entry));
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
