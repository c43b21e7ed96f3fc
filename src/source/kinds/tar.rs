//! Tars: their entries, whether they are split into a store or lie loose.

use crate::content::{Content, Cursor};
use crate::error::Result;
use crate::formats::splitstream::Sizes;
use crate::formats::tar::{self, Entry};
use crate::source::Opened;
use crate::text::escape::escaped_path;

pub(crate) fn first_entry(opened: &Opened) -> Result<Option<Entry>> {
    match opened {
        Opened::Stream(_, stream) => stream.first_entry(),
        Opened::Loose { content, .. } => tar::Scanner::new(&mut Cursor::new(content)).next_entry(),
    }
}

/// Passes each entry to `visit`, and returns the tar.
pub(crate) fn scan(opened: &Opened, sizes: Sizes, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<Content> {
    match opened {
        Opened::Stream(_, stream) => stream.scan_tar(sizes, visit),
        Opened::Loose { content, path, .. } => {
            if let Some(cut) = tar::for_each_entry(&mut Cursor::new(content), visit)? {
                cut.warn(escaped_path(path));
            }
            Ok(content.clone())
        }
    }
}
