//! How an item of each kind is read: one file for a kind, and [`of`] to reach it.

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

pub(super) trait Reader {
    /// Adds what only this kind knows to a summary that has the kind, the stored size and the time.
    fn complete(&self, _summary: &mut Summary, _opened: &Opened, _name: &[u8]) -> Result<()> {
        Ok(())
    }

    /// The bytes that were imported.
    fn original(&self, opened: &Opened, _summary: &Summary) -> Result<Content> {
        opened.content()
    }
}

pub(super) fn of(kind: Kind) -> &'static dyn Reader {
    match kind {
        Kind::Tar => &tar::Tars,
        Kind::Wasm => &wasm::Binaries,
        Kind::Image => &image::Images,
        #[cfg(feature = "miden")]
        Kind::Package => &package::Packages,
        _ => &file::Files,
    }
}
