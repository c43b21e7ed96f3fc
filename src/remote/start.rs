//! A recorded start in a pushed store: copies of the recorded ranges, end to end in packs of their own.
//!
//! Every byte stays in its usual pack too, which is where a reader goes that does not know of
//! starts, or finds a copy damaged.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::chunk_set::ChunkSet;
use super::fetcher::Fetcher;
use super::layout::{CHUNK_BYTES, Chunk, Excerpt, PACK_BYTES, Pack, Start};
use crate::report::warn_once;
use crate::store::ObjectId;
use crate::store::record::{Record, Span};
use crate::store::verity::{self, BLOCK, SMALL_OBJECT};

/// A hash file up to this size is copied whole.
const WHOLE_HASH_BYTES: u64 = 64 << 10;
/// How many packs are fetched at once: the one that is being read, and those after it.
const PACKS_AHEAD: usize = 3;

/// Returns the parts of an object's blob that a checked read of `span` needs.
fn blob_ranges(span: &Span) -> Vec<Range<u64>> {
    let block = BLOCK as u64;
    if span.object_size <= SMALL_OBJECT {
        return Vec::from([0..span.object_size; 1]);
    }
    let (leaves, branches) = verity::hash_file_layout(span.id.algorithm(), span.object_size);
    let (hashes, blocks) = (leaves + branches, span.offset / block..span.range().end.div_ceil(block));
    let data = hashes + blocks.start * block..hashes + span.object_size.min(blocks.end * block);
    if hashes <= WHOLE_HASH_BYTES {
        return vec![0..hashes, data];
    }
    let per_block = block / span.id.algorithm().digest_bytes() as u64;
    let covering = blocks.start / per_block * block..leaves.min(blocks.end.div_ceil(per_block) * block);
    vec![leaves..hashes, covering, data]
}

/// Returns what each pack of a start holds, in the order of the record.
pub(super) fn lay_out(record: &Record) -> Vec<Vec<Excerpt>> {
    let (mut packs, mut room, mut seen) = (Vec::<Vec<Excerpt>>::new(), 0, HashSet::new());
    for span in &record.ranges {
        for mut range in blob_ranges(span).into_iter().filter(|range| seen.insert((span.id, range.clone()))) {
            while !range.is_empty() {
                if room == 0 {
                    packs.push(Vec::new());
                    room = PACK_BYTES;
                }
                let (pack, length) =
                    (packs.last_mut().expect("there is room in one"), room.min(range.end - range.start));
                match pack.last_mut() {
                    Some(last) if last.id == span.id && last.offset + last.length == range.start => {
                        last.length += length
                    }
                    _ => pack.push(Excerpt { id: span.id, offset: range.start, length }),
                }
                (range.start, room) = (range.start + length, room - length);
            }
        }
    }
    packs
}

struct StartPack {
    pack: Arc<Pack>,
    /// The chunks that are worth fetching ahead.
    wanted: ChunkSet,
    is_asked_for: AtomicBool,
}

struct LoadedStart {
    stream: ObjectId,
    record: Record,
    packs: Vec<StartPack>,
    /// The start has begun and none of its copies has failed, so they are worth fetching.
    is_active: AtomicBool,
}

/// Where an excerpt is.
#[derive(Clone, Copy)]
struct ExcerptLocation {
    start: usize,
    pack: usize,
    offset: u64,
}

/// The recorded starts of one item.
#[derive(Default)]
pub(super) struct Starts {
    starts: Vec<LoadedStart>,
    /// The excerpts of all starts, sorted by object and offset.
    excerpts: Vec<(Excerpt, ExcerptLocation)>,
}

impl Starts {
    pub(super) fn new(stored: Vec<Start>, is_wanted: impl Fn(&ObjectId) -> bool) -> Self {
        let (mut starts, mut excerpts) = (Vec::new(), Vec::new());
        for Start { stream, record, packs: stored_packs } in stored {
            let mut packs = Vec::new();
            for mut pack in stored_packs {
                let wanted = ChunkSet::wanted_of(&pack, &is_wanted);
                let mut location = ExcerptLocation { start: starts.len(), pack: packs.len(), offset: 0 };
                for excerpt in std::mem::take(&mut pack.excerpts) {
                    excerpts.push((excerpt, location));
                    location.offset += excerpt.length;
                }
                packs.push(StartPack { pack: Arc::new(pack), wanted, is_asked_for: false.into() });
            }
            starts.push(LoadedStart { stream, record, packs, is_active: false.into() });
        }
        excerpts.sort_by_key(|(excerpt, _)| (excerpt.id, excerpt.offset));
        Self { starts, excerpts }
    }

    pub(super) fn weight(&self) -> usize {
        let records: usize = self.starts.iter().map(|start| size_of_val(&*start.record.ranges)).sum();
        records + size_of_val(&*self.excerpts)
    }

    fn of(&self, stream: &ObjectId) -> Option<&LoadedStart> {
        self.starts.iter().find(|start| start.stream == *stream)
    }

    pub(super) fn record(&self, stream: &ObjectId) -> Option<&Record> {
        self.of(stream).map(|start| &start.record)
    }

    /// Prefetches the first packs of a stream's start. A read from one prefetches those after it.
    pub(super) fn begin(&self, fetcher: &Arc<Fetcher>, stream: &ObjectId) {
        let Some(start) = self.of(stream) else { return };
        for StartPack { is_asked_for, .. } in &start.packs {
            is_asked_for.store(false, Relaxed);
        }
        start.is_active.store(true, Relaxed);
        start.fetch_from(fetcher, 0);
    }

    fn excerpts_of(&self, id: &ObjectId) -> &[(Excerpt, ExcerptLocation)] {
        let rest = &self.excerpts[self.excerpts.partition_point(|(excerpt, _)| excerpt.id < *id)..];
        &rest[..rest.partition_point(|(excerpt, _)| excerpt.id == *id)]
    }

    /// Returns whether a start that has begun fetches some of the object.
    pub(super) fn prefetches(&self, id: &ObjectId) -> bool {
        self.excerpts_of(id).first().is_some_and(|(_, location)| self.starts[location.start].is_active.load(Relaxed))
    }

    /// Reads the beginning of `buf` from a copy of `offset` in an object's blob, and returns how much.
    /// Returns 0 if the usual pack is the better place, which `is_cached` says is in the cache.
    pub(super) fn read(
        &self,
        fetcher: &Arc<Fetcher>,
        id: &ObjectId,
        buf: &mut [u8],
        offset: u64,
        is_cached: impl FnOnce() -> bool,
    ) -> usize {
        let excerpts = self.excerpts_of(id);
        let before = excerpts[..excerpts.partition_point(|(excerpt, _)| excerpt.offset <= offset)].last();
        let Some((excerpt, location)) = before.filter(|(excerpt, _)| offset - excerpt.offset < excerpt.length) else {
            return 0;
        };
        let (start, within) = (&self.starts[location.start], offset - excerpt.offset);
        let (pack, at) = (&start.packs[location.pack].pack, location.offset + within);
        let (chunk, is_active) = ((at / CHUNK_BYTES) as usize, start.is_active.load(Relaxed));
        let length = (excerpt.length - within).min(CHUNK_BYTES - at % CHUNK_BYTES).min(buf.len() as u64) as usize;
        if is_active {
            start.fetch_from(fetcher, location.pack);
        }
        if fetcher.read_cached(pack, chunk, &mut buf[..length], at % CHUNK_BYTES) {
            return length;
        }
        if !is_active || is_cached() {
            return 0;
        }
        match fetcher.read(pack, chunk, &mut buf[..length], at % CHUNK_BYTES) {
            Ok(()) => length,
            Err(error) => {
                warn_once(format_args!("{error}; going on without the recorded start"));
                start.is_active.store(false, Relaxed);
                0
            }
        }
    }

    /// Removes the cached copies of an object that are damaged.
    pub(super) fn discard_damaged(&self, fetcher: &Fetcher, id: &ObjectId) {
        let mut chunks = HashSet::new();
        for (excerpt, location) in self.excerpts_of(id) {
            let pack = &self.starts[location.start].packs[location.pack].pack;
            chunks.extend(ChunkSet::covering(location.offset, excerpt.length).digests_in(pack));
        }
        for digest in chunks {
            fetcher.cache.checked(digest);
        }
    }
}

impl LoadedStart {
    fn fetch_from(&self, fetcher: &Arc<Fetcher>, first: usize) {
        for StartPack { pack, wanted, is_asked_for } in self.packs.iter().skip(first).take(PACKS_AHEAD) {
            if is_asked_for.load(Relaxed) {
                continue;
            }
            if !fetcher.prefetch(pack, *wanted) {
                return;
            }
            is_asked_for.store(true, Relaxed);
            for Chunk(_, digest) in &pack.chunks {
                fetcher.cache.touch(digest, false);
            }
        }
    }
}
