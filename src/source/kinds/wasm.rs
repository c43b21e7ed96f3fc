//! Wasm binaries: a recipe and its frames, or a split form and its fragments.

use std::path::Path;
use std::sync::Arc;

use crate::content::Content;
use crate::error::{Context, Result, error};
use crate::formats::delta::{self, Header, Recipe};
use crate::formats::oci::blob_path;
use crate::formats::splitstream::Stream;
use crate::formats::wasm::{self, Fragments};
use crate::source::{Opened, Summary};
use crate::store::loose::Folder;

pub(super) fn complete(summary: &mut Summary, opened: &Opened) -> Result<()> {
    if let Opened::Stream(_, stream) = opened
        && let Some(header) = header_in(stream)?
    {
        summary.size = header.size;
        return Ok(());
    }
    summary.size = wasm::spliced_size(&opened.content()?)?;
    Ok(())
}

pub(super) fn original(opened: &Opened, summary: &Summary) -> Result<Content> {
    if let Some(whole) = assembled(opened)? {
        return Ok(whole);
    }
    let form = opened.content()?;
    Ok(fragments(opened)?.splice_lazily(summary.size, move || Ok(form.clone())))
}

fn header_in(stream: &Stream) -> Result<Option<Header>> {
    let head = stream.head(delta::HEADER_BYTES)?;
    if !delta::recognises(&head) {
        return Ok(None);
    }
    Header::parse(&head).map(Some)
}

/// Returns `None` for a stream of format version 1, which holds a split form.
pub(crate) fn recipe_in(stream: &Stream) -> Result<Option<Recipe>> {
    if header_in(stream)?.is_none() {
        return Ok(None);
    }
    Recipe::parse(&stream.content()?, stream.tables()?.objects.iter()).map(Some)
}

pub(crate) fn recipe(opened: &Opened) -> Result<Option<Recipe>> {
    match opened {
        Opened::Stream(_, stream) => recipe_in(stream),
        Opened::Loose { .. } => Ok(None),
    }
}

/// Returns the whole binary, if it is stored as a recipe.
fn assembled(opened: &Opened) -> Result<Option<Content>> {
    let (&Opened::Stream(objects, _), Some(recipe)) = (opened, recipe(opened)?) else { return Ok(None) };
    let objects = objects.clone();
    Ok(Some(recipe.into_content(move |id| Content::object(&objects, id))))
}

/// Returns the binary, whole or split. If it is split, [`fragments`] has the rest.
pub(crate) fn form(opened: &Opened) -> Result<Content> {
    assembled(opened)?.map_or_else(|| opened.content(), Ok)
}

pub(crate) fn fragments(opened: &Opened) -> Result<Arc<Fragments>> {
    Ok(match opened {
        &Opened::Stream(objects, ref stream) => {
            let (objects, links) = (objects.clone(), stream.tables()?.links_by_digest());
            Fragments::new(objects.verifies(), move |digest, nested| {
                let id = links.get(digest).ok_or_else(|| error!(Damaged, "its stream has no reference to it"))?;
                let object = Content::object(&objects, id)?;
                // A nested binary is kept as a stream, which compresses it, unless it is a plain fragment too.
                if nested && !wasm::recognises(&object.head(4)?) {
                    Stream::open(&objects, id)?.content()
                } else {
                    Ok(object)
                }
            })
        }
        Opened::Loose { folder, path, verify, .. } => {
            loose_fragments(folder, path.parent().unwrap_or(Path::new("")), *verify)
        }
    })
}

/// Returns the fragments in `blobs/sha256/` under `store`, a path within `folder`.
pub(crate) fn loose_fragments(folder: &Folder, store: &Path, verify: bool) -> Arc<Fragments> {
    let (folder, store) = (folder.clone(), store.to_owned());
    Fragments::new(verify, move |digest, _| {
        let path = store.join(blob_path(digest));
        folder.file(&path).map(Content::new).at_path(&path)
    })
}
