//! `fsck`: checks every object, stream, ref, signature and digest, and says whom each fault hurts.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use sha2::{Digest, Sha256};

use super::clash::{NamedStream, find_clashes};
use super::kinds;
use super::reach::KnownStreams;
use crate::digest::Sha256Digest;
use crate::error::{Error, Result, ensure, error};
use crate::formats::splitstream::{ContentType, Stream};
use crate::formats::{Kind, wasm};
use crate::report::progress;
use crate::source::Item;
use crate::store::repository::{OBJECTS, Repository, STREAMS};
use crate::store::{ObjectId, Objects};
use crate::sys::parallel;
use crate::text::escape::escaped_path;
use crate::view::{Section, Source, path_of, path_of_ref};

#[derive(Serialize)]
pub(crate) struct Fault {
    pub(crate) problem: String,
    /// The paths of the items that it spoils.
    pub(crate) affects: BTreeSet<String>,
}

#[derive(Serialize)]
pub(crate) struct FsckReport {
    pub(crate) items: usize,
    pub(crate) objects: usize,
    pub(crate) bytes: u64,
    pub(crate) faults: Vec<Fault>,
}

#[derive(Default)]
struct Faults(Mutex<BTreeMap<String, BTreeSet<String>>>);

impl Faults {
    fn add(&self, problem: &Error, affects: impl IntoIterator<Item = String>) {
        self.0.lock().entry(problem.to_string()).or_default().extend(affects);
    }
}

/// Returns every path under which a mount shows the item.
fn paths_of(item: &Item) -> Vec<String> {
    let directory = item.summary().ok().filter(|_| !item.is_tag()).and_then(|summary| {
        let name = summary.package.as_ref().map_or(&item.name[..], String::as_bytes);
        Some(Section::of(summary.kind)?.path_to(name))
    });
    [path_of(item)].into_iter().chain(directory).collect()
}

/// Returns `None` for a loose file, and for a ref that leads nowhere.
fn named_stream(item: &Item) -> Option<NamedStream> {
    let (_, stream) = item.stored()?.ok()?;
    Some(NamedStream { name: item.name.clone(), stream, summary: item.summary().ok().as_deref().cloned() })
}

pub(crate) fn fsck(source: &Source, typed: &Path) -> Result<FsckReport> {
    let repository = source.item_table.as_repository().map(|repository| &**repository);
    let _lock = repository.map(Repository::lock_shared).transpose()?;
    let (snapshot, known, faults) =
        (source.item_table.snapshot()?, KnownStreams::of_source(source)?, Faults::default());
    let items: Vec<_> = snapshot.all.values().cloned().collect();
    // A wrong path, or a disk that failed to mount, must not pass for a sound store.
    ensure!(
        !items.is_empty() || !source.item_table.is_loose(),
        Refused,
        "{}: nothing to check: the folder is not a repository, and holds no tar, Wasm binary or package",
        escaped_path(typed)
    );
    let threads = if source.item_table.url().is_some() { 8 } else { parallel::cores() };

    let objects = all_objects(&items, repository, &known)?;
    if let Some(repository) = repository {
        for name in repository.stream_names()? {
            if let Err(problem) = repository.resolve(&Path::new(STREAMS).join(name)) {
                faults.add(&problem, []);
            }
        }
    }
    let named: Vec<_> = items.iter().filter_map(|item| named_stream(item)).collect();
    for clash in find_clashes(&named) {
        faults.add(&error!(Damaged, "{clash}"), clash.names.map(path_of_ref));
    }
    let (sound_bytes, bad) = check_objects(&objects, threads)?;
    for problem in bad.values() {
        faults.add(problem, []);
    }

    let with_layers: Vec<_> = items.iter().chain(snapshot.image_layers().values()).cloned().collect();
    let total = with_layers.iter().map(|item| declared_bytes(item)).fold(0, u64::saturating_add);
    let bar = progress::bar("checking items", Some(total));
    parallel::try_map(&with_layers, threads, |item| {
        let mut uncounted = declared_bytes(item);
        let mut advance = |bytes: u64| {
            bar.inc(bytes.min(uncounted));
            uncounted = uncounted.saturating_sub(bytes);
        };
        let mut hit = BTreeSet::new();
        let walked = known.walk_item(item, |id, _| hit.extend(bad.contains_key(id).then_some(*id)));
        for id in &hit {
            faults.add(&bad[id], paths_of(item));
        }
        if hit.is_empty()
            && let Err(problem) = walked.and_then(|()| check_content(item, &mut advance))
        {
            let images = snapshot.images_with_layer(&item.name).map(|image| path_of(image));
            faults.add(&problem, paths_of(item).into_iter().chain(images));
        }
        bar.inc(uncounted);
        Ok(())
    })?;

    let faults = faults.0.into_inner().into_iter().map(|(problem, affects)| Fault { problem, affects }).collect();
    Ok(FsckReport { items: items.len(), objects: objects.len(), bytes: sound_bytes, faults })
}

/// Returns each object with its store, in the order of the items, which is the order of a remote store's packs.
fn all_objects(
    items: &[Arc<Item>],
    repository: Option<&Repository>,
    known: &KnownStreams,
) -> Result<Vec<(ObjectId, Objects)>> {
    let (mut objects, mut seen) = (Vec::new(), HashSet::new());
    let mut note = |id: &ObjectId, store: &Objects| {
        if seen.insert(*id) {
            objects.push((*id, store.clone()));
        }
    };
    for item in items {
        if let Some(Ok((store, _))) = item.stored() {
            // The check of the item reports a failure.
            let _ = known.walk_item(item, |id, _| note(id, store));
        }
    }
    if let Some(repository) = repository {
        let store = repository.objects(true, None);
        for id in repository.object_ids(OBJECTS)? {
            note(&id?, &store);
        }
        for id in &known.0 {
            note(id, &store);
        }
    }
    Ok(objects)
}

/// Returns the size of the sound objects together, and what is wrong with each of the others.
fn check_objects(objects: &[(ObjectId, Objects)], threads: usize) -> Result<(u64, HashMap<ObjectId, Error>)> {
    // The check reports an object whose size cannot be had.
    let size_of = |(id, store): &(ObjectId, Objects)| store.size(id).unwrap_or(0);
    let bar = progress::bar("checking objects", Some(objects.iter().map(size_of).fold(0, u64::saturating_add)));
    let outcomes = parallel::try_map(objects, threads, |object @ (id, store)| {
        let outcome = store.check(id);
        bar.inc(size_of(object));
        Ok(outcome)
    })?;
    let (mut sound_bytes, mut bad) = (0, HashMap::new());
    for ((id, _), outcome) in objects.iter().zip(outcomes) {
        match outcome {
            Ok(size) => sound_bytes += size,
            Err(problem) => _ = bad.insert(*id, problem),
        }
    }
    Ok((sound_bytes, bad))
}

/// Returns the item's share of the progress bar. An image's bytes are counted with its layers.
fn declared_bytes(item: &Item) -> u64 {
    if item.is_tag() { 0 } else { item.summary().map_or(0, |summary| summary.size) }
}

fn is_draft(item: &Item) -> bool {
    let stream = item.stored().and_then(|stored| stored.and_then(|(objects, id)| Stream::open(objects, &id)).ok());
    stream.is_some_and(|stream| stream.content_type().is_none())
}

/// Returns the digest in the name of the stream that the item's ref leads to, if that name has one.
fn named_digest(item: &Item) -> Option<Sha256Digest> {
    let name = kinds::stream_name(item)?;
    let prefixed = ContentType::ALL.iter().find_map(|kind| name.strip_prefix(kind.name_prefix())?.parse().ok());
    prefixed.or_else(|| Sha256Digest::from_hex(&name).filter(|_| is_draft(item)))
}

/// Checks what the objects' digests do not cover.
fn check_content(item: &Arc<Item>, advance: &mut impl FnMut(u64)) -> Result<()> {
    let expected = match item.is_layer {
        true => str::from_utf8(&item.name).ok().and_then(|name| Sha256Digest::from_hex(name.rsplit('-').next()?)),
        false => named_digest(item),
    };
    let mut hasher = Sha256::new();
    item.stored_form()?.for_each_piece(|piece| {
        hasher.update(piece);
        advance(piece.len() as u64);
        Ok(())
    })?;
    let found = Sha256Digest::from(hasher);
    if let Some(expected) = expected {
        ensure!(found == expected, Damaged, "its content hashes to {found}, where its name says {expected}");
    }
    let kind = match item.summary() {
        // cfsctl also tags artifacts, which are sound though we cannot show them.
        Err(error) if item.is_tag() && error.kind() == crate::ErrorKind::Unsupported => Kind::File,
        summary => summary?.kind,
    };
    // The draft dialect cannot mark a file that was stored raw, and whose structure is none of our business.
    let may_be_raw = is_draft(item) && !item.is_tag() && !wasm::is_split(&item.stored_form()?.head(8)?);
    if may_be_raw && expected.is_some() {
        return Ok(());
    }
    kinds::check(kind, item)
}
