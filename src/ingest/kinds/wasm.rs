//! Stores a Wasm binary as its split form, with each fragment as an object.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::{Request, StoredItem, Storer};
use crate::content::Content;
use crate::error::Result;
use crate::formats::splitstream::{ContentType, Link};
use crate::formats::{Kind, wasm};
use crate::ingest::input::Input;
use crate::ingest::streams::{Stored, Streams};
use crate::source::kinds::wasm::loose_fragments;
use crate::store::loose::Folder;
use crate::store::transaction::ObjectWriter;

pub(super) struct Binaries;

impl Storer for Binaries {
    fn store(&mut self, mut input: Input, request: &Request) -> Result<StoredItem> {
        let beside = input.path.and_then(Path::parent).unwrap_or(Path::new(""));
        let store = Folder::open(request.options.fragments.as_deref().unwrap_or(beside))?;
        let whole = loose_fragments(&store, Path::new(""), true).splice(&input.random_access(request.streams)?)?;
        Ok(StoredItem { stream: store_wasm(request.streams, &whole)?, kind: Kind::Wasm, size: whole.size() })
    }
}

/// The stream holds the split form, and links each fragment by its digest.
pub(in crate::ingest) fn store_wasm(streams: &Streams, whole: &Content) -> Result<Stored> {
    wasm::check_version(whole)?;
    // A section can hold the very bytes of a nested binary's canonical form, and so share its
    // digest. Then only the canonical form serves both.
    let mut kinds = HashMap::new();
    let mut shares_digest = false;
    wasm::split(whole, wasm::DEFAULT_INLINE_BELOW, &mut |digest, _, nested| {
        shares_digest |= *kinds.entry(digest).or_insert(nested) != nested;
        Ok(())
    })?;
    let (mut object, mut links) = (ObjectWriter::new(&streams.transaction), Vec::new());
    let inline_below = if shares_digest { 0 } else { wasm::DEFAULT_INLINE_BELOW };
    let mut seen = HashSet::new();
    let form = wasm::split(whole, inline_below, &mut |digest, fragment, nested| {
        if !seen.insert(digest) {
            return Ok(());
        }
        if nested && !shares_digest {
            let mut stream = streams.pending()?.writer;
            fragment.for_each_piece(|piece| stream.inline(piece))?;
            stream.finish(ContentType::WASM, &mut object)?;
        } else {
            fragment.write_to(&mut object)?;
        }
        links.push(Link { name: digest.to_string(), target: object.finish()? });
        Ok(())
    })?;
    streams.store_whole(&form, ContentType::WASM, links)
}
