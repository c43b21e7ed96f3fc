//! Copies a node and all below it to disk.
//!
//! The copy is made beside its destination and renamed, so it appears whole or not at all.
//! Every directory in it is new and every name is one component, so nothing is written
//! through a symlink.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use indicatif::ProgressBar;
use rustix::fs::{AtFlags, CWD, Mode, Timespec, Timestamps, XattrFlags};

use super::metadata::{FileType, Metadata};
use super::node::Node;
use super::source::Source;
use super::unpack::is_opaque_mark;
use crate::error::{Context, Error, Result, ensure};
use crate::report::progress;
use crate::report::warn_once;
use crate::sys::interrupt::{self, Unfinished};
use crate::text::escape::{escaped, escaped_path};

/// One name of the copy.
struct ExtractStep {
    node: Node,
    /// The path from the top of the copy.
    path: PathBuf,
    /// The earlier name of the same file.
    link_to: Option<PathBuf>,
}

/// The names to make, parents first, and the size of their data.
#[derive(Default)]
struct ExtractPlan {
    steps: Vec<ExtractStep>,
    bytes: u64,
}

/// Joins two paths. Unlike `join`, it adds no `/` for an empty path.
fn under(top: &Path, path: &Path) -> PathBuf {
    top.iter().chain(path).collect()
}

/// Whether `node` is a link of our own making, such as an image's to a layer, to something outside the copy.
fn would_dangle(node: &Node, metadata: &Metadata, path: &Path) -> Result<bool> {
    if metadata.file_type != FileType::Symlink || node.volume.is_tar() {
        return Ok(false);
    }
    let climbs = node.read_link()?.components().take_while(|part| *part == Component::ParentDir).count();
    Ok(climbs >= path.iter().count().max(1))
}

impl ExtractPlan {
    /// Adds `top`, which is at `start` in a copy of the source's `origin`.
    fn add_tree(&mut self, source: &Source, origin: &Path, top: Node, start: PathBuf) -> Result<()> {
        let (mut pending, mut linked) = (vec![(top, start)], HashMap::new());
        while let Some((node, path)) = pending.pop() {
            let metadata = node.metadata()?;
            if would_dangle(&node, &metadata, &path)? {
                self.add_tree(source, origin, source.resolve(under(origin, &path))?, path)?;
                continue;
            }
            let mut link_to = None;
            if metadata.is_directory() {
                pending.extend(node.entries()?.into_iter().rev().map(|(name, child)| (child, path.join(name))));
            } else if metadata.links > 1 {
                let first = linked.entry((*node.volume.identity(), node.index)).or_insert_with(|| path.clone());
                link_to = Some(first.clone()).filter(|first| *first != path);
            }
            if metadata.file_type == FileType::File && link_to.is_none() {
                self.bytes = self.bytes.saturating_add(metadata.allocated);
            }
            self.steps.push(ExtractStep { node, path, link_to });
        }
        Ok(())
    }
}

struct Extraction<'d> {
    /// The temporary path at which the copy is made.
    copy: PathBuf,
    destination: &'d Path,
    as_root: bool,
    bar: ProgressBar,
}

/// `destination` becomes the source's `path`. It must not exist, or be an empty directory for a directory.
pub(crate) fn extract(source: &Source, path: &Path, destination: &Path) -> Result<()> {
    // `images/x/layers/0` means the layer, and a link to a file means the link.
    let top = match source.resolve(path) {
        Ok(node) if node.metadata()?.is_directory() => node,
        _ => source.lookup(path)?,
    };
    let existing = fs::symlink_metadata(destination).ok();
    let fills_empty = top.metadata()?.is_directory()
        && existing.as_ref().is_some_and(fs::Metadata::is_dir)
        && fs::read_dir(destination).at_path(destination)?.next().is_none();
    let shown = escaped_path(destination);
    ensure!(existing.is_none() || fills_empty, Refused, "{shown}: it exists already; name a new path");
    let mut plan = ExtractPlan::default();
    plan.add_tree(source, path, top, PathBuf::new())?;

    // An existing directory may be a mount point or someone's working directory, so it stays.
    let beside = if fills_empty { destination } else { destination.parent().unwrap_or(Path::new(".")) };
    let beside = Path::new(".").join(beside);
    fs::create_dir_all(&beside).at_path(destination)?;
    let staging =
        tempfile::Builder::new().prefix(".extracting-").permissions(Permissions::from_mode(0o700)).tempdir_in(&beside);
    // The message of `tempfile` would name the temporary path.
    let staging = staging.map_err(|error| std::io::Error::from(error.kind())).at_path(destination)?;
    let _unfinished = Unfinished::at(staging.path());
    let extraction = Extraction {
        copy: staging.path().join("copy"),
        destination,
        as_root: rustix::process::geteuid().is_root(),
        bar: progress::bar(escaped_path(destination), Some(plan.bytes)),
    };
    for step in &plan.steps {
        extraction.make(step)?;
    }
    interrupt::uninterrupted(|| {
        extraction.move_into_place(fills_empty).at_path(destination)?;
        drop(staging);
        // Directories get their attributes last and from the bottom up, since a mode may forbid the earlier steps.
        for ExtractStep { node, path, .. } in plan.steps.iter().rev() {
            if node.metadata()?.is_directory() {
                let path = under(destination, path);
                extraction.restore_attributes(node, &path).at_path(&path)?;
            }
        }
        Ok(())
    })
}

impl Extraction<'_> {
    fn move_into_place(&self, fills_empty: bool) -> std::io::Result<()> {
        if !fills_empty {
            return fs::rename(&self.copy, self.destination);
        }
        for entry in fs::read_dir(&self.copy)? {
            let name = entry?.file_name();
            fs::rename(self.copy.join(&name), self.destination.join(&name))?;
        }
        Ok(())
    }

    /// A failure to write names the path that the user asked for, and a failure to read the source's.
    fn make(&self, ExtractStep { node, path, link_to }: &ExtractStep) -> Result<()> {
        let (target, shown) = (under(&self.copy, path), under(self.destination, path));
        tracing::debug!("extracting {}", escaped_path(&shown));
        let metadata = node.metadata()?;
        if let Some(first) = link_to {
            return match fs::hard_link(under(&self.copy, first), &target) {
                // The first name is a device that was left out.
                Err(error) if error.kind() == std::io::ErrorKind::NotFound && metadata.file_type != FileType::File => {
                    Ok(())
                }
                linked => linked.at_path(&shown),
            };
        }
        match metadata.file_type {
            FileType::Directory => return fs::DirBuilder::new().mode(0o700).create(&target).at_path(&shown),
            FileType::File => self.copy_data(node, metadata.size, &target, &shown)?,
            FileType::Symlink => std::os::unix::fs::symlink(node.read_link()?, &target).at_path(&shown)?,
            special => {
                let kind = match special {
                    FileType::CharDevice => rustix::fs::FileType::CharacterDevice,
                    FileType::BlockDevice => rustix::fs::FileType::BlockDevice,
                    _ => rustix::fs::FileType::Fifo,
                };
                let device = rustix::fs::makedev(metadata.device.0, metadata.device.1);
                match rustix::fs::mknodat(CWD, &target, kind, Mode::empty(), device) {
                    Err(rustix::io::Errno::PERM) => {
                        tracing::warn!("{} is left out: only root can make devices", node.shown_path());
                        return Ok(());
                    }
                    made => made.at_path(&shown)?,
                }
            }
        }
        self.restore_attributes(node, &target).at_path(&shown)
    }

    fn copy_data(&self, node: &Node, size: u64, target: &Path, shown: &Path) -> Result<()> {
        let (content, file) = (node.content()?, File::create_new(target).at_path(shown)?);
        let (mut offset, mut write_failed) = (0, false);
        while let Some(data) = node.data_after(offset)? {
            offset = data.start;
            let copied = content.slice(data)?.for_each_piece(|piece| {
                let written = file.write_all_at(piece, offset);
                write_failed = written.is_err();
                offset += piece.len() as u64;
                self.bar.inc(piece.len() as u64);
                written.map_err(Error::from)
            });
            copied.with_context(|| if write_failed { escaped_path(shown).to_string() } else { node.shown_path() })?;
        }
        file.set_len(size).at_path(shown)
    }

    /// The owner comes first, because changing it clears setuid bits and capabilities.
    fn restore_attributes(&self, node: &Node, path: &Path) -> Result<()> {
        let metadata = node.metadata()?;
        let owned = self.as_root && std::os::unix::fs::lchown(path, Some(metadata.uid), Some(metadata.gid)).is_ok();
        let set = |(name, value): &(OsString, Vec<u8>)| rustix::fs::lsetxattr(path, name, value, XattrFlags::empty());
        let (marks, mut xattrs): (Vec<_>, Vec<_>) =
            node.xattrs()?.into_iter().partition(|(name, _)| is_opaque_mark(name.as_encoded_bytes()));
        // Only one mark is set, root's if possible: overlayfs would copy a spare one up, where it hides this layer.
        if !marks.iter().any(|mark| set(mark).is_ok()) {
            xattrs.extend(marks);
        }
        for xattr in &xattrs {
            if let Err(errno) = set(xattr) {
                warn_once(format_args!("cannot set the attribute {}: {errno}", escaped(xattr.0.as_encoded_bytes())));
            }
        }
        if metadata.file_type != FileType::Symlink {
            // A setuid bit must not come to mean whoever extracted the file.
            let mask = if owned || metadata.is_directory() { 0o7777 } else { 0o1777 };
            fs::set_permissions(path, Permissions::from_mode(u32::from(metadata.permissions) & mask))?;
        }
        let time = Timespec { tv_sec: metadata.mtime, tv_nsec: metadata.mtime_nanos.into() };
        let times = Timestamps { last_access: time, last_modification: time };
        Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }
}
