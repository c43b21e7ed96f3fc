//! Lays out types and attributes with Miden's printer, so that they read as
//! Miden's own tools show them.

use miden_core::prettier::{Document, PrettyPrint};

use crate::error::{Result, error};
use crate::formats::package::mast::WireReader;
use crate::limits::package::EXPORT_TYPE_BYTES;

struct Printable(Document);

impl PrettyPrint for Printable {
    fn render(&self) -> Document {
        self.0.clone()
    }
}

pub(super) fn on_lines(document: Document) -> String {
    Printable(document).to_pretty_string()
}

pub(super) fn on_one_line(document: Document) -> String {
    on_lines(document).split_whitespace().collect::<Vec<_>>().join(" ")
}

pub(super) fn joined(items: &[Document], separator: Document) -> Document {
    items.iter().cloned().reduce(|all, item| all + separator.clone() + item).unwrap_or_default()
}

/// Lets `read` see only as many bytes as a type may have: a document is as deep as its lists are long.
pub(super) fn bounded<T>(reader: &mut WireReader, read: impl FnOnce(&mut WireReader) -> Result<T>) -> Result<T> {
    let rest = reader.rest();
    let mut window = WireReader::new(&rest[..rest.len().min(EXPORT_TYPE_BYTES)]);
    match read(&mut window) {
        Ok(item) => {
            reader.take(window.position())?;
            Ok(item)
        }
        Err(_) if window.ran_out() && rest.len() > EXPORT_TYPE_BYTES => {
            Err(error!(TooLarge, "a type is damaged, or over the limit of {EXPORT_TYPE_BYTES} bytes"))
        }
        Err(error) => Err(error),
    }
}
