//! `fsck`: checks every object, stream, ref, signature and digest, and says whom each fault hurts.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;

use super::kinds;
use super::reach::KnownStreams;
use crate::digest::Sha256Digest;
use crate::error::{Error, Result, ensure};
use crate::formats::splitstream::{ContentType, Stream};
use crate::formats::{Kind, wasm};
use crate::source::{Item, Location, Source};
use crate::store::repository::{OBJECTS, STREAMS};
use crate::store::{ObjectId, Objects};
use crate::view::{Section, path_of};
use crate::{parallel, progress};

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

/// Every path under which a mount shows the item.
fn paths_of(item: &Item) -> Vec<String> {
    let directory = item.summary().ok().filter(|_| !item.is_tag()).and_then(|summary| {
        let name = summary.package.as_ref().map_or(&item.name[..], String::as_bytes);
        Some(Section::of(summary.kind)?.path_to(name))
    });
    [path_of(item)].into_iter().chain(directory).collect()
}

pub(crate) fn fsck(source: &Source) -> Result<FsckReport> {
    let repository = match &source.location {
        Location::Repository(repository) => Some(repository),
        _ => None,
    };
    let _lock = repository.map(|repository| repository.lock_shared()).transpose()?;
    let (snapshot, known, faults) = (source.catalog.snapshot()?, KnownStreams::of_source(source)?, Faults::default());
    let items: Vec<_> = snapshot.all.values().cloned().collect();
    let threads = if matches!(source.location, Location::Remote(_)) { 8 } else { parallel::cores() };

    // In the order of the items, which is the order of a remote store's packs.
    let (mut objects, mut seen): (Vec<(ObjectId, Objects)>, _) = (Vec::new(), std::collections::HashSet::new());
    let mut note = |id: &ObjectId, store: &Objects| objects.extend(seen.insert(*id).then(|| (*id, store.clone())));
    for item in &items {
        if let Some(Ok((store, _))) = item.stored() {
            // The second walk reports a failure.
            let _ = known.walk_item(item, |id, _| note(id, store));
        }
    }
    if let Some(repository) = repository {
        let store = repository.objects(true, None);
        repository.object_ids(OBJECTS)?.try_for_each(|id| id.map(|id| note(&id, &store)))?;
        known.0.iter().for_each(|id| note(id, &store));
        for name in repository.stream_names()? {
            repository.resolve(&Path::new(STREAMS).join(name)).err().inspect(|problem| faults.add(problem, []));
        }
    }
    let bar = progress::bar("checking objects", None);
    let outcomes =
        parallel::try_map(&objects, threads, |(id, store)| Ok(store.check(id).inspect(|size| bar.inc(*size))))?;
    let bytes = outcomes.iter().flatten().sum();
    let bad: HashMap<_, _> =
        objects.iter().zip(outcomes).filter_map(|((id, _), outcome)| Some((*id, outcome.err()?))).collect();
    bad.values().for_each(|problem| faults.add(problem, []));

    let layers: Vec<_> = snapshot.image_layers().values().cloned().collect();
    let check = |item: &Arc<Item>| {
        let mut hit = BTreeSet::new();
        let walked = known.walk_item(item, |id, _| hit.extend(bad.contains_key(id).then_some(*id)));
        hit.iter().for_each(|id| faults.add(&bad[id], paths_of(item)));
        if hit.is_empty()
            && let Err(problem) = walked.and_then(|()| check_content(item, !snapshot.all.contains_key(&item.name)))
        {
            faults.add(
                &problem,
                paths_of(item).into_iter().chain(snapshot.images_with_layer(&item.name).map(|image| path_of(image))),
            );
        }
        Ok(())
    };
    parallel::try_map(&[&items[..], &layers].concat(), threads, check)?;

    let faults = faults.0.into_inner().into_iter().map(|(problem, affects)| Fault { problem, affects }).collect();
    Ok(FsckReport { items: items.len(), objects: objects.len(), bytes, faults })
}

fn is_draft(item: &Item) -> bool {
    let stream = item.stored().and_then(|stored| stored.and_then(|(objects, id)| Stream::open(objects, &id)).ok());
    stream.is_some_and(|stream| stream.content_type().is_none())
}

/// The digest in the name of the stream that the item's ref leads to, if that name has one.
fn named_digest(item: &Item) -> Option<Sha256Digest> {
    let anchor = item.anchor()?;
    let target = rustix::fs::readlinkat(anchor.repository.directory(), &anchor.link, Vec::new()).ok()?;
    let link = if anchor.link.parent() == Some(Path::new(STREAMS)) {
        &anchor.link
    } else {
        Path::new(OsStr::from_bytes(target.as_bytes()))
    };
    let name = link.file_name()?.to_str()?;
    let prefixed = ContentType::ALL.iter().find_map(|kind| name.strip_prefix(kind.name_prefix())?.parse().ok());
    prefixed.or_else(|| Sha256Digest::from_hex(name).filter(|_| is_draft(item)))
}

/// What the objects' digests do not vouch for.
fn check_content(item: &Arc<Item>, is_image_layer: bool) -> Result<()> {
    let expected = match is_image_layer {
        true => str::from_utf8(&item.name).ok().and_then(|name| Sha256Digest::from_hex(name.rsplit('-').next()?)),
        false => named_digest(item),
    };
    let found = item.stored_form()?.sha256()?;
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
    kinds::of(kind).check(item)
}
