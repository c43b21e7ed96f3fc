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
use super::target::Target;
use crate::digest::Sha256Digest;
use crate::error::{ErrorKind, Result, ensure};
use crate::report::progress;
use crate::store::record::Record;
use crate::store::{ObjectId, Objects};
use crate::sys::parallel;

const UPLOADS_AT_ONCE: usize = 6;
const REQUESTS_AT_ONCE: usize = 16;
const EMPTY_SKIPPABLE_FRAME: &[u8] = b"\x50\x2a\x4d\x18\0\0\0\0";
const NAME_ESCAPES: &AsciiSet = &CONTROLS.add(b'%');

pub(crate) struct Publication {
    pub(crate) name: Vec<u8>,
    pub(crate) stream: ObjectId,
    pub(crate) summary: Box<serde_json::value::RawValue>,
    /// What a walk of the item's tree reads.
    pub(crate) structure: Vec<ObjectId>,
    /// The rest, in the order of the tar.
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
    /// For `--expect`.
    pub(crate) catalogue: Sha256Digest,
    pub(crate) items: usize,
    /// Names in the catalogue that the repository does not have.
    pub(crate) other_items: usize,
    pub(crate) uploaded_packs: usize,
    pub(crate) uploaded_bytes: u64,
    pub(crate) uploaded_objects: usize,
    pub(crate) present_objects: usize,
    /// Items that have a recorded start.
    pub(crate) recorded_items: usize,
}

/// The packs that the remote has, and where each piece is in them.
#[derive(Default)]
struct Holdings {
    packs: Vec<Pack>,
    pieces: HashMap<(ObjectId, u64), (usize, usize)>,
    /// The packs of recorded starts, by what they hold.
    copies: HashMap<Vec<Excerpt>, Pack>,
}

impl Holdings {
    fn read(target: &Target, repair: bool) -> Result<Self> {
        let sizes = target.list(PACKS)?;
        let mut indexed: Vec<_> = target.list(INDEXES)?.into_keys().filter(|name| sizes.contains_key(name)).collect();
        indexed.sort_unstable();
        let check = |name: &Sha256Digest| {
            target.get(&layout::key(PACKS, name), |stored| {
                ensure!(Sha256Digest::of(stored) == *name, Damaged, "it does not match its digest");
                Ok(())
            })
        };
        let read = |name: &Sha256Digest| match repair
            .then(|| check(name))
            .transpose()
            .and_then(|_| target.get(&layout::key(INDEXES, name), Map::parse))
        {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                tracing::warn!("{error}; its objects are uploaded again");
                Ok(Vec::new())
            }
            index => index.map(|index| index.packs),
        };
        let mut holdings = Self::default();
        let packs = parallel::try_map(&indexed, REQUESTS_AT_ONCE, read)?.into_iter().flatten();
        packs
            .filter(|pack| sizes.get(&pack.name) == Some(&pack.stored_offset(pack.chunks.len())))
            .for_each(|pack| holdings.add(pack));
        Ok(holdings)
    }

    fn add(&mut self, pack: Pack) {
        if !pack.excerpts.is_empty() {
            self.copies.insert(pack.excerpts.clone(), pack);
            return;
        }
        for (at, piece) in pack.pieces.iter().enumerate() {
            self.pieces.entry((piece.id, piece.number)).or_insert((self.packs.len(), at));
        }
        self.packs.push(pack);
    }

    /// The packs come in order of first use, which is the order that a reader fetches ahead in.
    fn map_of(&self, item: &Publication) -> Map {
        let (mut packs, mut positions) = (Vec::new(), HashMap::new());
        for id in item.structure.iter().chain(&item.data) {
            for &(pack, at) in (0..).map_while(|number| self.pieces.get(&(*id, number))) {
                let Pack { name, size, structure, chunks, pieces, .. } = &self.packs[pack];
                let position = *positions.entry(pack).or_insert_with(|| {
                    packs.push(Pack {
                        name: *name,
                        size: *size,
                        structure: *structure,
                        chunks: chunks.clone(),
                        pieces: Vec::new(),
                        excerpts: Vec::new(),
                    });
                    packs.len() - 1
                });
                packs[position].pieces.push(pieces[at]);
            }
        }
        let start = |(stream, record): &(ObjectId, Record)| {
            let packs = start::lay_out(record).iter().map(|excerpts| self.copies[excerpts].clone()).collect();
            Start { stream: *stream, record: record.clone(), packs }
        };
        Map { version: VERSION, packs, starts: item.records.iter().map(start).collect() }
    }
}

/// What a pack that is yet to be uploaded holds.
enum Plan {
    Pieces { pieces: Vec<Piece>, structure: bool },
    Start(Vec<Excerpt>),
}

impl Plan {
    fn excerpts(&self) -> Vec<Excerpt> {
        match self {
            Self::Pieces { pieces, .. } => pieces.iter().map(Piece::excerpt).collect(),
            Self::Start(excerpts) => excerpts.clone(),
        }
    }
}

/// Packs that are being filled with one kind of piece.
#[derive(Default)]
struct Lane(Vec<Vec<Piece>>);

impl Lane {
    fn add(&mut self, piece: Piece) {
        let end = self.0.last().and_then(|pack| pack.last()).map(|last| last.offset + last.len());
        match (self.0.last_mut(), end.filter(|end| end + piece.len() <= PACK_BYTES)) {
            (Some(pack), Some(offset)) => pack.push(Piece { offset, ..piece }),
            _ => self.0.push(vec![piece]),
        }
    }
}

/// `check` is given the items that the store would keep beside `items`, and may refuse the push.
pub(crate) fn publish(
    location: &OsStr,
    objects: &Objects,
    items: &[Publication],
    options: &PushOptions,
    check: impl Fn(&[&CatalogueItem]) -> Result<()>,
) -> Result<PushReport> {
    let target = Target::open(location)?;
    let ours: HashSet<_> = items.iter().map(|item| &item.name).collect();
    let check = |catalogue: &Catalogue| {
        let kept = catalogue.items.iter().filter(|item| !options.prune && !ours.contains(&item.ref_name()));
        check(&kept.collect::<Vec<_>>())
    };
    // This check spares the upload. The one that counts is made on the catalogue that is replaced.
    check(&target.read_catalogue()?.catalogue)?;
    let mut holdings = Holdings::read(&target, options.repair)?;

    let ([mut structure, mut small, mut large], mut seen, mut uploaded_objects): ([Lane; 3], _, _) =
        (Default::default(), HashSet::new(), 0);
    for item in items {
        let ids = item.structure.iter().map(|id| (id, true)).chain(item.data.iter().map(|id| (id, false)));
        for (id, is_structure) in ids.filter(|(id, _)| seen.insert(**id)) {
            let object_size = objects.size(id)?;
            let lane = if is_structure {
                &mut structure
            } else if object_size <= layout::LARGE_OBJECT {
                &mut small
            } else {
                &mut large
            };
            let missing = (0..layout::piece_count(id, object_size))
                .filter(|number| !holdings.pieces.contains_key(&(*id, *number)));
            let added = missing.map(|number| lane.add(Piece { id: *id, object_size, number, offset: 0 })).count();
            uploaded_objects += usize::from(added > 0);
        }
    }
    let mut planned = Vec::new();
    for (Lane(packs), structure) in [(structure, true), (small, false), (large, false)] {
        planned.extend(packs.into_iter().map(|pieces| Plan::Pieces { pieces, structure }));
    }
    let copies = items.iter().flat_map(|item| &item.records).flat_map(|(_, record)| start::lay_out(record));
    let missing: HashSet<_> = copies.filter(|excerpts| !holdings.copies.contains_key(excerpts)).collect();
    planned.extend(missing.into_iter().map(Plan::Start));
    let total = planned.iter().flat_map(Plan::excerpts).map(|excerpt| excerpt.length).sum();
    let bar = progress::bar("uploading", Some(total));
    let packs = parallel::try_map(&planned, UPLOADS_AT_ONCE, |plan| {
        let pack = upload(&target, objects, plan)?;
        bar.inc(pack.size);
        Ok(pack)
    })?;
    let uploaded_bytes = packs.iter().map(|pack| pack.stored_offset(pack.chunks.len())).sum();
    packs.into_iter().for_each(|pack| holdings.add(pack));

    let maps = target.list(MAPS)?;
    let entries = parallel::try_map(items, REQUESTS_AT_ONCE, |item| {
        let stored = layout::encode(&holdings.map_of(item))?;
        let map = Sha256Digest::of(&stored);
        if options.repair || maps.get(&map) != Some(&(stored.len() as u64)) {
            target.put(&layout::key(MAPS, &map), stored)?;
        }
        Ok(CatalogueItem {
            name: percent_encode(&item.name, NAME_ESCAPES).to_string(),
            stream: item.stream,
            map,
            summary: item.summary.clone(),
        })
    })?;

    let (mut replaced, mut other_items) = (HashMap::new(), 0);
    let catalogue = target.update_catalogue(|catalogue| {
        check(catalogue)?;
        let before = catalogue.items.len();
        let kept = catalogue.items.drain(..).filter(|item| !options.prune || ours.contains(&item.ref_name()));
        let mut by_name: BTreeMap<_, _> = kept.map(|item| (item.name.clone(), item)).collect();
        let mut changed = by_name.len() != before;
        for entry in &entries {
            let current = by_name.get(&entry.name).map(CatalogueItem::value);
            // A name that another pusher has set meanwhile stays theirs, or the two would take turns for ever.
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
    let present_objects = seen.len() - uploaded_objects;
    Ok(PushReport {
        catalogue,
        items: items.len(),
        other_items,
        uploaded_packs: planned.len(),
        uploaded_bytes,
        uploaded_objects,
        present_objects,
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

fn upload(target: &Target, objects: &Objects, plan: &Plan) -> Result<Pack> {
    let mut raw = Vec::with_capacity(PACK_BYTES as usize);
    for excerpt in plan.excerpts() {
        read_excerpt(objects, excerpt, &mut raw)?;
    }
    let (mut compressor, mut stored, mut chunks) = (zstd::bulk::Compressor::new(3)?, Vec::new(), Vec::new());
    for chunk in raw.chunks(CHUNK_BYTES as usize) {
        let frame = compressor.compress(chunk)?;
        chunks.push(Chunk(frame.len() as u64, Sha256Digest::of(chunk)));
        stored.extend_from_slice(&frame);
    }
    let (structure, pieces, excerpts) = match plan {
        Plan::Pieces { pieces, structure } => (*structure, pieces.clone(), Vec::new()),
        Plan::Start(excerpts) => {
            // A start may read just what a pack of pieces holds, and the two must not share a name and an index.
            stored.extend_from_slice(EMPTY_SKIPPABLE_FRAME);
            chunks.last_mut().expect("no excerpt is empty").0 += EMPTY_SKIPPABLE_FRAME.len() as u64;
            (false, Vec::new(), excerpts.clone())
        }
    };
    let pack = Pack { name: Sha256Digest::of(&stored), size: raw.len() as u64, structure, chunks, pieces, excerpts };
    target.put(&layout::key(PACKS, &pack.name), stored)?;
    target.put(
        &layout::key(INDEXES, &pack.name),
        layout::encode(&Map { version: VERSION, packs: vec![pack.clone()], starts: Vec::new() })?,
    )?;
    Ok(pack)
}
