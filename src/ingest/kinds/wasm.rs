//! Stores a Wasm binary as a recipe, over the frames that the repository has and as few new ones as will do.

use std::collections::HashSet;
use std::path::Path;

use super::{StoreRequest, StoredItem};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure};
use crate::formats::delta::{self, Encoder, FrameIndex, FrameStore, Header, Recipe};
use crate::formats::splitstream::{ContentType, Stream};
use crate::formats::{HEAD_BYTES, Kind, wasm};
use crate::ingest::input::Input;
use crate::ingest::streams::{StoredStream, Streams};
use crate::source::kinds::wasm::{loose_fragments, recipe_in};
use crate::store::ObjectId;
use crate::store::loose::Folder;
use crate::store::repository::STREAMS;
use crate::store::transaction::ObjectWriter;

pub(super) fn store(mut input: Input, request: &StoreRequest) -> Result<StoredItem> {
    let mut whole = input.random_access(request.streams)?;
    if wasm::is_split(&input.head) {
        let beside = input.path.and_then(Path::parent).unwrap_or(Path::new(""));
        let store = Folder::open(request.options.fragments.as_deref().unwrap_or(beside))?;
        whole = loose_fragments(&store, Path::new(""), true).splice(&whole)?;
    }
    Ok(StoredItem { stream: store_wasm(request.streams, &whole)?, kind: Kind::Wasm })
}

/// The frames of the repository and of the import in progress.
struct ImportFrames<'s> {
    streams: &'s Streams<'s>,
    object: ObjectWriter<'s>,
    written: HashSet<ObjectId>,
}

impl FrameStore for ImportFrames<'_> {
    fn open(&self, id: &ObjectId) -> Result<Content> {
        match self.streams.transaction.staged_file(id)? {
            Some(file) => Content::scratch(file),
            None => Content::object(&self.streams.objects, id),
        }
    }

    fn put(&mut self, frame: &[u8]) -> Result<ObjectId> {
        self.object.append(frame)?;
        let id = self.object.finish()?;
        self.written.insert(id);
        Ok(id)
    }
}

impl ImportFrames<'_> {
    /// Passes the recipe's older frames through the transaction, which counts them as
    /// shared and makes sure that they are on disk before the item is named.
    fn adopt(&mut self, recipe: &Recipe) -> Result<()> {
        for id in recipe.objects() {
            if !self.written.contains(&id) {
                self.put(&delta::read_frame(&self.open(&id)?)?)?;
            }
        }
        Ok(())
    }
}

fn stored_recipe(streams: &Streams, id: &ObjectId) -> Option<Recipe> {
    recipe_in(&Stream::open(&streams.objects, id).ok()?).ok()?
}

/// Saves opening the streams whose names show another kind. A pulled binary's name shows none.
fn may_hold_recipe(stream_name: &str) -> bool {
    let is_draft_name = Sha256Digest::from_hex(stream_name).is_some();
    !is_draft_name && !ContentType::ALL.iter().any(|kind| stream_name.starts_with(kind.name_prefix()))
}

/// Returns the frames of every item. An item that was removed is left out, or gc could never free it.
/// So is one that cannot be read: that is for fsck to report.
fn load_frame_index(streams: &Streams) -> Result<FrameIndex> {
    let repository = streams.transaction.repository();
    let (mut frame_index, mut names) = (FrameIndex::default(), repository.stream_names()?);
    names.retain(|name| name.to_str().is_some_and(may_hold_recipe));
    if names.is_empty() {
        return Ok(frame_index);
    }
    let named: HashSet<_> = repository.refs()?.0.into_iter().filter_map(|found| found.stream.ok()).collect();
    for name in names {
        if let Ok(id) = repository.resolve(&Path::new(STREAMS).join(name))
            && named.contains(&id)
            && let Some(recipe) = stored_recipe(streams, &id)
        {
            frame_index.add_recipe(&recipe);
        }
    }
    Ok(frame_index)
}

/// The result has the size and the digest of the binary, not of its recipe.
fn store_wasm(streams: &Streams, whole: &Content) -> Result<StoredStream> {
    wasm::check_version(whole)?;
    wasm::check_size(whole.size())?;
    let header = Header { size: whole.size(), digest: wasm::digest(whole)? };
    let name = format!("{}{}", delta::STREAM_PREFIX, header.digest);
    let stored = |name, id| StoredStream { name, id, digest: header.digest, size: header.size };
    let mut frames = ImportFrames { streams, object: ObjectWriter::new(&streams.transaction), written: HashSet::new() };

    let mut cached = streams.wasm_frames.lock();
    let frame_index = match &mut *cached {
        Some(frame_index) => frame_index,
        None => cached.insert(load_frame_index(streams)?),
    };
    let mut keeps_orphans = false;
    if let Some(id) = streams.resolve(&name)
        && let Some(recipe) = stored_recipe(streams, &id).filter(|recipe| recipe.header == header)
        && streams.objects.check(&id).is_ok()
        && Encoder::new(frame_index, &mut frames)?.heal(whole, &recipe)?
    {
        // If it rests on binaries that are gone, it is stored anew, so that gc can free them.
        keeps_orphans = frame_index.keeps_orphans(&recipe);
        if !keeps_orphans {
            frames.adopt(&recipe)?;
            return Ok(stored(name, id));
        }
    }
    let recipe = Encoder::new(frame_index, &mut frames)?.avoiding_orphans(keeps_orphans).encode(whole, header)?;
    frames.adopt(&recipe)?;
    let id = write_recipe(streams, &recipe, &mut frames.object)?;
    streams.transaction.set_stream(&name, id);
    Ok(stored(name, id))
}

fn write_recipe(streams: &Streams, recipe: &Recipe, object: &mut ObjectWriter) -> Result<ObjectId> {
    let content = Content::from(recipe.to_bytes());
    // The draft dialect tells a stream's kind from its first bytes, and a tar can begin with any.
    ensure!(Kind::of(&content.head(HEAD_BYTES)?) == Kind::Wasm, Unsupported, "its recipe would be taken for a tar");
    let mut writer = streams.pending()?.writer;
    content.for_each_piece(|piece| writer.inline(piece))?;
    for id in recipe.objects() {
        writer.keep(&id)?;
    }
    writer.finish(ContentType::WASM, object)?;
    object.finish()
}
