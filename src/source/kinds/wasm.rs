//! Wasm binaries: a split form, and the fragments that make it whole.

use std::path::Path;
use std::sync::Arc;

use super::Reader;
use crate::content::Content;
use crate::error::{Context, Result, error};
use crate::formats::splitstream::Stream;
use crate::formats::wasm::{self, Fragments};
use crate::source::{Opened, Summary};
use crate::store::loose::Folder;

pub(super) struct Binaries;

impl Reader for Binaries {
    fn complete(&self, summary: &mut Summary, opened: &Opened, _: &[u8]) -> Result<()> {
        summary.size = wasm::spliced_size(&opened.content()?)?;
        Ok(())
    }

    fn original(&self, opened: &Opened, summary: &Summary) -> Result<Content> {
        let form = opened.content()?;
        Ok(fragments(opened)?.splice_lazily(summary.size, move || Ok(form.clone())))
    }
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

/// The fragments in `blobs/sha256/` under `store`, a path within `folder`.
pub(crate) fn loose_fragments(folder: &Folder, store: &Path, verify: bool) -> Arc<Fragments> {
    let (folder, store) = (folder.clone(), store.to_owned());
    Fragments::new(verify, move |digest, _| {
        let path = store.join(wasm::blob_path(digest));
        folder.file(&path).map(Content::new).at_path(&path)
    })
}
