//! Places the frames of Wasm binaries, so that a reader of one fetches little of any other.
//!
//! A reader fetches whole chunks, and binaries share frames. So chunks are shared only up to a quarter of their size,
//! with zeros after that. A frame that lies among many which a binary does not need is stored a second time.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::layout::{CHUNK_BYTES, PACK_BYTES, Piece};
use crate::store::ObjectId;

/// A group of pieces joins those in a chunk only if all of them fit in this much.
const SHARED_BYTES: u64 = CHUNK_BYTES / 4;

/// A binary may cost a quarter more than its frames, and one chunk. The chunk of its stream takes a share of that, and
/// the frames of others may take this much.
const TOLERATED_BYTES: u64 = CHUNK_BYTES - SHARED_BYTES;
/// A push aims lower, since the chunk that it is filling has yet to grow.
const PLANNED_BYTES: u64 = TOLERATED_BYTES - 3 * SHARED_BYTES / 2;

/// A piece, and the index of the pack that it is in.
pub(super) type Location = (Piece, usize);

/// Every place where each piece is, and what each chunk costs to fetch.
#[derive(Clone, Default)]
pub(super) struct Locations {
    /// The key is an object and the number of a piece.
    pub(super) pieces: HashMap<(ObjectId, u64), Vec<Location>>,
    /// The stored size of each chunk of each pack.
    pub(super) chunk_sizes: Vec<Vec<u64>>,
}

/// Pieces in neighbouring chunks of one pack.
pub(super) struct Run {
    pub(super) locations: Vec<Location>,
    needed_bytes: u64,
    fetched_bytes: u64,
    /// Each of its pieces is somewhere else too.
    is_avoidable: bool,
}

impl Run {
    /// The rank must not depend on the order of the packs, or two pushes of the same would make different maps.
    fn rank(&self) -> (u64, u64, ObjectId, u64, u64) {
        let (first, _) = self.locations[0];
        (1000 * self.fetched_bytes / self.needed_bytes.max(1), self.fetched_bytes, first.id, first.number, first.offset)
    }
}

fn chunks_of(piece: &Piece) -> std::ops::Range<usize> {
    (piece.offset / CHUNK_BYTES) as usize..(piece.offset + piece.len()).div_ceil(CHUNK_BYTES) as usize
}

impl Locations {
    pub(super) fn add(&mut self, piece: Piece, pack: usize) {
        let places = self.pieces.entry((piece.id, piece.number)).or_default();
        if !places.iter().any(|(other, other_pack)| (other.offset, *other_pack) == (piece.offset, pack)) {
            places.push((piece, pack));
        }
    }

    /// Adds a piece of a pack that is only planned. Frames do not compress, and zeros cost nothing.
    pub(super) fn add_planned(&mut self, piece: Piece, pack: usize) {
        self.add(piece, pack);
        self.chunk_sizes.resize(self.chunk_sizes.len().max(pack + 1), Vec::new());
        let sizes = &mut self.chunk_sizes[pack];
        sizes.resize(sizes.len().max(chunks_of(&piece).end), 0);
        for chunk in chunks_of(&piece) {
            let start = chunk as u64 * CHUNK_BYTES;
            sizes[chunk] += (piece.offset + piece.len()).min(start + CHUNK_BYTES) - piece.offset.max(start);
        }
    }

    /// Returns the places of each piece of an object.
    pub(super) fn of(&self, id: ObjectId) -> impl Iterator<Item = &Vec<Location>> {
        (0..).map_while(move |number| self.pieces.get(&(id, number)))
    }

    /// Groups the locations into runs.
    fn runs(&self, locations: impl Iterator<Item = Location>) -> Vec<Run> {
        let in_order: BTreeMap<_, _> =
            locations.map(|(piece, pack)| ((pack, piece.offset, piece.id), (piece, pack))).collect();
        let (mut runs, mut reached) = (Vec::<Run>::new(), None);
        for (piece, pack) in in_order.into_values() {
            let mut chunks = chunks_of(&piece);
            match reached {
                Some((last_pack, end)) if last_pack == pack && chunks.start < end => chunks = end..chunks.end.max(end),
                _ => runs.push(Run { locations: Vec::new(), needed_bytes: 0, fetched_bytes: 0, is_avoidable: true }),
            }
            reached = Some((pack, chunks.end));
            let run = runs.last_mut().expect("one was just added or found");
            run.locations.push((piece, pack));
            run.is_avoidable &= self.pieces[&(piece.id, piece.number)].len() > 1;
            run.needed_bytes += piece.len();
            run.fetched_bytes += self.chunk_sizes[pack].get(chunks).unwrap_or_default().iter().sum::<u64>();
        }
        runs
    }

    /// Chooses one place for each piece of `objects` that has any, so that fetching all of them costs little. The runs
    /// that waste least come first.
    pub(super) fn choose(&self, objects: &[ObjectId]) -> Vec<Run> {
        let all = self.runs(objects.iter().flat_map(|id| self.of(*id)).flatten().copied());
        let mut candidates: BTreeMap<_, _> = all.into_iter().map(|run| ((run.is_avoidable, run.rank()), run)).collect();
        let (mut placed, mut chosen) = (HashSet::new(), Vec::new());
        while let Some((_, run)) = candidates.pop_first() {
            let is_open = |(piece, _): &Location| !placed.contains(&(piece.id, piece.number));
            if run.locations.iter().all(is_open) {
                // A pack can hold a piece twice.
                chosen.extend(run.locations.into_iter().filter(|(piece, _)| placed.insert((piece.id, piece.number))));
            } else {
                let rest = self.runs(run.locations.into_iter().filter(is_open));
                candidates.extend(rest.into_iter().map(|run| ((run.is_avoidable, run.rank()), run)));
            }
        }
        let mut runs = self.runs(chosen.into_iter());
        runs.sort_by_key(Run::rank);
        runs
    }

    /// Returns the pieces of `objects` to store again, beside `new_bytes` of others that have no place yet.
    pub(super) fn badly_placed(&self, objects: &[ObjectId], new_bytes: u64) -> Vec<Piece> {
        let mut runs = self.choose(objects);
        let needed = new_bytes + runs.iter().map(|run| run.needed_bytes).sum::<u64>();
        let waste_of = |run: &Run| run.fetched_bytes.saturating_sub(run.needed_bytes);
        let (mut waste, mut pieces) = (runs.iter().map(waste_of).sum::<u64>(), Vec::new());
        // A binary that has been pushed is left alone for longer, since others join its chunks afterwards.
        if new_bytes == 0 && waste <= needed / 5 + TOLERATED_BYTES {
            return pieces;
        }
        while waste > needed / 10 + PLANNED_BYTES
            && let Some(worst) = runs.pop()
        {
            waste -= waste_of(&worst);
            pieces.extend(worst.locations.into_iter().map(|(piece, _)| piece));
        }
        pieces
    }
}

/// Returns where a group of `length` bytes begins in a pack that has `size` so far, or `None` for in a new pack.
pub(super) fn start_of_group(size: u64, length: u64) -> Option<u64> {
    let start = if size % CHUNK_BYTES + length <= SHARED_BYTES { size } else { size.next_multiple_of(CHUNK_BYTES) };
    (start + length <= PACK_BYTES).then_some(start)
}
