//! Opens any source. This is in `ingest` because some sources have to be imported first.

use std::ffi::OsStr;

use crate::error::Result;
use crate::source::{Source, SourceOptions};

impl Source {
    /// Opens a path, which is told apart by its content, or an `s3://`, `http://` or `https://` URL.
    pub fn open(location: impl AsRef<OsStr>, options: &SourceOptions) -> Result<Self> {
        Self::open_in_place(location, options)
    }
}
