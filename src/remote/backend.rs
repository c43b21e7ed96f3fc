//! The objects of one remote item, found through its map, and the guess at what is read next.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::chunk_set::{ChunkSet, Window};
use super::fetcher::{Fetcher, as_io};
use super::layout::{self, CHUNK_BYTES, Chunk, MAPS, Map, PACK_BYTES, Pack, Piece};
use super::start::Starts;
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure, error};
use crate::limits;
use crate::memory::{Cached, Weigh};
use crate::store::record::Record;
use crate::store::{Backend, ObjectId, Objects};
use crate::sys::now_millis;

/// A chunk's use is written to the cache at most this often.
const TOUCH_MILLIS: u64 = 1000;
/// Once a container has read this many chunks of a pack of small files, the others are fetched too.
const READS_FOR_WHOLE_PACK: usize = 2;

pub(crate) struct RemoteBackend {
    fetcher: Arc<Fetcher>,
    map: Sha256Digest,
    loaded: Cached<LoadedMap>,
    /// The reader takes from here what it can, so that is not fetched ahead.
    local: Option<Objects>,
}

struct PackUse {
    pack: Arc<Pack>,
    /// The chunks that hold something of this item that may have to be fetched.
    relevant: OnceLock<ChunkSet>,
    read: Mutex<ChunkSet>,
    touch_due: Vec<AtomicU64>,
}

pub(super) struct LoadedMap {
    packs: Vec<PackUse>,
    /// Each piece with the index of its pack, sorted by id and number.
    pieces: Vec<(Piece, usize)>,
    starts: Starts,
    touch_due: AtomicU64,
}

impl Weigh for LoadedMap {
    fn weight(&self) -> usize {
        size_of_val(&*self.pieces) + 1024 * self.packs.len() + self.starts.weight()
    }
}

/// Returns true at most once in `period` milliseconds.
fn is_due(due: &AtomicU64, period: u64) -> bool {
    let now = now_millis();
    due.fetch_update(Relaxed, Relaxed, |due| (due <= now).then_some(now + period)).is_ok()
}

impl LoadedMap {
    pub(super) fn new(map: Map, is_wanted: impl Fn(&ObjectId) -> bool) -> Self {
        let (mut packs, mut pieces) = (Vec::new(), Vec::new());
        for mut pack in map.packs {
            pieces.extend(std::mem::take(&mut pack.pieces).into_iter().map(|piece| (piece, packs.len())));
            let touch_due = pack.chunks.iter().map(|_| 0.into()).collect();
            packs.push(PackUse { pack: Arc::new(pack), relevant: OnceLock::new(), read: Mutex::default(), touch_due });
        }
        pieces.sort_unstable_by(|(a, _), (b, _)| (&a.id, a.number).cmp(&(&b.id, b.number)));
        Self { packs, pieces, starts: Starts::new(map.starts, is_wanted), touch_due: 0.into() }
    }

    fn piece(&self, id: &ObjectId, number: u64) -> Result<&(Piece, usize)> {
        let found = self.pieces.binary_search_by(|(piece, _)| (&piece.id, piece.number).cmp(&(id, number)));
        found.map(|at| &self.pieces[at]).map_err(|_| error!(NotFound, "it is not in the item's map"))
    }

    fn pieces_of(&self, id: &ObjectId) -> impl Iterator<Item = &(Piece, usize)> {
        (0..).map_while(|number| self.piece(id, number).ok())
    }
}

impl RemoteBackend {
    pub(super) fn new(fetcher: Arc<Fetcher>, map: Sha256Digest, local: Option<Objects>) -> Self {
        Self { fetcher, map, loaded: Cached::default(), local }
    }

    fn is_wanted(&self, id: &ObjectId) -> bool {
        self.local.as_ref().is_none_or(|local| local.size(id).is_err())
    }

    fn relevant(&self, loaded: &LoadedMap, index: usize) -> ChunkSet {
        *loaded.packs[index].relevant.get_or_init(|| {
            let wanted = loaded.pieces.iter().filter(|(piece, pack)| *pack == index && self.is_wanted(&piece.id));
            wanted.map(|(piece, _)| ChunkSet::holding(piece)).collect()
        })
    }

    /// Returns each pack of the item, with the chunks that hold something of it.
    pub(super) fn packs(&self) -> Result<Vec<(Arc<Pack>, ChunkSet)>> {
        let loaded = self.load()?;
        let mut packs: Vec<_> = loaded.packs.iter().map(|used| (used.pack.clone(), ChunkSet::default())).collect();
        for (piece, pack) in &loaded.pieces {
            packs[*pack].1 = packs[*pack].1 | ChunkSet::holding(piece);
        }
        Ok(packs)
    }

    /// Begins to fetch an object, if there is room for that.
    pub(crate) fn prefetch(&self, id: &ObjectId) -> Result<()> {
        let loaded = self.load()?;
        for (piece, pack) in loaded.pieces_of(id).filter(|_| self.is_wanted(id)) {
            self.fetcher.prefetch(&loaded.packs[*pack].pack, ChunkSet::holding(piece));
        }
        Ok(())
    }

    fn load(&self) -> Result<Arc<LoadedMap>> {
        self.loaded.get_or_build(|| {
            let Fetcher { client, cache, .. } = &*self.fetcher;
            let fetch =
                || client.get_by_digest(MAPS, &self.map, limits::MAP_BYTES).inspect(|map| cache.store(&self.map, map));
            let stored = cache.checked(&self.map).map_or_else(fetch, Ok).map_err(as_io)?;
            cache.touch(&self.map, true);
            let map = Map::parse(&stored).map_err(|error| error.within(layout::key(MAPS, &self.map)))?;
            Ok(LoadedMap::new(map, |id| self.is_wanted(id)))
        })
    }

    fn read_blob(&self, id: &ObjectId, mut buf: &mut [u8], mut offset: u64) -> Result<()> {
        let loaded = self.load()?;
        while !buf.is_empty() {
            let ((piece, pack), within) = (loaded.piece(id, offset / PACK_BYTES)?, offset % PACK_BYTES);
            ensure!(within < piece.len(), Damaged, "it is shorter than its map says");
            let (at, length) = (piece.offset + within, (piece.len() - within).min(buf.len() as u64));
            let chunk = (at / CHUNK_BYTES) as usize;
            let is_cached = || self.fetcher.cache.has(&loaded.packs[*pack].pack.chunks[chunk].1);
            let copied = loaded.starts.read(&self.fetcher, id, buf, offset, is_cached);
            if copied > 0 {
                (offset, buf) = (offset + copied as u64, &mut buf[copied..]);
                continue;
            }
            self.read_ahead(&loaded, piece, *pack, ChunkSet::covering(at, length));
            let pack = &loaded.packs[*pack];
            let (part, rest) = buf.split_at_mut(length.min(CHUNK_BYTES - at % CHUNK_BYTES) as usize);
            self.fetcher.read(&pack.pack, chunk, part, at % CHUNK_BYTES)?;
            if is_due(&pack.touch_due[chunk], TOUCH_MILLIS) {
                self.fetcher.cache.touch(&pack.pack.chunks[chunk].1, pack.pack.structure);
            }
            (offset, buf) = (offset + part.len() as u64, rest);
        }
        // The map and the streams are read once and then held in memory, yet the next mount needs them first.
        if is_due(&loaded.touch_due, 60 * TOUCH_MILLIS) {
            let structure = loaded.packs.iter().filter(|used| used.pack.structure).flat_map(|used| &used.pack.chunks);
            for digest in structure.map(|Chunk(_, digest)| digest).chain([&self.map]) {
                self.fetcher.cache.touch(digest, true);
            }
        }
        Ok(())
    }

    /// Fetches ahead of a reader, by a window that doubles for as long as it reads chunks in order.
    /// Small files lie in the order of their tar, so the window runs on into their neighbours.
    /// A large object's window stays within that object.
    fn read_ahead(&self, loaded: &LoadedMap, piece: &Piece, index: usize, needed: ChunkSet) {
        let here = &loaded.packs[index];
        let mut read_so_far = here.read.lock();
        let read = *read_so_far | needed;
        if std::mem::replace(&mut *read_so_far, read) == read {
            return;
        }
        drop(read_so_far);
        let (scope, [before, after]) = if piece.object_size > layout::LARGE_OBJECT {
            let neighbour = |step| {
                let (piece, pack) = loaded.piece(&piece.id, piece.number.checked_add_signed(step)?).ok()?;
                Some((&loaded.packs[*pack], ChunkSet::holding(piece)))
            };
            (ChunkSet::holding(piece), [-1, 1].map(neighbour))
        } else {
            let neighbour = |step| {
                let next = index.checked_add_signed(step)?;
                let other = loaded.packs.get(next).filter(|other| other.pack.structure == here.pack.structure)?;
                Some((other, self.relevant(loaded, next)))
            };
            (self.relevant(loaded, index), [-1, 1].map(neighbour))
        };
        let read_before = before.map_or(0, |(other, scope)| (*other.read.lock() & scope).len());
        let window = Window::new(needed, scope, read & scope, read_before);
        // Programs and libraries are mapped, and then read all over in no order.
        // A recorded start has fetched what is usually read of one, so it then takes more reads to fetch it whole.
        let reads_needed = match loaded.starts.prefetches(&piece.id) {
            true => 3,
            false => 1 + usize::from(piece.object_size > PACK_BYTES / 2),
        };
        let is_whole_wanted = if piece.object_size > layout::LARGE_OBJECT {
            piece.object_size <= PACK_BYTES && (read & scope).len() >= reads_needed
        } else {
            // A node will want the rest sooner or later, and a pack of small files takes it about one round trip.
            self.local.is_some() && read.len() >= READS_FOR_WHOLE_PACK
        };
        self.fetcher.prefetch(&here.pack, if is_whole_wanted { scope } else { scope & window.in_this_pack() });
        if let (Some((next, scope)), Some(chunks)) = (after, window.in_next_pack(here.pack.chunks.len())) {
            self.fetcher.prefetch(&next.pack, scope & chunks);
        }
    }
}

impl Backend for RemoteBackend {
    fn size(&self, id: &ObjectId) -> Result<u64> {
        let loaded = self.load()?;
        let size = loaded.piece(id, 0)?.0.object_size;
        // The size is about to be trusted for allocations, so the map has to back it.
        ensure!(layout::piece_count(id, size) <= loaded.pieces.len() as u64, Damaged, "its map lacks parts of it");
        Ok(size)
    }

    fn read(&self, id: &ObjectId, size: u64, buf: &mut [u8], offset: u64) -> Result<()> {
        let actual = self.size(id)?;
        ensure!(actual == size, Damaged, "it has {actual} bytes where {size} were expected");
        self.read_blob(id, buf, layout::hash_file_bytes(id, size) + offset)
    }

    fn read_hashes(&self, id: &ObjectId, buf: &mut [u8], offset: u64) -> Result<()> {
        self.read_blob(id, buf, offset)
    }

    fn revision(&self) -> &[u8] {
        &self.map.0
    }

    fn discard_damaged(&self, id: &ObjectId) -> bool {
        let Ok(loaded) = self.load() else { return false };
        for (piece, pack) in loaded.pieces_of(id) {
            for digest in ChunkSet::holding(piece).digests_in(&loaded.packs[*pack].pack) {
                self.fetcher.cache.checked(digest);
            }
        }
        loaded.starts.discard_damaged(&self.fetcher, id);
        true
    }

    fn record(&self, stream: &ObjectId) -> Result<Option<Record>> {
        // A map that cannot be had is reported by the read that needs it.
        Ok(self.load().ok().and_then(|loaded| loaded.starts.record(stream).cloned()))
    }

    fn begin_start(&self, stream: &ObjectId) {
        let Ok(loaded) = self.load() else { return };
        // Nothing can be read before the stream is, so it goes first.
        let _ = self.prefetch(stream);
        loaded.starts.begin(&self.fetcher, stream);
    }
}
