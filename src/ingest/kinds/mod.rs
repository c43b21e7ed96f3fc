//! How an input of each kind is stored. Each kind has a file.
//! An image is several files, and has a module of its own.

mod file;
#[cfg(feature = "miden")]
mod package;
pub(super) mod tar;
mod wasm;

use super::input::Input;
use super::options::ImportOptions;
use super::streams::{StoredStream, Streams};
use crate::error::Result;
use crate::formats::Kind;

/// Where and how to store one input.
pub(super) struct StoreRequest<'r> {
    pub(super) streams: &'r Streams<'r>,
    pub(super) options: &'r ImportOptions,
    /// The name that the item is about to get.
    pub(super) name: &'r [u8],
    /// The input's name in messages.
    pub(super) shown: &'r str,
}

pub(super) struct StoredItem {
    pub(super) stream: StoredStream,
    /// The kind that the input turned out to be.
    pub(super) kind: Kind,
}

/// Stores the input's stream. Naming it is left to the caller.
pub(super) fn store(kind: Kind, input: Input, request: &StoreRequest) -> Result<StoredItem> {
    match kind {
        Kind::Tar => tar::store(input, request),
        Kind::Wasm => wasm::store(input, request),
        #[cfg(feature = "miden")]
        Kind::Package => package::store(input, request),
        _ => file::store(input, request),
    }
}
