//! Stores a file whole, as one object.

use super::{StoreRequest, StoredItem};
use crate::error::{Result, ensure};
use crate::formats::splitstream::ContentType;
use crate::formats::{Kind, is_program, wasm};
use crate::ingest::input::Input;
use crate::store::StreamFormat;

pub(super) fn store(input: Input, request: &StoreRequest) -> Result<StoredItem> {
    let ambiguous = request.streams.format == StreamFormat::Draft && wasm::is_split(&input.head);
    ensure!(!ambiguous, Refused, "a repository of draft streams cannot tell raw split Wasm from Wasm to splice");
    let content_type = match &input.head {
        // Otherwise it would pass for a masp that an earlier mpkgfs could not read.
        #[cfg(feature = "miden")]
        head if crate::formats::package::is_masp(head) => ContentType::RAW,
        head if is_program(head) => ContentType::PROGRAM,
        _ => ContentType::FILE,
    };
    Ok(StoredItem { stream: request.streams.store_plain(input.reader, content_type)?, kind: Kind::File })
}
