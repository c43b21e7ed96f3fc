//! What an import is asked to do.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::error::{Result, error};
use crate::formats::oci::Platform;

/// How to [`import`](crate::import).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ImportOptions {
    /// The name for a single input, in place of its file name or the names in an image.
    pub name: Option<OsString>,
    /// Which image to take from an index of several. The default is this machine's.
    pub platform: Option<Platform>,
    /// Lets a package replace a different one with the same name and version.
    pub force: bool,
    /// Stores inputs as they are, without looking at their structure.
    pub raw: bool,
    /// The folder with `blobs/sha256/` for split Wasm. The default is the input's folder.
    pub fragments: Option<PathBuf>,
}

impl ImportOptions {
    pub(super) fn image_name(&self) -> Result<Option<&str>> {
        let not_text = || error!(Refused, "an image's name must be UTF-8");
        self.name.as_ref().map(|name| name.to_str().ok_or_else(not_text)).transpose()
    }
}
