//! Copies a node and all below it to disk.
//!
//! The copy is made beside its destination and renamed, so it appears whole or not at all.
//! Every directory in it is new and every name is one component, so nothing is written
//! through a symlink.

use std::collections::HashMap;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, Timespec, Timestamps, XattrFlags};

use super::{FileType, Metadata, Node};
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, ensure};
use crate::escape::{escaped, escaped_path};
use crate::report::warn_once;

struct Extraction {
    /// The first copy of each file that has several names.
    linked: HashMap<(Sha256Digest, u32), PathBuf>,
    as_root: bool,
}

/// `destination` becomes `node`. It must not exist, or be an empty directory for a directory.
pub(crate) fn extract(node: &Node, destination: &Path) -> Result<()> {
    let is_directory = node.metadata()?.is_directory();
    let existing = fs::symlink_metadata(destination).ok();
    let fills_empty = is_directory
        && existing.as_ref().is_some_and(fs::Metadata::is_dir)
        && fs::read_dir(destination).at_path(destination)?.next().is_none();
    ensure!(
        existing.is_none() || fills_empty,
        Refused,
        "{}: it exists already; name a new path",
        escaped_path(destination)
    );

    // An existing directory may be a mount point or someone's working directory, so it stays.
    let beside = if fills_empty { destination } else { destination.parent().unwrap_or(Path::new(".")) };
    let beside = Path::new(".").join(beside);
    fs::create_dir_all(&beside).at_path(&beside)?;
    let staging =
        tempfile::Builder::new().prefix(".extracting-").permissions(Permissions::from_mode(0o700)).tempdir_in(&beside);
    let staging = staging.at_path(&beside)?;
    let copy = staging.path().join("copy");
    let mut extraction = Extraction { linked: HashMap::new(), as_root: rustix::process::geteuid().is_root() };
    let mut directories = extraction.copy_tree(node, &copy)?;
    if fills_empty {
        for entry in fs::read_dir(&copy).at_path(destination)? {
            let name = entry.at_path(destination)?.file_name();
            fs::rename(copy.join(&name), destination.join(&name)).at_path(destination)?;
        }
    } else {
        fs::rename(&copy, destination).at_path(destination)?;
    }
    drop(staging);
    // Last and from the bottom up, since a directory's mode may forbid what came before.
    while let Some((node, path)) = directories.pop() {
        let path = destination.join(path.strip_prefix(&copy).unwrap_or(&path));
        extraction.restore_attributes(&node, &node.metadata()?, &path).at_path(&path)?;
    }
    Ok(())
}

impl Extraction {
    /// Returns the directories, parents first.
    fn copy_tree(&mut self, top: &Node, path: &Path) -> Result<Vec<(Node, PathBuf)>> {
        let (mut pending, mut directories) = (vec![(top.clone(), path.to_owned())], Vec::new());
        while let Some((node, path)) = pending.pop() {
            let metadata = node.metadata()?;
            if metadata.is_directory() {
                fs::DirBuilder::new().mode(0o700).create(&path).with_context(|| node.shown_path())?;
                pending.extend(node.entries()?.into_iter().rev().map(|(name, child)| (child, path.join(name))));
                directories.push((node, path));
            } else {
                let content = (metadata.file_type == FileType::File).then(|| node.content()).transpose()?;
                self.copy_leaf(&node, &metadata, content, &path).with_context(|| node.shown_path())?;
            }
        }
        Ok(directories)
    }

    fn copy_leaf(
        &mut self,
        node: &Node,
        metadata: &Metadata,
        content: Option<crate::content::Content>,
        path: &Path,
    ) -> Result<()> {
        let key = (*node.volume.identity(), node.index);
        if let Some(first) = self.linked.get(&key) {
            return Ok(fs::hard_link(first, path)?);
        }
        if let Some(content) = content {
            let file = File::create_new(path)?;
            let mut offset = 0;
            while let Some(data) = node.data_after(offset)? {
                offset = data.start;
                content.slice(data)?.for_each_piece(|piece| {
                    file.write_all_at(piece, offset)?;
                    offset += piece.len() as u64;
                    Ok(())
                })?;
            }
            file.set_len(metadata.size)?;
        } else if metadata.file_type == FileType::Symlink {
            std::os::unix::fs::symlink(node.read_link()?, path)?;
        } else {
            let kind = match metadata.file_type {
                FileType::CharDevice => rustix::fs::FileType::CharacterDevice,
                FileType::BlockDevice => rustix::fs::FileType::BlockDevice,
                _ => rustix::fs::FileType::Fifo,
            };
            match rustix::fs::mknodat(
                CWD,
                path,
                kind,
                Mode::empty(),
                rustix::fs::makedev(metadata.device.0, metadata.device.1),
            ) {
                Err(rustix::io::Errno::PERM) => {
                    tracing::warn!("{} is left out: only root can make devices", node.shown_path());
                    return Ok(());
                }
                made => made?,
            }
        }
        if metadata.links > 1 {
            self.linked.insert(key, path.to_owned());
        }
        self.restore_attributes(node, metadata, path)
    }

    /// The owner comes first, because changing it clears setuid bits and capabilities.
    fn restore_attributes(&self, node: &Node, metadata: &Metadata, path: &Path) -> Result<()> {
        let owned = self.as_root && std::os::unix::fs::lchown(path, Some(metadata.uid), Some(metadata.gid)).is_ok();
        for (name, value) in node.xattrs()? {
            if let Err(errno) = rustix::fs::lsetxattr(path, &name, &value, XattrFlags::empty()) {
                warn_once(format_args!("cannot set the attribute {}: {errno}", escaped(name.as_encoded_bytes())));
            }
        }
        if metadata.file_type != FileType::Symlink {
            // A setuid bit must not come to mean whoever extracted the file.
            let mask = if owned || metadata.is_directory() { 0o7777 } else { 0o1777 };
            fs::set_permissions(path, Permissions::from_mode(u32::from(metadata.permissions) & mask))?;
        }
        let time = Timespec { tv_sec: metadata.mtime, tv_nsec: metadata.mtime_nanos.into() };
        Ok(rustix::fs::utimensat(
            CWD,
            path,
            &Timestamps { last_access: time, last_modification: time },
            AtFlags::SYMLINK_NOFOLLOW,
        )?)
    }
}
