//! Sets of the chunks of one pack, and how far to fetch ahead of a reader of them.

use std::ops::{BitAnd, BitOr, Range};

use super::layout::{CHUNK_BYTES, Chunk, PACK_BYTES, Pack, Piece};
use crate::digest::Sha256Digest;
use crate::store::ObjectId;

const CHUNKS_PER_PACK: usize = (PACK_BYTES / CHUNK_BYTES) as usize;
/// The window stops doubling at a whole pack.
const MOST_DOUBLINGS: usize = 4;
/// A streak of this many chunks carries the window on into the next pack.
const STREAK_FOR_NEXT_PACK: usize = 3;

/// A set of chunks, by their positions in a pack.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct ChunkSet(u32);

impl ChunkSet {
    /// Returns the chunks at these positions, without any that lie past the end of a full pack.
    pub(super) fn of(positions: Range<usize>) -> Self {
        Self((positions.start..positions.end.min(CHUNKS_PER_PACK)).fold(0, |bits, chunk| bits | (1 << chunk)))
    }

    /// Returns the chunks that hold a range of the uncompressed pack.
    pub(super) fn covering(offset: u64, length: u64) -> Self {
        let end = if length == 0 { 0 } else { (offset + length).div_ceil(CHUNK_BYTES) };
        Self::of((offset / CHUNK_BYTES) as usize..end as usize)
    }

    pub(super) fn holding(piece: &Piece) -> Self {
        Self::covering(piece.offset, piece.len())
    }

    /// Returns the chunks that hold a piece or an excerpt of an object that `is_wanted`.
    pub(super) fn wanted_of(pack: &Pack, is_wanted: impl Fn(&ObjectId) -> bool) -> Self {
        let mut chunks = pack.pieces.iter().filter(|piece| is_wanted(&piece.id)).map(Self::holding).collect::<Self>();
        let mut offset = 0;
        for excerpt in &pack.excerpts {
            if is_wanted(&excerpt.id) {
                chunks = chunks | Self::covering(offset, excerpt.length);
            }
            offset += excerpt.length;
        }
        chunks
    }

    pub(super) fn contains(self, chunk: usize) -> bool {
        self.0 & (1 << chunk) != 0
    }

    pub(super) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Returns the positions from the first chunk to the last.
    fn span(self) -> Range<usize> {
        self.0.trailing_zeros() as usize..(u32::BITS - self.0.leading_zeros()) as usize
    }

    pub(super) fn digests_in(self, pack: &Pack) -> impl Iterator<Item = &Sha256Digest> {
        let numbered = pack.chunks.iter().enumerate();
        numbered.filter(move |(chunk, _)| self.contains(*chunk)).map(|(_, Chunk(_, digest))| digest)
    }
}

/// Collects the union.
impl FromIterator<Self> for ChunkSet {
    fn from_iter<I: IntoIterator<Item = Self>>(sets: I) -> Self {
        sets.into_iter().fold(Self::default(), BitOr::bitor)
    }
}

impl BitAnd for ChunkSet {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for ChunkSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The chunks to fetch for a read. The window doubles for as long as chunks are read in order.
pub(super) struct Window {
    /// Positions past the end of the pack belong to the next one.
    positions: Range<usize>,
    /// The number of chunks that were read in a row just before the needed ones.
    streak: usize,
}

impl Window {
    /// `scope` has the chunks that the reader may want, and `read` those of them that it has read or needs now.
    /// `read_before` is the number that it has read in the previous pack.
    pub(super) fn new(needed: ChunkSet, scope: ChunkSet, read: ChunkSet, read_before: usize) -> Self {
        let needed = needed.span();
        let mut streak = (0..needed.start).rev().take_while(|chunk| read.contains(*chunk)).count();
        if streak == needed.start.saturating_sub(scope.span().start) {
            streak += read_before / 2;
        }
        let ahead = if streak == 0 { usize::from(read.len() > 1) } else { 1 << streak.min(MOST_DOUBLINGS) };
        Self { positions: needed.start..needed.end + ahead, streak }
    }

    pub(super) fn in_this_pack(&self) -> ChunkSet {
        ChunkSet::of(self.positions.clone())
    }

    /// `chunks` is the number of chunks that this pack has.
    pub(super) fn in_next_pack(&self, chunks: usize) -> Option<ChunkSet> {
        (self.streak >= STREAK_FOR_NEXT_PACK).then(|| ChunkSet::of(0..self.positions.end.saturating_sub(chunks)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the window for a read of `chunk` in a full pack, after reads of the chunks at `earlier`.
    fn window(chunk: usize, earlier: Range<usize>, read_before: usize) -> Window {
        let needed = ChunkSet::of(chunk..chunk + 1);
        Window::new(needed, ChunkSet::of(0..CHUNKS_PER_PACK), needed | ChunkSet::of(earlier), read_before)
    }

    #[test]
    fn a_range_of_bytes_is_covered_by_the_chunks_that_it_touches() {
        assert_eq!(ChunkSet::covering(0, CHUNK_BYTES), ChunkSet::of(0..1));
        assert_eq!(ChunkSet::covering(2 * CHUNK_BYTES - 1, 2).span(), 1..3);
        assert_eq!(ChunkSet::covering(0, PACK_BYTES), ChunkSet::of(0..CHUNKS_PER_PACK));
        assert_eq!(ChunkSet::covering(7, 0).len(), 0);
    }

    #[test]
    fn the_window_doubles_with_each_chunk_that_is_read_in_order() {
        let positions = [0, 1, 2, 3, 4, 5].map(|chunk| window(chunk, 0..chunk, 0).positions);
        assert_eq!(positions, [0..1, 1..4, 2..7, 3..12, 4..21, 5..22]);
        assert_eq!(window(9, 0..3, 0).in_this_pack(), ChunkSet::of(9..11), "a jump starts again from one chunk");
    }

    #[test]
    fn a_streak_carries_over_from_the_previous_pack_and_into_the_next() {
        assert_eq!(window(0, 0..0, 4).positions, 0..5);
        assert_eq!(window(1, 0..0, 4).positions, 1..2, "the first chunk was skipped");
        let last = ChunkSet::of(15..16);
        assert_eq!(Window::new(last, last, last, 6).in_next_pack(16), Some(ChunkSet::of(0..8)));
        assert_eq!(window(4, 0..4, 0).in_next_pack(16), Some(ChunkSet::of(0..5)));
        assert_eq!(window(15, 13..15, 0).in_next_pack(16), None);
    }
}
