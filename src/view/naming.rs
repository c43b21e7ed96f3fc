//! Finds the item that a user means.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::section::Section;
use crate::error::{Result, error};
use crate::escape::escaped_path;
use crate::source::{Item, Source};

impl Source {
    /// The item that `path` names exactly, and the section that it names it in.
    pub(crate) fn item(&self, path: &Path) -> Result<(Section, Arc<Item>)> {
        let parts: Vec<_> = path.iter().filter(|name| *name != "/" && *name != ".").map(OsStr::as_bytes).collect();
        let snapshot = self.catalog.snapshot()?;
        let found = parts.split_first().and_then(|(first, rest)| {
            let section = Section::named(first)?;
            Some((section, section.find(&snapshot, &rest.join(&b'/'))?))
        });
        found.ok_or_else(|| {
            error!(NotFound, "{}: no such item; give a path such as files/NAME or images/NAME@TAG", escaped_path(path))
        })
    }
}
