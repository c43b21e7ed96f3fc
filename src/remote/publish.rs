//! Uploads what a remote store lacks: packs, then maps, and the catalogue last.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsStr;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use serde::Serialize;

use super::layout::{self, Catalogue, CatalogueItem, INDEXES, MAPS, Map, PACKS, Pack, VERSION};
use super::packing::{PlannedPack, PushItem, StoredPacks, build, plan};
use super::target::PushTarget;
use crate::digest::Sha256Digest;
use crate::error::{ErrorKind, Result, ensure};
use crate::limits;
use crate::report::progress;
use crate::store::Objects;
use crate::sys::parallel;

const UPLOADS_AT_ONCE: usize = 6;
const REQUESTS_AT_ONCE: usize = 16;
const NAME_ESCAPES: &AsciiSet = &CONTROLS.add(b'%');

pub(crate) struct PushOptions {
    pub(crate) prune: bool,
    pub(crate) repair: bool,
}

#[derive(Serialize)]
pub(crate) struct PushReport {
    /// The digest to give to `--expect`.
    pub(crate) catalogue: Sha256Digest,
    pub(crate) items: usize,
    /// The number of names in the catalogue that the repository does not have.
    pub(crate) other_items: usize,
    pub(crate) uploaded_packs: usize,
    pub(crate) uploaded_bytes: u64,
    pub(crate) uploaded_objects: usize,
    pub(crate) present_objects: usize,
    /// The number of items that have a recorded start.
    pub(crate) recorded_items: usize,
}

/// `check` is given the items that the store would keep beside `items`, and may refuse the push.
pub(crate) fn publish(
    location: &OsStr,
    objects: &Objects,
    items: &[PushItem],
    options: &PushOptions,
    check: impl Fn(&[&CatalogueItem]) -> Result<()>,
) -> Result<PushReport> {
    let target = PushTarget::open(location)?;
    let ours: HashSet<_> = items.iter().map(|item| &item.name).collect();
    let check = |catalogue: &Catalogue| {
        let kept = catalogue.items.iter().filter(|item| !options.prune && !ours.contains(&item.ref_name()));
        check(&kept.collect::<Vec<_>>())
    };
    // This check spares the upload. The one that counts is made on the catalogue that is replaced.
    check(&target.read_catalogue()?.catalogue)?;
    let mut stored_packs = read_stored_packs(&target, options.repair)?;

    let planned = plan(objects, items, &stored_packs)?;
    let bar = progress::bar("uploading", Some(planned.iter().map(|pack| pack.size).sum()));
    let packs = parallel::try_map(&planned, UPLOADS_AT_ONCE, |plan| {
        upload(&target, objects, plan).inspect(|pack| bar.inc(pack.size))
    })?;
    let uploaded_bytes = packs.iter().map(Pack::stored_size).sum();
    packs.into_iter().for_each(|pack| stored_packs.add(pack));

    let maps = target.list(MAPS)?;
    let entries = parallel::try_map(items, REQUESTS_AT_ONCE, |item| {
        let stored = layout::encode(&stored_packs.map_of(item))?;
        let map = Sha256Digest::of(&stored);
        if options.repair || maps.get(&map) != Some(&(stored.len() as u64)) {
            target.put(&layout::key(MAPS, &map), stored)?;
        }
        let name = percent_encode(&item.name, NAME_ESCAPES).to_string();
        Ok(CatalogueItem { name, stream: item.stream, map, summary: item.summary.clone() })
    })?;

    let (mut replaced, mut other_items) = (HashMap::new(), 0);
    // The copy of the catalogue that `--expect` reads may be damaged too, so a repair writes it once in any case.
    let mut must_write = options.repair;
    let catalogue = target.update_catalogue(|catalogue| {
        check(catalogue)?;
        let before = catalogue.items.len();
        let kept = catalogue.items.drain(..).filter(|item| !options.prune || ours.contains(&item.ref_name()));
        let mut by_name: BTreeMap<_, _> = kept.map(|item| (item.name.clone(), item)).collect();
        let mut changed = std::mem::take(&mut must_write) || by_name.len() != before;
        for entry in &entries {
            let current = by_name.get(&entry.name).map(CatalogueItem::value);
            // A name that another pusher has set meanwhile stays theirs, or the two would take turns forever.
            let is_contested = *replaced.entry(&entry.name).or_insert(current.clone()) != current && current.is_some();
            if current != Some(entry.value()) && !is_contested {
                by_name.insert(entry.name.clone(), entry.clone());
                changed = true;
            }
        }
        other_items = by_name.len() - entries.len();
        catalogue.items = by_name.into_values().collect();
        Ok(changed)
    })?;
    let all: HashSet<_> = items.iter().flat_map(|item| item.structure.iter().chain(&item.data)).collect();
    let uploaded: HashSet<_> = planned.iter().flat_map(|pack| &pack.pieces).map(|piece| piece.id).collect();
    Ok(PushReport {
        catalogue,
        items: items.len(),
        other_items,
        uploaded_packs: planned.len(),
        uploaded_bytes,
        uploaded_objects: uploaded.len(),
        present_objects: all.len() - uploaded.len(),
        recorded_items: items.iter().filter(|item| !item.records.is_empty()).count(),
    })
}

fn read_stored_packs(target: &PushTarget, repair: bool) -> Result<StoredPacks> {
    let sizes = target.list(PACKS)?;
    let mut indexed: Vec<_> = target.list(INDEXES)?.into_keys().filter(|name| sizes.contains_key(name)).collect();
    indexed.sort_unstable();
    let read_index = |name: &Sha256Digest| {
        if repair {
            target.get(&layout::key(PACKS, name), limits::MAP_BYTES, |pack| {
                ensure!(Sha256Digest::of(&pack.bytes) == *name, Damaged, "it does not match its digest");
                Ok(())
            })?;
        }
        target.get(&layout::key(INDEXES, name), limits::MAP_BYTES, |index| Ok(Map::parse(&index.bytes)?.packs))
    };
    let indexes = parallel::try_map(&indexed, REQUESTS_AT_ONCE, |name| match read_index(name) {
        Err(error) if error.kind() == ErrorKind::Damaged => {
            tracing::warn!("{error}; its objects are uploaded again");
            Ok(Vec::new())
        }
        packs => packs,
    })?;
    let mut stored_packs = StoredPacks::default();
    for pack in indexes.into_iter().flatten().filter(|pack| sizes.get(&pack.name) == Some(&pack.stored_size())) {
        stored_packs.add(pack);
    }
    Ok(stored_packs)
}

fn upload(target: &PushTarget, objects: &Objects, plan: &PlannedPack) -> Result<Pack> {
    let (pack, stored) = build(objects, plan)?;
    let index = Map { version: VERSION, packs: vec![pack.clone()], starts: Vec::new() };
    target.put(&layout::key(PACKS, &pack.name), stored)?;
    target.put(&layout::key(INDEXES, &pack.name), layout::encode(&index)?)?;
    Ok(pack)
}
