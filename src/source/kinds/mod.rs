//! How an item of each kind is read. Each kind has a file.

mod file;
pub(crate) mod image;
#[cfg(feature = "miden")]
pub(crate) mod package;
pub(crate) mod tar;
pub(crate) mod wasm;

use super::{Opened, Summary};
use crate::content::Content;
use crate::error::Result;
use crate::formats::Kind;

/// Adds what only its kind knows to a summary that has the kind, the stored size and the time.
pub(super) fn complete(summary: &mut Summary, opened: &Opened, name: &[u8]) -> Result<()> {
    match summary.kind {
        Kind::Tar => Ok(()),
        Kind::Wasm => wasm::complete(summary, opened),
        Kind::Image => image::complete(summary, opened),
        #[cfg(feature = "miden")]
        Kind::Package => package::complete(summary, opened, name),
        _ => file::complete(summary, opened, name),
    }
}

/// Returns the bytes that were imported.
pub(super) fn original(opened: &Opened, summary: &Summary) -> Result<Content> {
    match (summary.kind, opened) {
        (Kind::Tar, Opened::Stream(_, stream)) => stream.tar_content(),
        (Kind::Wasm, _) => wasm::original(opened, summary),
        #[cfg(feature = "miden")]
        (Kind::Package, _) => package::original(opened),
        _ => opened.content(),
    }
}
