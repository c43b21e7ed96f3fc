//! Stores a file whole, as one object.

use super::{Request, StoredItem, Storer};
use crate::error::{Result, ensure};
use crate::formats::splitstream::ContentType;
use crate::formats::{Kind, is_program, wasm};
use crate::ingest::input::Input;
use crate::store::StreamFormat;

pub(super) struct Files;

impl Storer for Files {
    fn store(&mut self, input: Input, request: &Request) -> Result<StoredItem> {
        let ambiguous = request.streams.format == StreamFormat::Draft && wasm::is_split(&input.head);
        ensure!(!ambiguous, Refused, "a repository of draft streams cannot tell raw split Wasm from Wasm to splice");
        let content_type = if is_program(&input.head) { ContentType::PROGRAM } else { ContentType::FILE };
        Ok(StoredItem::new(request.streams.store_plain(input.reader, content_type)?, Kind::File))
    }
}
