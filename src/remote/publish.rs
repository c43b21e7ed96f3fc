//! Uploads what a remote store lacks: packs, then maps, and the catalogue last.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsStr;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use serde::Serialize;

use super::layout::{
    self, CHUNK_BYTES, Catalogue, CatalogueItem, Chunk, Excerpt, INDEXES, MAPS, Map, PACK_BYTES, PACKS, Pack, Piece,
    Start, VERSION,
};
use super::start;
use super::target::PushTarget;
use crate::digest::Sha256Digest;
use crate::error::{ErrorKind, Result, ensure};
use crate::limits;
use crate::report::progress;
use crate::store::record::Record;
use crate::store::{ObjectId, Objects};
use crate::sys::parallel;

const UPLOADS_AT_ONCE: usize = 6;
const REQUESTS_AT_ONCE: usize = 16;
const EMPTY_SKIPPABLE_FRAME: &[u8] = b"\x50\x2a\x4d\x18\0\0\0\0";
const NAME_ESCAPES: &AsciiSet = &CONTROLS.add(b'%');

pub(crate) struct PushItem {
    pub(crate) name: Vec<u8>,
    pub(crate) stream: ObjectId,
    pub(crate) summary: Box<serde_json::value::RawValue>,
    /// The objects that a walk of the item's tree reads.
    pub(crate) structure: Vec<ObjectId>,
    /// The other objects, in the order of the tar.
    pub(crate) data: Vec<ObjectId>,
    /// The recorded starts of its streams. They name only its own objects, at their true sizes.
    pub(crate) records: Vec<(ObjectId, Record)>,
}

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

/// The packs that the store has, and where each piece is in them.
#[derive(Default)]
struct StoredPacks {
    /// The packs of pieces, each without its list of them.
    packs: Vec<Pack>,
    /// Each piece and the index of its pack, by object and number.
    pieces: HashMap<(ObjectId, u64), (Piece, usize)>,
    /// The packs of recorded starts, by what they hold.
    copies: HashMap<Vec<Excerpt>, Pack>,
}

impl StoredPacks {
    fn read(target: &PushTarget, repair: bool) -> Result<Self> {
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
        let mut stored_packs = Self::default();
        for pack in indexes.into_iter().flatten().filter(|pack| sizes.get(&pack.name) == Some(&pack.stored_size())) {
            stored_packs.add(pack);
        }
        Ok(stored_packs)
    }

    fn add(&mut self, mut pack: Pack) {
        if !pack.excerpts.is_empty() {
            self.copies.insert(pack.excerpts.clone(), pack);
            return;
        }
        for piece in std::mem::take(&mut pack.pieces) {
            self.pieces.entry((piece.id, piece.number)).or_insert((piece, self.packs.len()));
        }
        self.packs.push(pack);
    }

    /// The packs come in order of first use, which is the order that a reader fetches ahead in.
    fn map_of(&self, item: &PushItem) -> Map {
        let (mut packs, mut positions) = (Vec::new(), HashMap::new());
        for id in item.structure.iter().chain(&item.data) {
            for &(piece, pack) in (0..).map_while(|number| self.pieces.get(&(*id, number))) {
                let position = *positions.entry(pack).or_insert_with(|| {
                    packs.push(self.packs[pack].clone());
                    packs.len() - 1
                });
                packs[position].pieces.push(piece);
            }
        }
        let start = |(stream, record): &(ObjectId, Record)| {
            let packs = start::lay_out(record).iter().map(|excerpts| self.copies[excerpts].clone()).collect();
            Start { stream: *stream, record: record.clone(), packs }
        };
        Map { version: VERSION, packs, starts: item.records.iter().map(start).collect() }
    }
}

/// A pack that is yet to be uploaded. It holds either pieces or a recorded start's excerpts.
#[derive(Clone, Default)]
struct PlannedPack {
    size: u64,
    structure: bool,
    pieces: Vec<Piece>,
    excerpts: Vec<Excerpt>,
}

/// Returns the packs for all that the store lacks.
fn plan(objects: &Objects, items: &[PushItem], stored_packs: &StoredPacks) -> Result<Vec<PlannedPack>> {
    // Structure, small objects and large objects go into packs of their own.
    let (mut by_kind, mut seen) = ([const { Vec::<PlannedPack>::new() }; 3], HashSet::new());
    for item in items {
        let ids = item.structure.iter().map(|id| (*id, true)).chain(item.data.iter().map(|id| (*id, false)));
        for (id, structure) in ids.filter(|(id, _)| seen.insert(*id)) {
            let object_size = objects.size(&id)?;
            let packs = &mut by_kind[if structure { 0 } else { 1 + usize::from(object_size > layout::LARGE_OBJECT) }];
            let numbers = 0..layout::piece_count(&id, object_size);
            for number in numbers.filter(|number| !stored_packs.pieces.contains_key(&(id, *number))) {
                let piece = Piece { id, object_size, number, offset: 0 };
                if packs.last().is_none_or(|pack| pack.size + piece.len() > PACK_BYTES) {
                    packs.push(PlannedPack { structure, ..PlannedPack::default() });
                }
                let pack = packs.last_mut().expect("there is room in one");
                pack.pieces.push(Piece { offset: pack.size, ..piece });
                pack.size += piece.len();
            }
        }
    }
    let copies = items.iter().flat_map(|item| &item.records).flat_map(|(_, record)| start::lay_out(record));
    let missing: HashSet<_> = copies.filter(|excerpts| !stored_packs.copies.contains_key(excerpts)).collect();
    let of_starts = missing.into_iter().map(|excerpts| {
        let size = excerpts.iter().map(|excerpt| excerpt.length).sum();
        PlannedPack { size, excerpts, ..PlannedPack::default() }
    });
    Ok(by_kind.into_iter().flatten().chain(of_starts).collect())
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
    let mut stored_packs = StoredPacks::read(&target, options.repair)?;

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

/// Every byte is checked on its way out, so damage here never becomes damage there.
fn read_excerpt(objects: &Objects, Excerpt { id, offset, length }: Excerpt, out: &mut Vec<u8>) -> Result<()> {
    let (end, size) = (out.len() + length as usize, objects.size(&id)?);
    let hash_bytes = layout::hash_file_bytes(&id, size);
    let is_within = offset + length <= hash_bytes + size;
    ensure!(is_within, Damaged, "object {}: it has shrunk during the push", id.path());
    if offset < hash_bytes {
        let hash_file = objects.hash_file(&id, size)?;
        out.extend_from_slice(&hash_file[offset as usize..hash_bytes.min(offset + length) as usize]);
    }
    let start = out.len();
    out.resize(end, 0);
    objects.read(&id, size, &mut out[start..], offset.saturating_sub(hash_bytes))
}

fn upload(target: &PushTarget, objects: &Objects, plan: &PlannedPack) -> Result<Pack> {
    let PlannedPack { size, structure, pieces, excerpts } = plan.clone();
    let mut raw = Vec::with_capacity(size as usize);
    for excerpt in pieces.iter().map(Piece::excerpt).chain(excerpts.iter().copied()) {
        read_excerpt(objects, excerpt, &mut raw)?;
    }
    let (mut compressor, mut stored, mut chunks) = (zstd::bulk::Compressor::new(3)?, Vec::new(), Vec::new());
    for chunk in raw.chunks(CHUNK_BYTES as usize) {
        let frame = compressor.compress(chunk)?;
        chunks.push(Chunk(frame.len() as u64, Sha256Digest::of(chunk)));
        stored.extend_from_slice(&frame);
    }
    // A start may read just what a pack of pieces holds, and the two must not share a name and an index.
    if !excerpts.is_empty() {
        stored.extend_from_slice(EMPTY_SKIPPABLE_FRAME);
        chunks.last_mut().expect("no excerpt is empty").0 += EMPTY_SKIPPABLE_FRAME.len() as u64;
    }
    let pack = Pack { name: Sha256Digest::of(&stored), size, structure, chunks, pieces, excerpts };
    let index = Map { version: VERSION, packs: vec![pack.clone()], starts: Vec::new() };
    target.put(&layout::key(PACKS, &pack.name), stored)?;
    target.put(&layout::key(INDEXES, &pack.name), layout::encode(&index)?)?;
    Ok(pack)
}
