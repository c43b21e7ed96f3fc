//! `info`: what a store holds, what it takes, and what sharing saved.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde::Serialize;

use super::details::ItemDetails;
use super::kinds;
use super::reach::KnownStreams;
use super::record::{self, RecordSize};
use crate::error::{Context, Result};
use crate::formats::Kind;
use crate::formats::oci::ArtifactOrigin;
use crate::formats::splitstream::Stream;
use crate::source::{Item, ItemSnapshot};
use crate::store::repository::{IMAGES, OBJECTS, STREAMS};
use crate::store::{HashAlgorithm, ObjectId, StreamFormat};
use crate::text::escape::escaped_path;
use crate::view::{Source, path_of};

#[derive(Default, Serialize)]
pub(crate) struct StoreInfo {
    pub(crate) hash: Option<HashAlgorithm>,
    pub(crate) stream_format: Option<StreamFormat>,
    pub(crate) objects: usize,
    /// The sum of the items' sizes.
    pub(crate) logical_bytes: u64,
    /// The size of the objects that items need, each counted once.
    pub(crate) stored_bytes: u64,
    /// The saving is negative if the store takes more than its items would.
    pub(crate) saved_bytes: i128,
    /// The size of the objects that no item needs.
    pub(crate) unreferenced_bytes: u64,
    /// What a local repository takes in whole blocks, with its names and caches.
    pub(crate) disk_bytes: Option<u64>,
    pub(crate) items: Vec<ItemSizes>,
}

#[derive(Serialize)]
pub(crate) struct ItemSizes {
    pub(crate) path: String,
    /// The kind is `None`, and there is an `error`, if the item cannot be read.
    pub(crate) kind: Option<Kind>,
    pub(crate) logical_bytes: u64,
    pub(crate) stored_bytes: u64,
    /// The part of `stored_bytes` that other items need too.
    pub(crate) shared_bytes: u64,
    /// The part of `stored_bytes` that removing the item would free.
    pub(crate) exclusive_bytes: u64,
    /// The saving is `logical_bytes` less `exclusive_bytes`.
    pub(crate) saved_bytes: i128,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) recorded_start: Option<RecordSize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) error: Option<String>,
}

#[derive(Serialize)]
pub(crate) struct ItemInfo {
    #[serde(flatten)]
    pub(crate) sizes: ItemSizes,
    #[serde(flatten)]
    pub(crate) details: ItemDetails,
}

/// Each object's size, and how many items need it.
struct ObjectUsage {
    known: KnownStreams,
    objects: HashMap<ObjectId, (u64, usize)>,
}

impl ObjectUsage {
    fn count(source: &Source, snapshot: &ItemSnapshot) -> Result<Self> {
        let mut usage = Self { known: KnownStreams::of_source(source)?, objects: HashMap::new() };
        let bar = crate::report::progress::counter("reading items", snapshot.all.len());
        for item in bar.wrap_iter(snapshot.all.values()) {
            let Some(Ok((store, _))) = item.stored() else { continue };
            for id in usage.needed_by(item).0 {
                usage.objects.entry(id).or_insert_with(|| (store.size(&id).unwrap_or(0), 0)).1 += 1;
            }
        }
        Ok(usage)
    }

    fn needed_by(&self, item: &Item) -> (HashSet<ObjectId>, Result<()>) {
        let mut ids = HashSet::new();
        let walked = self.known.walk_item(item, |id, _| _ = ids.insert(*id));
        (ids, walked)
    }

    fn sizes(&self, item: &Item) -> ItemSizes {
        let (ids, walked) = self.needed_by(item);
        let (mut shared_bytes, mut exclusive_bytes) = (0, 0);
        for (size, users) in ids.iter().filter_map(|id| self.objects.get(id)) {
            *if *users > 1 { &mut shared_bytes } else { &mut exclusive_bytes } += size;
        }
        if item.stored().is_none() {
            exclusive_bytes = item.stored_form().map_or(0, |file| file.size());
        }
        let summary = walked.and_then(|()| item.summary());
        let logical_bytes = summary.as_ref().map_or(0, |summary| summary.size);
        ItemSizes {
            path: path_of(item),
            kind: summary.as_ref().ok().map(|summary| summary.kind),
            logical_bytes,
            saved_bytes: i128::from(logical_bytes) - i128::from(exclusive_bytes),
            stored_bytes: shared_bytes + exclusive_bytes,
            shared_bytes,
            exclusive_bytes,
            recorded_start: record::size_of(item),
            error: summary.err().map(|error| error.to_string()),
        }
    }
}

/// Adds up the blocks of the repository's own folders. Anything else in it may be a mount, or not ours.
fn disk_bytes(repository: &Path) -> u64 {
    let mut pending = Vec::from([OBJECTS, STREAMS, IMAGES, "cache"].map(|folder| repository.join(folder)));
    let mut blocks = pending.iter().filter_map(|folder| folder.metadata().ok()).map(|meta| meta.blocks()).sum::<u64>();
    while let Some(folder) = pending.pop() {
        // What a gc removes meanwhile takes no space.
        for entry in folder.read_dir().into_iter().flatten().flatten() {
            let Ok(meta) = entry.metadata() else { continue };
            blocks += meta.blocks();
            pending.extend(meta.is_dir().then(|| entry.path()));
        }
    }
    512 * blocks
}

pub(crate) fn store_info(source: &Source) -> Result<StoreInfo> {
    let snapshot = source.item_table.snapshot()?;
    let usage = ObjectUsage::count(source, &snapshot)?;
    let items: Vec<_> = snapshot.all.values().map(|item| usage.sizes(item)).collect();
    let mut info = StoreInfo { objects: usage.objects.len(), ..StoreInfo::default() };
    info.logical_bytes = items.iter().fold(0, |total, item| item.logical_bytes.saturating_add(total));
    info.stored_bytes = match source.item_table.is_loose() {
        true => items.iter().map(|item| item.stored_bytes).sum(),
        false => usage.objects.values().map(|(size, _)| size).sum(),
    };
    info.saved_bytes = i128::from(info.logical_bytes) - i128::from(info.stored_bytes);
    if let Some(repository) = source.item_table.as_repository() {
        (info.hash, info.stream_format) = (Some(repository.algorithm()), repository.stream_format());
        info.disk_bytes = Some(disk_bytes(repository.path()));
        let store = repository.objects(false, None);
        for id in repository.object_ids(OBJECTS)? {
            info.unreferenced_bytes +=
                Some(id?).filter(|id| !usage.objects.contains_key(id)).and_then(|id| store.size(&id).ok()).unwrap_or(0);
        }
    }
    Ok(StoreInfo { items, ..info })
}

pub(crate) fn item_info(source: &Source, path: &Path) -> Result<ItemInfo> {
    let (snapshot, (_, item)) = (source.item_table.snapshot()?, source.item(path)?);
    let sizes = ObjectUsage::count(source, &snapshot)?.sizes(&item);
    Ok(ItemInfo { sizes, details: describe(&item, &snapshot).context(escaped_path(path))? })
}

fn describe(item: &Item, snapshot: &ItemSnapshot) -> Result<ItemDetails> {
    let mut details = ItemDetails::default();
    if let Some((objects, id)) = item.stored().transpose()? {
        details.facts.insert("stream", id.to_string());
        if let Some(origin) = ArtifactOrigin::among(&Stream::open(objects, &id)?.tables()?.links) {
            details.facts.extend([("reference", origin.reference), ("source_digest", origin.digest.to_string())]);
        }
    }
    kinds::describe(item, snapshot, &mut details)?;
    Ok(details)
}
