//! Uploads what a remote store lacks: packs, then maps, and the catalogue last.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsStr;
use std::time::SystemTime;

use serde::Serialize;

use super::client::Fetched;
use super::layout::{self, Catalogue, CatalogueItem, INDEXES, MAPS, Map, PACKS, Pack, VERSION};
use super::packing::{self, PlannedPack, PushItem, StoredPacks, build, plan};
use super::signed;
use super::store_lock::{Role, StoreLock};
use super::target::{PushTarget, StoredCatalogue};
use crate::digest::Sha256Digest;
use crate::error::{ErrorKind, Result, ensure};
use crate::limits;
use crate::report::progress;
use crate::signing::{PublicKey, SigningKey};
use crate::store::Objects;
use crate::sys::parallel;

pub(super) const UPLOADS_AT_ONCE: usize = 6;
pub(super) const REQUESTS_AT_ONCE: usize = 16;

pub(crate) struct PushOptions {
    pub(crate) prune: bool,
    pub(crate) repair: bool,
    pub(crate) sign_key: Option<SigningKey>,
    /// The keys whose signatures count when signing. They take in the public half of `sign_key`.
    pub(crate) keys: Vec<PublicKey>,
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
    target.prepare()?;
    // Wrong credentials, or a place that is no bucket, are best told from a read.
    target.read_catalogue()?;
    let mut lock = StoreLock::acquire(&target, Role::Push)?;
    let ours: HashSet<_> = items.iter().map(|item| &item.name).collect();
    // It returns whether a key has verified the catalogue.
    let check = |current: &StoredCatalogue| {
        let kept = current.catalogue.items.iter().filter(|item| !options.prune && !ours.contains(&item.ref_name()));
        let kept: Vec<_> = kept.collect();
        let is_verified = check_signature(&current.stored, kept.len(), options)?;
        check(&kept).map(|()| is_verified)
    };
    // This check spares the upload. The one that counts is made on the catalogue that is replaced.
    let current = target.read_catalogue()?;
    let vouched = if check(&current)? && !options.repair { &current.catalogue.items[..] } else { &[] };
    let mut stored_packs = match options.sign_key {
        Some(_) => read_checked_packs(&target, vouched, objects, items)?,
        None => StoredPacks::of(read_indexes(&target, options.repair)?),
    };

    if !options.repair {
        stored_packs.settled = current.catalogue.items.iter().map(|item| item.stream).collect();
    }
    let planned = plan(objects, items, &stored_packs, 1)?;
    let bar = progress::bar("uploading", Some(planned.iter().map(|pack| pack.size).sum()));
    let packs = parallel::try_map(&planned, UPLOADS_AT_ONCE, |plan| {
        upload(&target, objects, plan).inspect(|pack| bar.inc(pack.size))
    })?;
    let uploaded_bytes = packs.iter().map(Pack::stored_size).sum();
    packs.into_iter().for_each(|pack| stored_packs.add(pack));

    if lock.check().is_err() {
        lock = StoreLock::acquire(&target, Role::Push)?;
    }
    let entries = upload_maps(&target, &stored_packs, items, options.repair)?;
    let (mut replaced, mut other_items) = (HashMap::new(), 0);
    // The copy of the catalogue that `--expect` reads may be damaged too, so a repair writes it once in any case.
    let mut must_write = options.repair;
    if let Some(key) = &options.sign_key {
        must_write |= signed::signer(&current.stored, std::slice::from_ref(&key.public)).is_none();
    }
    let may_try = || lock.check();
    let catalogue = target.update_catalogue(may_try, |current| {
        // What no key has verified must not be signed, even under a name of ours.
        let is_believed = check(&current)? || options.sign_key.is_none();
        let Catalogue { items, serial, .. } = if is_believed { current.catalogue } else { Catalogue::of(Vec::new()) };
        let before = items.len();
        let kept = items.into_iter().filter(|item| !options.prune || ours.contains(&item.ref_name()));
        let mut by_name: BTreeMap<_, _> = kept.map(|item| (item.name.clone(), item)).collect();
        let mut changed = std::mem::take(&mut must_write) || by_name.len() != before;
        changed |= !is_believed || current.stored.is_empty();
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
        changed.then(|| encode(by_name.into_values().collect(), serial, options)).transpose()
    })?;
    let all: HashSet<_> = items.iter().flat_map(PushItem::objects).collect();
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

/// Returns the items as the catalogue is to have them, once all that they need is known to be in the store.
fn upload_maps(
    target: &PushTarget,
    stored_packs: &StoredPacks,
    items: &[PushItem],
    repair: bool,
) -> Result<Vec<CatalogueItem>> {
    let (maps, packs) = (target.list(MAPS)?, target.list(PACKS)?);
    parallel::try_map(items, REQUESTS_AT_ONCE, |item| {
        let map = stored_packs.map_of(item);
        let stored = layout::encode(&map)?;
        for pack in map.into_packs() {
            let (is_there, name) = (packs.get(&pack.name) == Some(&pack.stored_size()), layout::key(PACKS, &pack.name));
            ensure!(is_there, Io, "{target}/{name} has been deleted meanwhile; nothing was published, so push again");
        }
        let map = Sha256Digest::of(&stored);
        if repair || maps.get(&map) != Some(&(stored.len() as u64)) {
            target.put(&layout::key(MAPS, &map), stored)?;
        }
        Ok(CatalogueItem::new(&item.name, item.stream, map, item.summary.clone()))
    })
}

/// Returns whether one of the keys has signed the store's catalogue. Fails if the push must not replace it.
fn check_signature(stored: &[u8], kept_items: usize, options: &PushOptions) -> Result<bool> {
    if options.sign_key.is_none() {
        ensure!(signed::split(stored).is_none(), Refused, "the store is signed, so a push needs --sign-key");
        return Ok(false);
    }
    let is_verified = signed::signer(stored, &options.keys).is_some();
    ensure!(
        is_verified || kept_items == 0,
        Refused,
        "the store has {kept_items} names that this repository lacks, and this key has not signed them; \
         --prune withdraws them, and --key accepts another pusher's signature"
    );
    Ok(is_verified)
}

fn encode(items: Vec<CatalogueItem>, last_serial: Option<u64>, options: &PushOptions) -> Result<Vec<u8>> {
    let catalogue = Catalogue::of(items);
    let Some(key) = &options.sign_key else { return layout::encode(&catalogue) };
    // The clock keeps the number growing even when the last catalogue is lost or cannot be believed.
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
    let serial = Some(now.max(last_serial.unwrap_or(0).saturating_add(1)));
    signed::encode(&Catalogue { serial, ..catalogue }, key)
}

/// Returns the packs that may be reused under a signature: those in the maps of the `vouched` items, and those that
/// turn out to hold what their unsigned indexes say.
fn read_checked_packs(
    target: &PushTarget,
    vouched: &[CatalogueItem],
    objects: &Objects,
    items: &[PushItem],
) -> Result<StoredPacks> {
    let maps = parallel::try_map(vouched, REQUESTS_AT_ONCE, |item| {
        unless_damaged(target.get_by_digest(MAPS, &item.map, limits::MAP_BYTES, Map::parse).map(Map::into_packs))
    })?;
    let sizes = target.list(PACKS)?;
    let is_there = |pack: &Pack| sizes.get(&pack.name) == Some(&pack.stored_size());
    let mut stored_packs = StoredPacks::of(maps.into_iter().flatten().filter(is_there));
    let wanted = items.iter().flat_map(PushItem::objects).collect();
    let claimed: Vec<_> =
        read_indexes(target, false)?.iter().filter_map(|pack| stored_packs.news_in(pack, &wanted)).collect();
    let checked = parallel::try_map(&claimed, UPLOADS_AT_ONCE, |pack| {
        let check = |fetched: Fetched| packing::check(objects, pack, &fetched.bytes).map(|()| vec![pack.clone()]);
        unless_damaged(target.get(&layout::key(PACKS, &pack.name), pack.stored_size(), check))
    })?;
    checked.into_iter().flatten().for_each(|pack| stored_packs.add(pack));
    Ok(stored_packs)
}

fn unless_damaged(packs: Result<Vec<Pack>>) -> Result<Vec<Pack>> {
    match packs {
        Err(error) if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::NotFound) => {
            tracing::warn!("{error}; its objects are uploaded again");
            Ok(Vec::new())
        }
        packs => packs,
    }
}

/// Returns the store's packs, as their indexes describe them.
fn read_indexes(target: &PushTarget, repair: bool) -> Result<Vec<Pack>> {
    let sizes = target.list(PACKS)?;
    let mut indexed: Vec<_> = target.list(INDEXES)?.into_keys().filter(|name| sizes.contains_key(name)).collect();
    indexed.sort_unstable();
    let read_index = |name: &Sha256Digest| {
        if repair {
            target.get_by_digest(PACKS, name, limits::MAP_BYTES, |_| Ok(()))?;
        }
        target.get(&layout::key(INDEXES, name), limits::MAP_BYTES, |index| Ok(Map::parse(&index.bytes)?.packs))
    };
    let indexes = parallel::try_map(&indexed, REQUESTS_AT_ONCE, |name| unless_damaged(read_index(name)))?;
    Ok(indexes.into_iter().flatten().filter(|pack| sizes.get(&pack.name) == Some(&pack.stored_size())).collect())
}

fn upload(target: &PushTarget, objects: &Objects, plan: &PlannedPack) -> Result<Pack> {
    let (pack, stored) = build(objects, plan)?;
    let index = Map { version: VERSION, packs: vec![pack.clone()], starts: Vec::new() };
    target.put(&layout::key(PACKS, &pack.name), stored)?;
    target.put(&layout::key(INDEXES, &pack.name), layout::encode(&index)?)?;
    Ok(pack)
}
