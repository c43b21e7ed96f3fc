//! Fetches an artifact's layers into a scratch file, where they can be read at any offset.

use std::collections::HashMap;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;

use super::names;
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, error};
use crate::formats::oci::BlobSource;
use crate::formats::oci::Descriptor;
use crate::formats::splitstream::{ContentType, Stream};
use crate::ingest::background_reader::{BLOCK_BYTES, read_up_to};
use crate::ingest::image::writer::LAYERS_AT_ONCE;
use crate::ingest::streams::Streams;
use crate::limits;
use crate::report::progress;
use crate::sys::parallel;
use crate::view::Source;

/// This maps each blob's digest to its bytes, which have been checked.
pub(super) type BlobMap = HashMap<Sha256Digest, Content>;

/// Returns a layer that the repository has as a plain file, or that a failed pull has left.
fn kept(streams: &Streams, digest: &Sha256Digest) -> Option<Content> {
    let stored = streams.existing(ContentType::FILE, digest)?;
    let content = Stream::open(&streams.objects, &stored.id).ok()?.content().ok()?;
    (content.sha256().ok()? == *digest).then_some(content)
}

/// Returns the layers that an earlier artifact of this name has brought, and that are intact.
fn present_layers(source: &Source, name: &str, layers: &[Descriptor]) -> Result<BlobMap> {
    let (stem, mut present) = (names::stem(name)?, BlobMap::new());
    for item in source.item_table.snapshot()?.files.values().filter(|item| names::is_under(&stem, &item.name)) {
        let Ok(content) = item.original() else { continue };
        if layers.iter().any(|layer| layer.size == content.size())
            && let Ok(digest) = content.sha256()
        {
            present.insert(digest, content);
        }
    }
    Ok(present)
}

/// Returns the `layers` of the artifact that is to be called `name`. Those that have to be fetched share one scratch
/// file, since there can be more of them than a process may open files.
pub(super) fn fetch(blobs: &impl BlobSource, layers: &[Descriptor], streams: &Streams, name: &str) -> Result<BlobMap> {
    let mut fetched = if blobs.is_remote() { present_layers(&streams.source, name, layers)? } else { BlobMap::new() };
    let (mut missing, mut total) = (Vec::<(&Descriptor, u64)>::new(), 0u64);
    for layer in layers {
        if blobs.is_remote() && !fetched.contains_key(&layer.digest) {
            fetched.extend(kept(streams, &layer.digest).map(|content| (layer.digest, content)));
        }
        if !fetched.contains_key(&layer.digest) && missing.iter().all(|(other, _)| other.digest != layer.digest) {
            missing.push((layer, total));
            let end = total.checked_add(layer.size).filter(|end| *end <= limits::FILE_BYTES);
            total = end.ok_or_else(|| error!(TooLarge, "its layers declare more bytes than a file can have"))?;
        }
    }

    let (file, bar) = (streams.transaction.scratch_file()?, progress::bar("layers", Some(total)));
    let finished = Mutex::new(Vec::new());
    let outcome = parallel::try_map(&missing, LAYERS_AT_ONCE, |&(layer, offset)| {
        let shown = format!("blob {}", layer.digest);
        let mut input = bar.wrap_read(blobs.blob(layer).context(&shown)?);
        let (mut block, mut end) = (vec![0; BLOCK_BYTES], offset);
        while let read @ 1.. = read_up_to(&mut input, &mut block).context(&shown)? {
            file.write_all_at(&block[..read], end).context(&shown)?;
            end += read as u64;
        }
        finished.lock().push((layer, offset));
        Ok(())
    });
    let keeps_finished = blobs.is_remote() && outcome.as_ref().is_err_and(|error| error.kind() != ErrorKind::Damaged);
    let all = Content::scratch(file)?;
    for (layer, offset) in finished.into_inner() {
        let content = if layer.size == 0 { Vec::new().into() } else { all.slice(offset..offset + layer.size)? };
        if keeps_finished {
            streams.store_plain(Box::new(content.reader()), ContentType::FILE)?;
        }
        fetched.insert(layer.digest, content);
    }
    outcome.map(|_| fetched)
}
