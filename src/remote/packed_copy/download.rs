//! Rebuilds an image's layers from its packed copy and a local repository, for `pull` and for a node's fill.
//!
//! Only the chunks that hold missing objects are fetched. Nothing is trusted: the caller must compare a layer's tar
//! with its diff id.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use super::lazy::CopyAddress;
use super::spool::{ChunkAt, Spool};
use super::{PackedCopy, PackedLayer, store_client};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure, error};
use crate::formats::splitstream::Stream;
use crate::limits;
use crate::registry::RegistryClient;
use crate::remote::cache::ChunkCache;
use crate::remote::chunk_set::ChunkSet;
use crate::remote::client::{DOWNLOAD_RETRIES, StoreClient};
use crate::remote::layout::{self, CHUNK_BYTES, MAPS, Map, PACK_BYTES, PACKS, Pack, Piece};
use crate::remote::pace::Pace;
use crate::store::{Backend, ObjectId, Objects};

const DOWNLOADS_AT_ONCE: usize = 6;
const DECODED_CHUNKS: NonZeroUsize = NonZeroUsize::new(48).unwrap();
/// A repeated file has its chunk decoded again. These bound how often a false copy can ask for that.
const SPARE_DECODES: u64 = 20_000;
const DECODES_PER_CHUNK: u64 = 16;

/// Neighbouring chunks that one thread brings into the spool.
struct Run {
    pack: usize,
    chunks: Range<usize>,
    outcome: OnceLock<Result<()>>,
}

/// What a fill has, and a pull does not.
struct Background {
    /// The chunks that containers have read are taken from here.
    cache: ChunkCache,
    pace: Arc<Pace>,
}

struct Fetched {
    client: StoreClient,
    packs: Vec<Pack>,
    /// Each piece and the index of its pack, by object and number.
    pieces: HashMap<(ObjectId, u64), (Piece, usize)>,
    local: Objects,
    /// The objects that were found in `local`, and so are not fetched.
    at_hand: RwLock<HashSet<ObjectId>>,
    spool: Spool,
    background: Option<Background>,
    runs: RwLock<HashMap<ChunkAt, Arc<Run>>>,
    decoded: Mutex<LruCache<ChunkAt, Arc<Vec<u8>>>>,
    decodes_left: AtomicU64,
}

/// The packed copy of one image. Downloads that have not begun are given up when this is dropped.
pub(crate) struct CopyDownload {
    layers: Vec<PackedLayer>,
    fetched: Arc<Fetched>,
}

impl Drop for CopyDownload {
    fn drop(&mut self) {
        self.fetched.spool.close();
    }
}

impl CopyDownload {
    /// Returns `None` if the image has no copy, or if its map alone takes `budget` bytes. `local` need not verify.
    pub(crate) fn open(
        client: &Arc<RegistryClient>,
        image: Sha256Digest,
        budget: u64,
        local: Objects,
        spool: PathBuf,
    ) -> Result<Option<Self>> {
        // A pull that a mirror can serve must not wait for the registry behind it, which may be out of reach.
        let Some(copy) = PackedCopy::find(&client.first_endpoint(), image)? else { return Ok(None) };
        let map_size = copy.map_size()?;
        if map_size >= budget {
            return Ok(None);
        }
        let client = store_client(client, "the copy".to_owned(), String::new());
        let map = Map::parse(&client.get_by_digest(MAPS, &copy.description.map, map_size.min(limits::MAP_BYTES))?)?;
        let fetched = Fetched::new(client, map, local, Spool::open(spool)?, None);
        Ok(Some(Self { layers: copy.description.layers, fetched }))
    }

    /// Opens the copy behind a lazy layer. What an earlier fill has left in `spool` is not fetched again.
    pub(crate) fn for_fill(address: &CopyAddress, local: Objects, spool: PathBuf, pace: Arc<Pace>) -> Result<Self> {
        let (client, cache) = (address.store_client(&address.client()?), address.open_cache()?);
        let fetch = || client.get_by_digest(MAPS, &address.map, limits::MAP_BYTES);
        let map = Map::parse(&cache.checked(&address.map).map_or_else(fetch, Ok)?)?;
        let fetched = Fetched::new(client, map, local, Spool::open(spool)?, Some(Background { cache, pace }));
        Ok(Self { layers: Vec::new(), fetched })
    }

    pub(crate) fn fetched_bytes(&self) -> u64 {
        self.fetched.client.fetched.load(Relaxed)
    }

    /// Returns what the copy says is the layer's tar, or `None` if that would fetch `budget` bytes or more.
    pub(crate) fn layer(&self, diff_id: &Sha256Digest, budget: u64) -> Result<Option<Content>> {
        let layer = self.layers.iter().find(|layer| layer.diff_id == *diff_id);
        let id = layer.ok_or_else(|| error!(Damaged, "it lacks the layer"))?.stream;
        self.stream(&id, budget)?.map(|stream| stream.content()).transpose()
    }

    /// Begins to fetch a stream's objects, unless that would take `budget` bytes or more. Its reads are not verified.
    pub(crate) fn stream(&self, id: &ObjectId, budget: u64) -> Result<Option<Stream>> {
        let Some(spent) = self.fetch([*id].into_iter(), budget) else { return Ok(None) };
        let stream = Stream::open(&self.objects(id, false), id)?;
        Ok(self.fetch(stream.tables()?.objects.iter(), budget - spent).map(|_| stream))
    }

    /// Returns the objects that [`Self::stream`] has begun to fetch for `stream`.
    pub(crate) fn objects(&self, stream: &ObjectId, verify: bool) -> Objects {
        Objects::new(self.fetched.clone(), stream.algorithm(), verify)
    }

    /// Returns the chunks of each pack that hold those of `objects` that are missing, in the order of their reads.
    fn needed(&self, objects: impl Iterator<Item = ObjectId>) -> Vec<(usize, ChunkSet)> {
        let fetched = &self.fetched;
        let (mut needed, mut positions, mut seen) = (Vec::new(), HashMap::new(), HashSet::new());
        for id in objects.filter(|id| seen.insert(*id)) {
            if fetched.local.size(&id).is_ok() {
                fetched.at_hand.write().insert(id);
                continue;
            }
            for (piece, pack) in (0..).map_while(|number| fetched.pieces.get(&(id, number))) {
                let position = *positions.entry(*pack).or_insert_with(|| {
                    needed.push((*pack, ChunkSet::default()));
                    needed.len() - 1
                });
                needed[position].1 = needed[position].1 | ChunkSet::holding(piece);
            }
        }
        needed
    }

    /// Begins to fetch the objects that are missing, and returns how many bytes that takes, if it is under `budget`.
    fn fetch(&self, objects: impl Iterator<Item = ObjectId>, budget: u64) -> Option<u64> {
        let fetched = &self.fetched;
        let longest = fetched.background.as_ref().map_or(usize::MAX, |background| background.pace.chunks_per_request());
        let (needed, mut planned, mut known) = (self.needed(objects), Vec::<Run>::new(), fetched.runs.write());
        for (pack, chunks) in needed {
            let is_due = |chunk: &usize| chunks.contains(*chunk) && !known.contains_key(&(pack, *chunk));
            for chunk in (0..fetched.packs[pack].chunks.len()).filter(is_due) {
                match planned.last_mut() {
                    Some(last) if last.pack == pack && last.chunks.end == chunk && last.chunks.len() < longest => {
                        last.chunks.end += 1
                    }
                    _ => planned.push(Run { pack, chunks: chunk..chunk + 1, outcome: OnceLock::new() }),
                }
            }
        }
        let ranges = planned.iter().map(|run| fetched.packs[run.pack].stored_range(&run.chunks));
        let cost: u64 = ranges.map(|range| range.end - range.start).sum();
        if cost >= budget {
            return None;
        }
        let runs: Vec<_> = planned.into_iter().map(Arc::new).collect();
        for run in &runs {
            fetched.decodes_left.fetch_add(DECODES_PER_CHUNK * run.chunks.len() as u64, Relaxed);
            known.extend(run.chunks.clone().map(|chunk| ((run.pack, chunk), run.clone())));
        }
        self.download_in_background(runs);
        Some(cost)
    }

    /// A run that no thread gets to is fetched by its reader.
    fn download_in_background(&self, runs: Vec<Arc<Run>>) {
        let queue = Arc::new((runs, AtomicUsize::new(0)));
        for _ in 0..DOWNLOADS_AT_ONCE.min(queue.0.len()) {
            let (fetched, queue) = (self.fetched.clone(), queue.clone());
            let _ = std::thread::Builder::new().name("download".into()).spawn(move || {
                while let Some(run) = queue.0.get(queue.1.fetch_add(1, Relaxed))
                    && fetched.spool.is_open()
                    && fetched.download(run).is_ok()
                {}
            });
        }
    }
}

impl Fetched {
    fn new(client: StoreClient, map: Map, local: Objects, spool: Spool, background: Option<Background>) -> Arc<Self> {
        let (mut packs, mut pieces) = (map.packs, HashMap::new());
        for (index, pack) in packs.iter_mut().enumerate() {
            pieces.extend(pack.pieces.drain(..).map(|piece| ((piece.id, piece.number), (piece, index))));
        }
        Arc::new(Self {
            client,
            packs,
            pieces,
            local,
            at_hand: RwLock::default(),
            spool,
            background,
            runs: RwLock::default(),
            decoded: Mutex::new(LruCache::new(DECODED_CHUNKS)),
            decodes_left: SPARE_DECODES.into(),
        })
    }

    fn spooled(&self, at @ (pack, chunk): ChunkAt) -> Option<Vec<u8>> {
        self.packs[pack].decode_chunk(chunk, &self.spool.read(at)?)
    }

    fn cached(&self, (pack, chunk): ChunkAt) -> Option<Vec<u8>> {
        let bytes = self.background.as_ref()?.cache.checked(&self.packs[pack].chunks[chunk].1)?;
        (bytes.len() as u64 == self.packs[pack].chunk_len(chunk)).then_some(bytes)
    }

    /// Returns whether an earlier fill or a container has fetched the chunk.
    fn has_already(&self, at @ (pack, chunk): ChunkAt) -> bool {
        if self.spooled(at).is_some_and(|bytes| Sha256Digest::of(&bytes) == self.packs[pack].chunks[chunk].1) {
            return true;
        }
        self.spool.remove(at);
        self.cached(at).is_some()
    }

    /// Fetches what is missing of the run, or waits for the thread that is doing so.
    fn download(&self, run: &Run) -> Result<()> {
        let download = || {
            let missing: Vec<_> = run.chunks.clone().filter(|chunk| !self.has_already((run.pack, *chunk))).collect();
            let mut neighbours = missing.chunk_by(|before, after| before + 1 == *after);
            neighbours.try_for_each(|chunks| self.request(run.pack, chunks[0]..chunks[0] + chunks.len()))
        };
        run.outcome.get_or_init(download).clone()
    }

    fn request(&self, index: usize, chunks: Range<usize>) -> Result<()> {
        let pack = &self.packs[index];
        let (name, range) = (layout::key(PACKS, &pack.name), pack.stored_range(&chunks));
        if let Some(background) = &self.background {
            background.pace.wait(range.end - range.start)?;
        }
        ensure!(self.spool.is_open(), Refused, "the download has been given up");
        let bytes = self.client.get(&name, Some(range.clone()), 2 * PACK_BYTES, DOWNLOAD_RETRIES, |fetched| {
            ensure!(fetched.bytes.len() as u64 == range.end - range.start, Damaged, "it is truncated");
            Ok(fetched.bytes)
        })?;
        let mut rest = &bytes[..];
        for chunk in chunks {
            let frame = rest.split_off(..pack.chunks[chunk].0 as usize).expect("the sizes add up");
            self.spool.write((index, chunk), frame)?;
        }
        Ok(())
    }

    fn chunk(&self, at @ (pack, chunk): ChunkAt) -> Result<Arc<Vec<u8>>> {
        if let Some(bytes) = self.decoded.lock().get(&at) {
            return Ok(bytes.clone());
        }
        let is_allowed = self.decodes_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok();
        ensure!(is_allowed, TooLarge, "it has the same chunks read over and over");
        let run = self.runs.read().get(&at).cloned().ok_or_else(|| error!(Damaged, "an object has gone meanwhile"))?;
        self.download(&run)?;
        let bytes = match self.spooled(at).or_else(|| self.cached(at)) {
            Some(bytes) => bytes,
            // The cache has evicted the chunk, or it came damaged.
            None => {
                self.request(pack, chunk..chunk + 1)?;
                self.spooled(at).ok_or_else(|| error!(Damaged, "a chunk is damaged"))?
            }
        };
        Ok(self.decoded.lock().get_or_insert(at, || Arc::new(bytes)).clone())
    }

    fn piece(&self, id: &ObjectId, number: u64) -> Result<&(Piece, usize)> {
        self.pieces.get(&(*id, number)).ok_or_else(|| error!(NotFound, "it is not in the copy's map"))
    }
}

impl Backend for Arc<Fetched> {
    fn size(&self, id: &ObjectId) -> Result<u64> {
        Ok(self.piece(id, 0)?.0.object_size)
    }

    fn read(&self, id: &ObjectId, size: u64, mut buf: &mut [u8], offset: u64) -> Result<()> {
        if self.at_hand.read().contains(id) {
            return self.local.read(id, size, buf, offset);
        }
        let mut offset = layout::hash_file_bytes(id, size) + offset;
        while !buf.is_empty() {
            let ((piece, pack), within) = (self.piece(id, offset / PACK_BYTES)?, offset % PACK_BYTES);
            ensure!(within < piece.len(), Damaged, "it is shorter than its map says");
            let at = piece.offset + within;
            let bytes = &self.chunk((*pack, (at / CHUNK_BYTES) as usize))?[(at % CHUNK_BYTES) as usize..];
            let (part, rest) = buf.split_at_mut(buf.len().min(bytes.len()).min((piece.len() - within) as usize));
            part.copy_from_slice(&bytes[..part.len()]);
            (offset, buf) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    fn read_hashes(&self, _: &ObjectId, _: &mut [u8], _: u64) -> Result<()> {
        Err(error!(NotFound, "no block hashes are fetched"))
    }
}
