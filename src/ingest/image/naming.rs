//! The names that the images of a layout or an archive are stored under.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::error::{Result, ensure, error};
use crate::formats::compression::decompressed_name;
use crate::formats::tar::path_within_root;

pub(super) struct ImageNaming<'n> {
    /// The name that the user asked for, in place of any other.
    pub(super) name: Option<&'n str>,
    /// The input's path, unless it is standard input.
    pub(super) path: Option<&'n Path>,
}

impl ImageNaming<'_> {
    pub(super) fn check_count(&self, images: usize) -> Result<()> {
        let fits = self.name.is_none() || images <= 1;
        ensure!(fits, Refused, "it holds several images, so one --name cannot serve; leave it out");
        Ok(())
    }

    /// `given` is a whole name, or only a tag.
    pub(super) fn completed(&self, given: &str) -> Result<String> {
        if given.contains([':', '/']) { Ok(given.to_owned()) } else { Ok(format!("{}:{given}", self.stem()?)) }
    }

    /// Returns `NAME:latest` for the first image without a name, and `NAME:1` and so on for the others.
    pub(super) fn numbered(&self, position: usize) -> Result<String> {
        if position == 0 { self.stem() } else { Ok(format!("{}:{position}", self.stem()?)) }
    }

    fn stem(&self) -> Result<String> {
        let absolute = self.path.and_then(|path| std::path::absolute(path).ok()).map(|path| path_within_root(&path));
        let name = absolute.as_deref().and_then(Path::file_name);
        let name = name.ok_or_else(|| error!(Refused, "the image has no name; give it one with --name"))?;
        let name = String::from_utf8_lossy(&decompressed_name(name.as_bytes())).replace([':', '@'], "-");
        Ok(name.strip_suffix(".tar").unwrap_or(&name).to_owned())
    }
}
