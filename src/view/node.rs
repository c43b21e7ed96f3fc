//! Files and directories as a mount shows them.
//!
//! The namespace is made of *volumes*. One is either a directory of item names, which
//! changes with the source, or an immutable tree that is built at first use.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::listing::Listing;
use super::metadata::{FileType, Metadata};
use super::tree::{LazyTree, ROOT, Root, SharedLayer, Tree};
use super::volume_spec::{VolumeKind, VolumeSpec};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, bail, error};
use crate::report::warn_once;
use crate::source::{ItemGuard, ItemTable};
use crate::text::escape::escaped;

/// A directory whose entries change with the source. There is one for a path, whatever it holds.
pub(super) trait LiveDirectory: Send + Sync {
    fn item_table(&self) -> &ItemTable;

    /// Says whether its entries must change in step with one another, so that the kernel may remember none of their
    /// names.
    fn is_volatile(&self) -> bool {
        false
    }

    fn lookup(&self, name: &[u8]) -> Result<Option<Node>>;

    /// Returns the names that it may have. One that a lookup does not find is left out.
    fn listing(&self) -> Result<Listing>;
}

enum VolumeContent {
    Live(Box<dyn LiveDirectory>),
    Tree(Arc<LazyTree>),
}

pub(crate) struct Volume {
    /// Two volumes have the same identity only if they show the same thing at the same path.
    identity: Sha256Digest,
    path: Vec<u8>,
    content: VolumeContent,
    guard: ItemGuard,
    kind: Box<dyn Fn() -> Result<VolumeKind> + Send + Sync>,
}

/// A regular file of a stored tar, apart from the tree that it was found in.
pub(crate) struct SharedFile {
    pub(crate) layer: Arc<SharedLayer>,
    /// The file's index in the layer's own tree.
    pub(crate) index: u32,
}

impl SharedFile {
    /// Returns the volume of the layer's files, which keeps the layer from gc and nothing else. The caller must be
    /// keeping the layer already.
    pub(crate) fn volume(&self) -> Arc<Volume> {
        Node::of_layer_files(self.layer.clone()).volume
    }
}

/// Says how much work to spend on the attributes of a tree's root.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effort {
    /// Nothing is built.
    Listing,
    /// A small tree is built.
    Moderate,
    Exact,
}

/// A node's attributes, and how far they can be relied on.
#[derive(Clone, Copy)]
pub(crate) struct Attributes {
    pub(crate) metadata: Metadata,
    /// The attributes hold for good: they are no guess, and the node does not change.
    pub(crate) settled: bool,
}

/// A file or directory of a [`Source`](crate::Source).
///
/// It keeps showing what it showed when it was looked up, and keeps gc from removing that.
/// Only the directories that hold items, such as `files/`, follow changes.
#[derive(Clone)]
pub struct Node {
    pub(crate) volume: Arc<Volume>,
    pub(crate) index: u32,
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("Node").field(&self.shown_path()).finish()
    }
}

impl Volume {
    pub(crate) fn identity(&self) -> &Sha256Digest {
        &self.identity
    }

    pub(super) fn path(&self) -> &[u8] {
        &self.path
    }

    pub(crate) fn spec(&self) -> Result<VolumeSpec> {
        Ok(VolumeSpec { path: self.path.clone(), kind: (self.kind)()? })
    }

    /// Returns the file that it shows, if that is a loose one.
    pub(crate) fn loose_descriptor(&self) -> Option<Arc<File>> {
        self.guard.descriptor()
    }

    /// Returns a value that is equal for two builds of the tree only if they number the nodes alike. Its upper half is
    /// their count.
    pub(crate) fn layout(self: &Arc<Self>) -> Result<u64> {
        Ok(Node { volume: self.clone(), index: ROOT }.tree()?.layout())
    }

    pub(super) fn live_directory(&self) -> Option<&dyn LiveDirectory> {
        let VolumeContent::Live(directory) = &self.content else { return None };
        Some(&**directory)
    }

    /// Says whether its entries can change.
    pub(crate) fn is_live(&self) -> bool {
        matches!(self.content, VolumeContent::Live(_))
    }

    /// Says whether every use of one of its names has to ask again.
    pub(crate) fn is_volatile(&self) -> bool {
        matches!(&self.content, VolumeContent::Live(directory) if directory.is_volatile())
    }

    /// Says whether it is a layer or a root filesystem.
    pub(crate) fn is_tar(&self) -> bool {
        matches!(&self.content, VolumeContent::Tree(lazy) if matches!(lazy.root, Root::InTree(_) | Root::Overridden(_)))
    }

    /// Says whether it is a layer's directory in podman's store.
    pub(crate) fn is_podman_layer(&self) -> bool {
        matches!(&self.content, VolumeContent::Tree(lazy) if matches!(lazy.root, Root::Overridden(_)))
    }

    /// Frees what was built for it. It is built again if needed.
    pub(crate) fn unload(&self) {
        if let VolumeContent::Tree(lazy) = &self.content {
            lazy.unload();
        }
    }

    /// Returns how many nodes it has, if it is built.
    pub(crate) fn loaded_len(&self) -> Option<u32> {
        let VolumeContent::Tree(lazy) = &self.content else { return None };
        lazy.loaded().map(|tree| tree.len())
    }
}

/// `version` tells a volume from others that were or will be at `path`.
fn identity_of(path: &[u8], version: &[u8]) -> Sha256Digest {
    Sha256::new().chain_update(path).chain_update([0]).chain_update(version).into()
}

impl Node {
    pub(super) fn live(path: Vec<u8>, directory: impl LiveDirectory + 'static) -> Self {
        let (identity, content) = (identity_of(&path, b""), VolumeContent::Live(Box::new(directory)));
        let (guard, kind) = (ItemGuard::default(), Box::new(|| Ok(VolumeKind::Live)));
        Self { volume: Arc::new(Volume { identity, path, content, guard, kind }), index: ROOT }
    }

    /// Makes the volume of a tree, and returns its root.
    pub(super) fn of_tree(
        path: Vec<u8>,
        version: &[u8],
        tree: impl Into<Arc<LazyTree>>,
        guard: ItemGuard,
        kind: impl Fn() -> Result<VolumeKind> + Send + Sync + 'static,
    ) -> Self {
        let (identity, content) = (identity_of(&path, version), VolumeContent::Tree(tree.into()));
        Self { volume: Arc::new(Volume { identity, path, content, guard, kind: Box::new(kind) }), index: ROOT }
    }

    /// Makes the volume of a layer's shared files. Its path is for messages alone, since it is wherever the layer is.
    pub(super) fn of_layer_files(layer: Arc<SharedLayer>) -> Self {
        let (item, identity) = (layer.item(), *layer.identity());
        let (path, guard) = ([b"layers/", &item.name[..]].concat(), item.guard_again());
        let content = VolumeContent::Tree(Arc::new(LazyTree::of_layer(Root::InTree(None), layer)));
        let kind = Box::new(move || Ok(VolumeKind::Layer(item.address())));
        Self { volume: Arc::new(Volume { identity, path, content, guard, kind }), index: ROOT }
    }

    /// Returns its path in the source, escaped for a message.
    pub(crate) fn shown_path(&self) -> String {
        let built = match &self.volume.content {
            VolumeContent::Tree(lazy) if self.index != ROOT => lazy.loaded(),
            _ => None,
        };
        let within = built.map(|tree| tree.path_of(self.index)).unwrap_or_default();
        escaped(&[&self.volume.path[..], &within].concat()).to_string()
    }

    pub(super) fn tree(&self) -> Result<Arc<Tree>> {
        let VolumeContent::Tree(lazy) = &self.volume.content else {
            bail!(Refused, "{}: it is a directory", self.shown_path())
        };
        lazy.get().with_context(|| escaped(&self.volume.path))
    }

    fn child(&self, tree: &Tree, index: u32) -> Self {
        let Some((path, nested)) = tree.nested(index) else { return Self { volume: self.volume.clone(), index } };
        self.nested_root(path, nested)
    }

    fn shortcut(&self, name: &[u8]) -> Option<Self> {
        let VolumeContent::Tree(lazy) = &self.volume.content else { return None };
        let (_, file) = lazy.shortcut.as_ref().filter(|(known, _)| self.index == ROOT && *known == name)?;
        Some(self.nested_root(name, file))
    }

    fn nested_root(&self, path: &[u8], nested: &Arc<LazyTree>) -> Self {
        let path = [&self.volume.path[..], b"/", path].concat();
        let outer = self.volume.clone();
        let kind = move || Ok(VolumeKind::Nested(Box::new(outer.spec()?)));
        Self::of_tree(path, &self.volume.identity.0, nested.clone(), self.volume.guard.clone(), kind)
    }

    /// Returns `None` unless it is a regular file that other trees may have too.
    pub(crate) fn shared_file(&self) -> Option<SharedFile> {
        let VolumeContent::Tree(lazy) = &self.volume.content else { return None };
        // Without the tree, the same file could get two inodes.
        let tree = (self.index != ROOT).then(|| lazy.get().ok()).flatten()?;
        if tree.class(self.index).file_type != FileType::File {
            return None;
        }
        let (layer, index) = lazy.layer().map(|layer| (layer, self.index)).or_else(|| tree.in_layer(self.index))?;
        Some(SharedFile { layer: layer.clone(), index })
    }

    pub(crate) fn attributes(&self, effort: Effort) -> Result<Attributes> {
        let settled = |metadata| Attributes { metadata, settled: true };
        let provisional = |metadata| Attributes { metadata, settled: false };
        let lazy = match &self.volume.content {
            VolumeContent::Live(directory) => {
                // Its time moves with every change, which tells the kernel to drop its copy of the listing.
                let changed = directory.item_table().changed_at();
                let whole_seconds = Metadata::directory(changed.as_secs() as i64);
                return Ok(provisional(Metadata { mtime_nanos: changed.subsec_nanos(), ..whole_seconds }));
            }
            VolumeContent::Tree(_) if self.index != ROOT => return Ok(settled(self.tree()?.metadata(self.index))),
            VolumeContent::Tree(lazy) => lazy,
        };
        Ok(match (&lazy.root, lazy.loaded(), effort) {
            (Root::Known(metadata) | Root::Overridden(metadata), ..) => settled(*metadata),
            (Root::Broken(metadata), ..) => provisional(*metadata),
            (Root::Unknown(_), _, Effort::Listing) => provisional(Metadata::file(0, 0, 0)),
            (Root::Unknown(error), ..) => return Err(error.clone().within(self.shown_path())),
            (Root::InTree(_), Some(tree), _) => settled(tree.metadata(ROOT)),
            (Root::InTree(_), None, Effort::Listing) => provisional(Metadata::directory(0)),
            (Root::InTree(Some(preview)), None, Effort::Moderate) => match preview() {
                Some(tree) => provisional(Metadata { links: 1, ..tree.metadata(ROOT) }),
                None => provisional(Metadata::directory(0)),
            },
            (Root::InTree(_), None, _) => match self.tree() {
                Ok(tree) => settled(tree.metadata(ROOT)),
                // A listing with sizes goes on. Entering the directory gives the error.
                Err(error) => {
                    warn_once(error);
                    provisional(Metadata { permissions: 0o700, ..Metadata::directory(0) })
                }
            },
        })
    }

    /// Returns its attributes.
    pub fn metadata(&self) -> Result<Metadata> {
        self.attributes(Effort::Exact).map(|attributes| attributes.metadata)
    }

    /// Returns the entry `name` of this directory, if there is one.
    pub fn lookup(&self, name: impl AsRef<OsStr>) -> Result<Option<Self>> {
        let name = name.as_ref().as_bytes();
        if let VolumeContent::Live(directory) = &self.volume.content {
            return directory.lookup(name);
        }
        if let Some(file) = self.shortcut(name) {
            return Ok(Some(file));
        }
        let tree = self.tree()?;
        Ok(tree.lookup(self.index, name).map(|index| self.child(&tree, index)))
    }

    /// Passes each entry after `cookie` to `visit`, with its own cookie, until that returns false.
    /// Cookie 0 is the start.
    pub(crate) fn list_after(
        &self,
        cookie: u64,
        mut visit: impl FnMut(&[u8], u64, Self) -> Result<bool>,
    ) -> Result<()> {
        if let VolumeContent::Live(directory) = &self.volume.content {
            let listing = directory.listing()?;
            for (cookie, name) in &listing[listing.partition_point(|(other, _)| *other <= cookie)..] {
                if let Some(node) = directory.lookup(name)?
                    && !visit(name, *cookie, node)?
                {
                    break;
                }
            }
            return Ok(());
        }
        let tree = self.tree()?;
        for (position, (name, index)) in (cookie..u64::MAX).zip(tree.children(self.index, cookie as usize)) {
            if !visit(name, position + 1, self.shortcut(name).unwrap_or_else(|| self.child(&tree, index)))? {
                break;
            }
        }
        Ok(())
    }

    /// Returns the entries of this directory, sorted by name.
    pub fn entries(&self) -> Result<Vec<(OsString, Self)>> {
        let mut entries = Vec::new();
        self.list_after(0, |name, _, node| {
            entries.push((OsStr::from_bytes(name).to_owned(), node));
            Ok(true)
        })?;
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(entries)
    }

    /// Returns the index of the directory that holds this one, within the same volume.
    pub(crate) fn parent_index(&self) -> Option<u32> {
        if self.index == ROOT {
            return None;
        }
        self.tree().ok()?.parent(self.index)
    }

    fn with_file<T>(&self, action: impl FnOnce(&Content, Range<u64>) -> Result<T>) -> Result<T> {
        let tree = self.tree()?;
        let outcome = match tree.file(self.index) {
            Some((source, range)) => action(source, range),
            None if tree.metadata(self.index).is_directory() => Err(error!(Refused, "it is a directory")),
            None => Err(error!(Refused, "it is not a regular file")),
        };
        if outcome.is_err()
            && let Some(file) = self.shared_file()
        {
            file.layer.note_failure();
        }
        outcome.with_context(|| self.shown_path())
    }

    /// Reads verified bytes from `offset` of this file. `buf` is filled unless the file ends first.
    pub fn read_at(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        self.with_file(|source, range| {
            let length = (range.end - range.start).saturating_sub(offset).min(buf.len() as u64) as usize;
            if length > 0 {
                source.read_exact_at(&mut buf[..length], range.start + offset)?;
            }
            Ok(length)
        })
    }

    /// Writes all of this file to `out`.
    pub fn write_to(&self, out: &mut dyn Write) -> Result<()> {
        self.with_file(|source, range| source.slice(range)?.write_to(out))
    }

    pub(crate) fn content(&self) -> Result<Content> {
        self.with_file(|source, range| source.slice(range))
    }

    /// Returns a file with the same bytes, which the kernel may read in our place.
    pub(crate) fn backing_file(&self) -> Option<File> {
        self.with_file(|source, range| Ok(source.backing_file(range))).ok()?
    }

    /// Returns the first range of this file that is not a hole and ends after `offset`.
    pub(crate) fn data_after(&self, offset: u64) -> Result<Option<Range<u64>>> {
        let tree = self.tree()?;
        let whole = 0..tree.metadata(self.index).size;
        let ranges = tree.data_ranges(self.index).unwrap_or(std::slice::from_ref(&whole));
        Ok(ranges.get(ranges.partition_point(|range| range.end <= offset)).cloned())
    }

    /// Returns where this symlink points.
    pub fn read_link(&self) -> Result<PathBuf> {
        let target = self.tree()?.link_target(self.index).map(|target| OsStr::from_bytes(target).into());
        target.ok_or_else(|| error!(Refused, "{}: it is not a symlink", self.shown_path()))
    }

    /// Returns its extended attributes, as names and values.
    pub fn xattrs(&self) -> Result<Vec<(OsString, Vec<u8>)>> {
        self.xattrs_with(Effort::Exact)
    }

    /// `ls -l` asks for these, and must neither index a large layer nor fail on a damaged one.
    pub(crate) fn xattrs_with(&self, effort: Effort) -> Result<Vec<(OsString, Vec<u8>)>> {
        let VolumeContent::Tree(lazy) = &self.volume.content else { return Ok(Vec::new()) };
        let tree = match &lazy.root {
            Root::InTree(_) | Root::Overridden(_) if self.index != ROOT => Some(self.tree()?),
            Root::InTree(Some(preview)) if effort != Effort::Exact => lazy.loaded().or_else(preview),
            Root::InTree(_) => self.tree().ok(),
            _ => None,
        };
        let Some(tree) = tree else { return Ok(Vec::new()) };
        let xattrs = &tree.class(self.index).xattrs;
        Ok(xattrs.iter().map(|(name, value)| (OsStr::from_bytes(name).into(), value.clone())).collect())
    }
}
