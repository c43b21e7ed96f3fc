//! Stores an artifact's layers as files: Wasm and packages just as loose ones are, and the rest whole.

mod fetch;
mod names;

use std::collections::HashSet;

use self::fetch::{BlobMap, fetch};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, ensure};
use crate::formats::oci::BlobSource;
use crate::formats::oci::choose::ChosenManifest;
use crate::formats::oci::{ArtifactOrigin, Descriptor, Manifest};
use crate::formats::splitstream::{Link, Stream};
use crate::formats::{HEAD_BYTES, Kind};
use crate::ingest::background_reader::read_head;
use crate::ingest::input::Input;
use crate::ingest::kinds::{self, StoreRequest};
use crate::ingest::options::ImportOptions;
use crate::ingest::report::Imported;
use crate::ingest::streams::{StoredStream, Streams};
use crate::limits;
use crate::store::StreamFormat;
use crate::store::transaction::ObjectWriter;
use crate::text::escape::escaped;
use crate::view::Section;

/// A layer that has been fetched and checked.
struct ArtifactLayer<'m> {
    descriptor: &'m Descriptor,
    content: Content,
    kind: Kind,
}

/// Tells a layer's kind by its content, since ORAS calls every file a tar.
fn kind_of(head: &[u8]) -> Kind {
    match Kind::of(head) {
        kind @ (Kind::Wasm | Kind::Package) => kind,
        _ => Kind::File,
    }
}

/// Whether any layer is Wasm or a package.
pub(super) fn holds_code(blobs: &impl BlobSource, manifest: &Manifest) -> bool {
    let head_of = |layer: &Descriptor| read_head(blobs.blob(layer)?);
    manifest.layers.iter().any(|layer| layer.is_wasm() || head_of(layer).is_ok_and(|head| kind_of(&head) != Kind::File))
}

/// Stores the layers under names that are made from `name`, in place of an earlier artifact's.
/// `reference` is what `info` gives as their source.
pub(in crate::ingest) fn store(
    blobs: &impl BlobSource,
    artifact: &ChosenManifest,
    name: &str,
    reference: &str,
    streams: &Streams,
    options: &ImportOptions,
) -> Result<Vec<Imported>> {
    let descriptors = &artifact.manifest.layers;
    let (count, limit) = (descriptors.len(), limits::IMAGE_LAYERS);
    ensure!(count > 0, Unsupported, "it is not a container image, and has no layers");
    ensure!(count <= limit, TooLarge, "it has {count} layers, over the limit of {limit}");
    let layers = layers_of(descriptors, &fetch(blobs, descriptors, streams, name)?)?;
    let names = names::of_layers(name, &layers)?;
    let origin = ArtifactOrigin { reference: reference.to_owned(), digest: Sha256Digest::of(&artifact.json) };

    let mut imported = Vec::new();
    for (layer, name) in layers.iter().zip(&names) {
        let shown = format!("blob {}", layer.descriptor.digest);
        let request = StoreRequest { streams, options, name: name.as_bytes(), shown: &shown };
        let input = Input::generated(Box::new(layer.content.reader()))?;
        let item = kinds::store(layer.kind, input, &request).context(&shown)?;
        streams.transaction.set_ref(name.as_bytes(), &with_origin(streams, &item.stream, &origin)?)?;
        let (path, added) = (Section::Files.path_to(name.as_bytes()), streams.transaction.take_added());
        imported.push(Imported {
            path,
            kind: item.kind,
            size: item.stream.size,
            decompressed: None,
            added,
            savings: None,
        });
    }
    remove_earlier(streams, name, &names)?;
    Ok(imported)
}

fn layers_of<'m>(descriptors: &'m [Descriptor], fetched: &BlobMap) -> Result<Vec<ArtifactLayer<'m>>> {
    let layer = |descriptor: &'m Descriptor| {
        let content = fetched[&descriptor.digest].clone();
        let kind = kind_of(&content.head(HEAD_BYTES)?);
        if descriptor.is_wasm() && kind != Kind::Wasm {
            tracing::warn!("blob {} has a type of Wasm and is none; it is a plain file", descriptor.digest);
        }
        Ok(ArtifactLayer { descriptor, content, kind })
    };
    descriptors.iter().map(layer).collect()
}

/// Removes the files that an earlier artifact of this name had, and this one has not.
fn remove_earlier(streams: &Streams, name: &str, kept: &[String]) -> Result<()> {
    let stem = names::stem(name)?;
    let kept: HashSet<_> = kept.iter().map(String::as_bytes).collect();
    let mut pulled = Vec::new();
    for found in streams.transaction.repository().refs()?.0 {
        if names::is_under(&stem, &found.name)
            && let Ok(tables) = found.stream.and_then(|id| Stream::open(&streams.objects, &id)?.tables())
            && let Some(origin) = ArtifactOrigin::among(&tables.links)
        {
            pulled.push((found.name, origin.digest));
        }
    }
    // A stem with no tag can also be the folder of other artifacts. The earlier one is the one that loses a name.
    let loses_a_name = |name: &[u8]| kept.contains(name) || name.get(stem.len()) != Some(&b'/');
    let earlier: HashSet<_> = pulled.iter().filter(|(name, _)| loses_a_name(name)).map(|(_, digest)| digest).collect();
    for (name, digest) in &pulled {
        if !kept.contains(&name[..]) && (stem.contains('@') || earlier.contains(digest)) {
            let path = Section::Files.path_to(name);
            tracing::info!("{} is removed: it was a layer of the earlier artifact", escaped(&path));
            streams.transaction.remove_ref(name);
        }
    }
    Ok(())
}

/// Stores a copy of `plain` that also says where it came from, and returns its name. `plain` itself stays as a loose
/// import has it.
fn with_origin(streams: &Streams, plain: &StoredStream, origin: &ArtifactOrigin) -> Result<String> {
    if streams.format == StreamFormat::Draft {
        crate::report::warn_once("a repository of draft streams cannot note where an artifact came from");
        return Ok(plain.name.clone());
    }
    let file = match streams.transaction.staged_file(&plain.id)? {
        Some(staged) => Content::scratch(staged)?,
        None => Content::object(&streams.objects, &plain.id)?,
    };
    let mut copy = ObjectWriter::new(&streams.transaction);
    let link = Link { name: origin.link_name(), target: plain.id };
    Stream::parse(&streams.objects, file)?.copy_with_link(link, &mut copy)?;
    let id = copy.finish()?;
    let name = format!("artifact-{id}");
    streams.transaction.set_stream(&name, id);
    Ok(name)
}
