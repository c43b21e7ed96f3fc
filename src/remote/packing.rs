//! Plans and builds the packs for the objects that a store lacks, wherever they are to go.

use std::collections::{HashMap, HashSet};

use super::layout::{self, CHUNK_BYTES, Chunk, Excerpt, Map, PACK_BYTES, Pack, Piece, Start, VERSION};
use super::placement::{Location, Locations, start_of_group};
use super::start;
use crate::digest::Sha256Digest;
use crate::error::{Result, bail, ensure, error};
use crate::store::record::Record;
use crate::store::{ObjectId, Objects};

pub(super) const EMPTY_SKIPPABLE_FRAME: &[u8] = b"\x50\x2a\x4d\x18\0\0\0\0";

pub(crate) struct PushItem {
    pub(crate) name: Vec<u8>,
    pub(crate) stream: ObjectId,
    pub(crate) summary: Box<serde_json::value::RawValue>,
    /// The objects that a walk of the item's tree reads.
    pub(crate) structure: Vec<ObjectId>,
    /// The other objects, in the order of the tar.
    pub(crate) data: Vec<ObjectId>,
    /// It is read whole, and shares objects all over with its like. So it is placed by the rules in `placement.rs`.
    pub(crate) is_wasm: bool,
    /// The recorded starts of its streams. They name only its own objects, at their true sizes.
    pub(crate) records: Vec<(ObjectId, Record)>,
}

impl PushItem {
    pub(super) fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.structure.iter().chain(&self.data).copied()
    }
}

/// The packs that the store has, and where each piece is in them.
#[derive(Default)]
pub(super) struct StoredPacks {
    /// The packs of pieces, each without its list of them.
    packs: Vec<Pack>,
    positions: HashMap<(Sha256Digest, u64, Vec<Chunk>), usize>,
    locations: Locations,
    /// The packs of recorded starts, by what they hold.
    copies: HashMap<Vec<Excerpt>, Pack>,
    /// The streams of the items that are to stay as they are placed, so that a second push uploads nothing.
    pub(super) settled: HashSet<ObjectId>,
}

impl StoredPacks {
    pub(super) fn of(packs: impl IntoIterator<Item = Pack>) -> Self {
        let mut stored_packs = Self::default();
        packs.into_iter().for_each(|pack| stored_packs.add(pack));
        stored_packs
    }

    pub(super) fn add(&mut self, mut pack: Pack) {
        if !pack.excerpts.is_empty() {
            self.copies.insert(pack.excerpts.clone(), pack);
            return;
        }
        let pieces = std::mem::take(&mut pack.pieces);
        // Several maps may each name some of one pack's pieces. Only a pack that is described alike is the same.
        let position = *self.positions.entry((pack.name, pack.size, pack.chunks.clone())).or_insert_with(|| {
            self.locations.chunk_sizes.push(pack.chunks.iter().map(|Chunk(stored, _)| *stored).collect());
            self.packs.push(pack);
            self.packs.len() - 1
        });
        pieces.into_iter().for_each(|piece| self.locations.add(piece, position));
    }

    fn has(&self, piece: &Piece) -> bool {
        self.locations.pieces.contains_key(&(piece.id, piece.number))
    }

    /// Returns one place for each of the item's pieces, in the order of its objects.
    fn locate(&self, item: &PushItem) -> Vec<Location> {
        let mut chosen = HashMap::new();
        if item.is_wasm {
            let runs = self.locations.choose(&item.data);
            chosen.extend(runs.into_iter().flat_map(|run| run.locations).map(|at| ((at.0.id, at.0.number), at)));
        }
        let first_places = item.objects().flat_map(|id| self.locations.of(id)).map(|places| places[0]);
        first_places.map(|first| *chosen.get(&(first.0.id, first.0.number)).unwrap_or(&first)).collect()
    }

    /// Returns the parts of `pack` that hold pieces of `wanted` objects which no pack here has, if there are any.
    pub(super) fn news_in(&self, pack: &Pack, wanted: &HashSet<ObjectId>) -> Option<Pack> {
        let is_new = |piece: &&Piece| wanted.contains(&piece.id) && !self.has(piece);
        let pieces: Vec<_> = pack.pieces.iter().filter(is_new).copied().collect();
        (!pieces.is_empty()).then(|| Pack { pieces, excerpts: Vec::new(), chunks: pack.chunks.clone(), ..*pack })
    }

    /// The packs come in order of first use, which is the order that a reader fetches ahead in.
    pub(super) fn packs_of(&self, item: &PushItem) -> Vec<Pack> {
        let (mut packs, mut positions) = (Vec::new(), HashMap::new());
        for (piece, pack) in self.locate(item) {
            let position = *positions.entry(pack).or_insert_with(|| {
                packs.push(self.packs[pack].clone());
                packs.len() - 1
            });
            packs[position].pieces.push(piece);
        }
        packs
    }

    pub(super) fn map_of(&self, item: &PushItem) -> Map {
        let start = |(stream, record): &(ObjectId, Record)| {
            let packs = start::lay_out(record).iter().map(|excerpts| self.copies[excerpts].clone()).collect();
            Start { stream: *stream, record: record.clone(), packs }
        };
        Map { version: VERSION, packs: self.packs_of(item), starts: item.records.iter().map(start).collect() }
    }
}

/// A pack that is yet to be uploaded. It holds either pieces or a recorded start's excerpts.
#[derive(Clone, Default)]
pub(super) struct PlannedPack {
    pub(super) size: u64,
    structure: bool,
    pub(super) pieces: Vec<Piece>,
    excerpts: Vec<Excerpt>,
}

/// Returns the packs for all that the store lacks. A piece goes into the first of the last `open_packs` that has room.
/// With one, pieces lie in the order in which they are read. With more, the packs are fewer.
pub(super) fn plan(
    objects: &Objects,
    items: &[PushItem],
    stored_packs: &StoredPacks,
    open_packs: usize,
) -> Result<Vec<PlannedPack>> {
    // Structure, small objects and large objects go into packs of their own.
    let (mut by_kind, mut seen) = ([const { Vec::<PlannedPack>::new() }; 3], HashSet::new());
    for item in items.iter().filter(|item| !item.is_wasm) {
        let ids = item.structure.iter().map(|id| (*id, true)).chain(item.data.iter().map(|id| (*id, false)));
        for (id, structure) in ids.filter(|(id, _)| seen.insert(*id)) {
            for piece in pieces_of(objects, id)?.filter(|piece| !stored_packs.has(piece)) {
                let packs =
                    &mut by_kind[if structure { 0 } else { 1 + usize::from(piece.object_size > layout::LARGE_OBJECT) }];
                let mut open = packs.len().saturating_sub(open_packs)..packs.len();
                let position = open.find(|&open| packs[open].size + piece.len() <= PACK_BYTES).unwrap_or_else(|| {
                    packs.push(PlannedPack { structure, ..PlannedPack::default() });
                    packs.len() - 1
                });
                let pack = &mut packs[position];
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
    let mut planned: Vec<_> = by_kind.into_iter().flatten().collect();
    if items.iter().any(|item| item.is_wasm) {
        planned = plan_wasm(objects, items, stored_packs, planned)?;
    }
    Ok(planned.into_iter().chain(of_starts).collect())
}

fn pieces_of(objects: &Objects, id: ObjectId) -> Result<impl Iterator<Item = Piece> + use<>> {
    let object_size = objects.size(&id)?;
    Ok((0..layout::piece_count(&id, object_size)).map(move |number| Piece { id, object_size, number, offset: 0 }))
}

/// Adds the packs of the Wasm binaries to those that are `planned` for the other items.
fn plan_wasm(
    objects: &Objects,
    items: &[PushItem],
    stored_packs: &StoredPacks,
    mut planned: Vec<PlannedPack>,
) -> Result<Vec<PlannedPack>> {
    let (mut locations, first_planned) = (stored_packs.locations.clone(), stored_packs.packs.len());
    for (position, pack) in planned.iter().enumerate() {
        pack.pieces.iter().for_each(|piece| locations.add_planned(*piece, first_planned + position));
    }
    // These are the packs that are being filled with data and with structure.
    let mut open = [None::<usize>; 2];
    for item in items.iter().filter(|item| item.is_wasm) {
        for (ids, structure) in [(&item.structure, true), (&item.data, false)] {
            let mut group = Vec::new();
            for id in ids {
                group.extend(
                    pieces_of(objects, *id)?.filter(|piece| !locations.pieces.contains_key(&(*id, piece.number))),
                );
            }
            if !structure && !stored_packs.settled.contains(&item.stream) {
                group.extend(locations.badly_placed(ids, group.iter().map(Piece::len).sum()));
            }
            let open = &mut open[usize::from(structure)];
            let mut next = open.and_then(|open| start_of_group(planned[open].size, group.iter().map(Piece::len).sum()));
            for piece in group {
                let offset = next.filter(|offset| offset + piece.len() <= PACK_BYTES).unwrap_or_else(|| {
                    *open = Some(planned.len());
                    planned.push(PlannedPack { structure, ..PlannedPack::default() });
                    0
                });
                let (piece, position) = (Piece { offset, ..piece }, open.expect("a pack is open"));
                planned[position].pieces.push(piece);
                planned[position].size = offset + piece.len();
                locations.add_planned(piece, first_planned + position);
                next = Some(offset + piece.len());
            }
        }
    }
    Ok(planned)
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

/// Returns the pack, and its bytes as they are stored.
pub(super) fn build(objects: &Objects, plan: &PlannedPack) -> Result<(Pack, Vec<u8>)> {
    let PlannedPack { size, structure, pieces, excerpts } = plan.clone();
    let mut raw = Vec::with_capacity(size as usize);
    for piece in &pieces {
        raw.resize(piece.offset as usize, 0);
        read_excerpt(objects, piece.excerpt(), &mut raw)?;
    }
    for excerpt in &excerpts {
        read_excerpt(objects, *excerpt, &mut raw)?;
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
    Ok((Pack { name: Sha256Digest::of(&stored), size, structure, chunks, pieces, excerpts }, stored))
}

/// Fails unless `stored` is the pack, and has our own bytes for each of its pieces.
pub(super) fn check(objects: &Objects, pack: &Pack, mut stored: &[u8]) -> Result<()> {
    let is_itself = Sha256Digest::of(stored) == pack.name && stored.len() as u64 == pack.stored_size();
    ensure!(is_itself, Damaged, "it does not match its digest");
    let mut raw = Vec::new();
    for (chunk, Chunk(length, digest)) in pack.chunks.iter().enumerate() {
        let frame = stored.split_off(..*length as usize).expect("the sizes add up");
        let bytes = pack.decode_chunk(chunk, frame).filter(|bytes| Sha256Digest::of(bytes) == *digest);
        raw.extend(bytes.ok_or_else(|| error!(Damaged, "chunk {chunk} is not what is said of it"))?);
    }
    for piece in &pack.pieces {
        let mut ours = Vec::new();
        if objects.size(&piece.id)? == piece.object_size {
            read_excerpt(objects, piece.excerpt(), &mut ours)?;
            if raw[piece.offset as usize..].starts_with(&ours) {
                continue;
            }
        }
        bail!(Damaged, "it does not hold object {} as is said of it", piece.id.path());
    }
    Ok(())
}
