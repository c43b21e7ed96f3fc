//! Says at import what a mount will leave out, and where a container will see something other than `rootfs/`.
//!
//! An audit unpacks by the same rules as a mount, but keeps only the names of files: about 30 bytes
//! an entry plus its name. It warns, and never fails an import.

use std::collections::HashSet;
use std::path::Path;

use super::paths::components;
use super::warnings::EntryWarnings;
use super::whiteouts::is_opaque_mark;
use super::{UnpackStyle, Unpacker};
use crate::error::Result;
use crate::formats::splitstream::{Sizes, Stream};
use crate::formats::tar::{EntryKind, TarEntry};
use crate::source::{Item, ItemTable, SourceOptions};
use crate::text::escape::escaped;
use crate::view::metadata::FileType;
use crate::view::section::{Section, path_of};
use crate::view::tree::{Class, ROOT, Tree};

/// Warns of each entry that `layers/NAME/` will leave out of a tar that is imported by itself.
pub(crate) struct TarAudit<'n> {
    name: &'n str,
    /// The unpacker becomes an error once the tar is past a limit.
    unpacker: Result<Unpacker<'n>>,
}

impl<'n> TarAudit<'n> {
    /// Each warning begins with `name`.
    pub(crate) fn new(name: &'n str) -> Self {
        Self { name, unpacker: Unpacker::for_audit(UnpackStyle::Archive, EntryWarnings::about(name.as_bytes())) }
    }

    pub(crate) fn add(&mut self, entry: TarEntry) {
        if let Ok(unpacker) = &mut self.unpacker
            && let Err(error) = unpacker.add(entry)
        {
            self.unpacker = Err(error);
        }
    }

    pub(crate) fn finish(self) {
        match self.unpacker {
            Ok(mut unpacker) => unpacker.warnings.conclude(),
            Err(error) => tracing::warn!("{}: it is stored, but cannot be shown under layers/: {error}", self.name),
        }
    }
}

/// Warns of what the layers of images leave out, and of what stacking them cannot show. It reads only
/// their headers. `paths` are what an import has just committed, as a mount names them.
pub(crate) fn audit_images<'p>(repository: &Path, paths: impl Iterator<Item = &'p str>) {
    let paths: HashSet<_> = paths.filter(|path| path.starts_with(Section::Images.name())).collect();
    if paths.is_empty() {
        return;
    }
    let snapshot =
        match ItemTable::open(repository, &SourceOptions::default()).and_then(|item_table| item_table.snapshot()) {
            Ok(snapshot) => snapshot,
            Err(error) => return tracing::warn!("the imported images cannot be read back: {error}"),
        };
    let mut seen = HashSet::new();
    for image in snapshot.images.values() {
        let path = path_of(image);
        if paths.contains(path.as_str())
            && seen.insert(image.version())
            && let Err(error) = audit_image(&path, image)
        {
            tracing::warn!("{path}: it is stored, but its layers cannot be shown: {error}");
        }
    }
}

fn audit_image(path: &str, image: &Item) -> Result<()> {
    let Some((objects, _)) = image.stored().transpose()? else { return Ok(()) };
    let (mut streams, mut dependent) = (Vec::new(), Vec::new());
    for (position, layer) in image.summary()?.layers.iter().enumerate() {
        let stream = Stream::open(objects, &layer.stream)?;
        let subject = format!("{path}, layer {position}");
        dependent.extend(Sizes::try_both(|sizes| audit_alone(&subject, position, &stream, sizes))?);
        streams.push(stream);
    }
    Sizes::try_both(|sizes| audit_stacked(&streams, &dependent, sizes))
}

/// A layer whose meaning depends on what is below it. Those that build tools make seldom are.
struct DependentLayer {
    subject: String,
    position: usize,
    tree: Tree,
    /// The directories that follow a whiteout of their own name.
    replaced: Vec<Vec<u8>>,
}

fn audit_alone(subject: &str, position: usize, stream: &Stream, sizes: Sizes) -> Result<Option<DependentLayer>> {
    let mut unpacker = Unpacker::for_audit(UnpackStyle::Layer, EntryWarnings::about(subject.as_bytes()))?;
    stream.scan_tar(sizes, |entry| {
        if matches!(entry.kind, EntryKind::CharDevice(0, 0)) {
            unpacker.warnings.add(&entry.path, format_args!("is a device 0:0, which overlayfs takes for a whiteout"));
        }
        if let Some(mark) = entry.xattrs.keys().find(|name| is_opaque_mark(name)) {
            let finding = format_args!("loses its attribute {}, so it does not hide lower layers", escaped(mark));
            unpacker.warnings.add(&entry.path, finding);
        }
        unpacker.add(entry)
    })?;
    if position > 0 && unpacker.whiteouts.opaque.contains(&ROOT) {
        let finding = format_args!("hides nothing in a container: overlayfs ignores it at the top of a layer");
        unpacker.warnings.add(b".wh..wh..opq", finding);
    }
    let replaced = std::mem::take(&mut unpacker.whiteouts.replaced);
    if position == 0 || (unpacker.unnamed.is_empty() && replaced.is_empty()) {
        unpacker.warnings.conclude();
        return Ok(None);
    }
    Ok(Some(DependentLayer { subject: subject.to_owned(), position, tree: unpacker.finish()?, replaced }))
}

/// Merges the layers, and holds each of `dependent` against what has been merged up to there.
fn audit_stacked(streams: &[Stream], dependent: &[DependentLayer], sizes: Sizes) -> Result<()> {
    let mut merged = Unpacker::for_audit(UnpackStyle::Merged, EntryWarnings::none())?;
    let merge = |merged: &mut Unpacker, stream: &Stream| {
        merged.begin_layer();
        stream.scan_tar(sizes, |entry| merged.add(entry)).map(drop)
    };
    let mut next = 0;
    for layer in dependent {
        for stream in &streams[next..layer.position] {
            merge(&mut merged, stream)?;
        }
        let mut warnings = EntryWarnings::about(layer.subject.as_bytes());
        for path in &layer.replaced {
            if merged.has_entries_at(path) {
                let finding =
                    format_args!("keeps the lower layers' entries in a container: it replaces its own whiteout");
                warnings.add(path, finding);
            }
        }
        merge(&mut merged, &streams[layer.position])?;
        compare_directories(&layer.tree, &mut merged, &mut warnings);
        warnings.conclude();
        next = layer.position + 1;
    }
    Ok(())
}

/// In a stack, a directory is as its highest layer has it, even if that layer only implies it.
fn compare_directories(layer: &Tree, merged: &mut Unpacker, warnings: &mut EntryWarnings) {
    let access = |class: &Class| format!("mode {:04o} and owner {}:{}", class.permissions, class.uid, class.gid);
    let mut pending = vec![(Vec::new(), ROOT, ROOT)];
    while let Some((folder, directory, counterpart)) = pending.pop() {
        for (name, node) in layer.children(directory, 0) {
            let stacked = layer.class(node);
            if stacked.file_type != FileType::Directory {
                continue;
            }
            let Some(other) = merged.child(counterpart, name) else { continue };
            let path = [&folder[..], name].concat();
            let meant = merged.builder.tree().class(other);
            if meant.file_type == FileType::Symlink {
                let finding = format_args!("is a directory in a container, and hides a lower layer's symlink");
                warnings.add(&path, finding);
            } else if meant.file_type == FileType::Directory {
                if (stacked.permissions, stacked.uid, stacked.gid) != (meant.permissions, meant.uid, meant.gid) {
                    let (stacked, meant) = (access(stacked), access(meant));
                    let finding =
                        format_args!("has {stacked} under overlayfs, not {meant}: the layer has no entry for it");
                    warnings.add(&path, finding);
                }
                pending.push(([&path[..], b"/"].concat(), node, other));
            }
        }
    }
}

impl<'n> Unpacker<'n> {
    fn for_audit(style: UnpackStyle, warnings: EntryWarnings<'n>) -> Result<Self> {
        let mut unpacker = Self { warnings, ..Self::new(style, b"")? };
        unpacker.begin_layer();
        let class = Class::plain(FileType::File, 0, (0, 0));
        unpacker.any_file = Some(unpacker.builder.file(class, (0, 0), unpacker.source, 0, 0)?);
        Ok(unpacker)
    }

    fn child(&mut self, directory: u32, name: &[u8]) -> Option<u32> {
        let at = self.builder.find(directory, name)?;
        self.builder.slot(at).node()
    }

    /// Whether `path` is a directory with entries. No symlink is followed.
    fn has_entries_at(&mut self, path: &[u8]) -> bool {
        let Some(node) = components(path).try_fold(ROOT, |directory, name| self.child(directory, name)) else {
            return false;
        };
        self.file_type(node) == FileType::Directory && self.builder.filled_slots(node).next().is_some()
    }
}
