//! Tars: their entries, whether they are split into a store or lie loose.

use crate::content::{Content, Cursor};
use crate::error::Result;
use crate::formats::splitstream::Sizes;
use crate::formats::tar::{self, TarEntry};
use crate::source::Opened;
use crate::text::escape::escaped_path;

pub(crate) fn first_entry(opened: &Opened) -> Result<Option<TarEntry>> {
    match opened {
        Opened::Stream(_, stream) => stream.first_entry(),
        Opened::Loose { content, .. } => tar::Scanner::new(&mut Cursor::new(content)).next_entry(),
    }
}

/// Passes each entry to `visit`, and returns the tar.
pub(crate) fn scan(opened: &Opened, sizes: Sizes, visit: &mut dyn FnMut(TarEntry) -> Result<()>) -> Result<Content> {
    match opened {
        Opened::Stream(_, stream) => stream.scan_tar(sizes, visit),
        Opened::Loose { content, path, .. } => {
            if let Some(truncation) = tar::for_each_entry(&mut Cursor::new(content), visit)? {
                truncation.warn(escaped_path(path));
            }
            Ok(content.clone())
        }
    }
}
