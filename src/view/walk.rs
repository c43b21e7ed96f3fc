//! Follows a path from the top of a source, through symlinks.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use super::metadata::FileType;
use super::node::{Effort, Node};
use super::source::Source;
use crate::error::{Result, ensure, error};
use crate::limits;
use crate::text::escape::escaped_path;

impl Source {
    /// Returns the node at `path`. Symlinks are followed, except for one at the very end.
    pub fn lookup(&self, path: impl AsRef<Path>) -> Result<Node> {
        self.walk(path.as_ref(), false)
    }

    /// Returns the node at `path` as [`Self::lookup`] does, and follows a symlink at the end too.
    pub fn resolve(&self, path: impl AsRef<Path>) -> Result<Node> {
        self.walk(path.as_ref(), true)
    }

    /// A symlink in a layer or a root filesystem stays within it, as in a container.
    fn walk(&self, path: &Path, follow_last: bool) -> Result<Node> {
        let names = |path: &Path| -> Vec<OsString> {
            path.iter().filter(|name| *name != "/" && *name != ".").map(Into::into).collect()
        };
        let mut pending: VecDeque<_> = names(path).into_iter().map(|name| (name, 0)).collect();
        let (mut trail, mut hops) = (vec![self.root()], 0);
        let shown = escaped_path(path);
        while let Some((name, floor)) = pending.pop_front() {
            let directory = trail.last().expect("the top is never removed");
            ensure!(
                directory.attributes(Effort::Listing)?.metadata.is_directory(),
                NotFound,
                "{shown}: a part of it is not a directory"
            );
            if name == ".." {
                trail.truncate((trail.len() - 1).max(floor + 1));
                continue;
            }
            let node =
                directory.lookup(&name)?.ok_or_else(|| error!(NotFound, "{shown}: no such file or directory"))?;
            if node.attributes(Effort::Listing)?.metadata.file_type != FileType::Symlink
                || (pending.is_empty() && !follow_last)
            {
                trail.push(node);
                continue;
            }
            hops += 1;
            ensure!(hops <= limits::SYMLINK_HOPS, Damaged, "{shown}: its symlinks form a loop");
            let in_tar = |above: &Node| Arc::ptr_eq(&above.volume, &node.volume) && above.volume.is_tar();
            let (floor, target) = (trail.iter().position(in_tar).unwrap_or(0), node.read_link()?);
            if target.is_absolute() {
                trail.truncate(floor + 1);
            }
            names(&target).into_iter().rev().for_each(|name| pending.push_front((name, floor)));
        }
        Ok(trail.pop().expect("the top is never removed"))
    }
}
