//! Rebuilds an image's layers from its packed copy and a local repository, for `pull`.
//!
//! Only the chunks that hold missing objects are fetched. Nothing is checked here and nothing is trusted: the caller
//! must compare a layer's tar with its diff id.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::{Mutex, RwLock};

use super::{PackedCopy, PackedLayer, store_client};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure, error};
use crate::formats::splitstream::Stream;
use crate::registry::RegistryClient;
use crate::remote::chunk_set::ChunkSet;
use crate::remote::client::{DOWNLOAD_RETRIES, StoreClient};
use crate::remote::layout::{self, CHUNK_BYTES, MAPS, Map, PACK_BYTES, PACKS, Pack, Piece};
use crate::store::{Backend, ObjectId, Objects};

const DOWNLOADS_AT_ONCE: usize = 6;
const DECODED_CHUNKS: NonZeroUsize = NonZeroUsize::new(48).unwrap();
/// A repeated file has its chunk decoded again. These bound how often a false copy can ask for that.
const SPARE_DECODES: u64 = 20_000;
const DECODES_PER_CHUNK: u64 = 16;

/// A chunk, by the index of its pack and its position there.
type ChunkAt = (usize, usize);

/// Neighbouring chunks that one request fetches into the scratch file.
struct Run {
    pack: usize,
    chunks: Range<usize>,
    scratch_offset: u64,
    outcome: OnceLock<Result<()>>,
}

struct Fetched {
    client: StoreClient,
    packs: Vec<Pack>,
    /// Each piece and the index of its pack, by object and number.
    pieces: HashMap<(ObjectId, u64), (Piece, usize)>,
    local: Objects,
    scratch: File,
    scratch_bytes: AtomicU64,
    runs: RwLock<HashMap<ChunkAt, Arc<Run>>>,
    decoded: Mutex<LruCache<ChunkAt, Arc<Vec<u8>>>>,
    decodes_left: AtomicU64,
}

/// The packed copy of one image. Downloads that have not begun are given up when this is dropped.
pub(crate) struct CopyDownload {
    layers: Vec<PackedLayer>,
    fetched: Arc<Fetched>,
    wanted: Arc<()>,
}

impl CopyDownload {
    /// Returns `None` if the image has no copy, or if its map alone takes `budget` bytes. `local` need not verify.
    pub(crate) fn open(
        client: &Arc<RegistryClient>,
        image: Sha256Digest,
        budget: u64,
        local: Objects,
        scratch: File,
    ) -> Result<Option<Self>> {
        // A pull that a mirror can serve must not wait for the registry behind it, which may be out of reach.
        let Some(copy) = PackedCopy::find(&client.first_endpoint(), image)? else { return Ok(None) };
        let map_size = copy.map_size()?;
        if map_size >= budget {
            return Ok(None);
        }
        let client = store_client(client, "the copy".to_owned(), String::new());
        let map =
            Map::parse(&client.get_by_digest(MAPS, &copy.description.map, map_size.min(crate::limits::MAP_BYTES))?)?;
        let (mut packs, mut pieces) = (map.packs, HashMap::new());
        for (index, pack) in packs.iter_mut().enumerate() {
            pieces.extend(pack.pieces.drain(..).map(|piece| ((piece.id, piece.number), (piece, index))));
        }
        let fetched = Fetched {
            client,
            packs,
            pieces,
            local,
            scratch,
            scratch_bytes: 0.into(),
            runs: RwLock::default(),
            decoded: Mutex::new(LruCache::new(DECODED_CHUNKS)),
            decodes_left: SPARE_DECODES.into(),
        };
        Ok(Some(Self { layers: copy.description.layers, fetched: Arc::new(fetched), wanted: Arc::new(()) }))
    }

    pub(crate) fn fetched_bytes(&self) -> u64 {
        self.fetched.client.fetched.load(Relaxed)
    }

    /// Returns what the copy says is the layer's tar, or `None` if that would fetch `budget` bytes or more.
    pub(crate) fn layer(&self, diff_id: &Sha256Digest, budget: u64) -> Result<Option<Content>> {
        let layer = self.layers.iter().find(|layer| layer.diff_id == *diff_id);
        let id = layer.ok_or_else(|| error!(Damaged, "it lacks the layer"))?.stream;
        let Some(spent) = self.fetch([id].into_iter(), budget) else { return Ok(None) };
        let stream = Stream::open(&Objects::new(self.fetched.clone(), id.algorithm(), false), &id)?;
        if self.fetch(stream.tables()?.objects.iter(), budget - spent).is_none() {
            return Ok(None);
        }
        stream.content().map(Some)
    }

    /// Begins to fetch the objects that are missing, and returns how many bytes that takes, if it is under `budget`.
    fn fetch(&self, objects: impl Iterator<Item = ObjectId>, budget: u64) -> Option<u64> {
        let fetched = &self.fetched;
        let mut needed: HashMap<usize, ChunkSet> = HashMap::new();
        // The packs are fetched in the order in which they will be read.
        let (mut order, mut seen) = (Vec::new(), HashSet::new());
        for id in objects.filter(|id| seen.insert(*id) && fetched.local.size(id).is_err()) {
            for (piece, pack) in (0..).map_while(|number| fetched.pieces.get(&(id, number))) {
                let chunks = needed.entry(*pack).or_insert_with(|| {
                    order.push(*pack);
                    ChunkSet::default()
                });
                *chunks = *chunks | ChunkSet::holding(piece);
            }
        }
        let (mut planned, mut known) = (Vec::<(usize, Range<usize>)>::new(), fetched.runs.write());
        for pack in order {
            let is_due = |chunk: &usize| needed[&pack].contains(*chunk) && !known.contains_key(&(pack, *chunk));
            for chunk in (0..fetched.packs[pack].chunks.len()).filter(is_due) {
                match planned.last_mut().filter(|(last, chunks)| *last == pack && chunks.end == chunk) {
                    Some((_, chunks)) => chunks.end += 1,
                    None => planned.push((pack, chunk..chunk + 1)),
                }
            }
        }
        let length = |(pack, chunks): &(usize, Range<usize>)| {
            let range = fetched.stored_range(*pack, chunks);
            range.end - range.start
        };
        let cost: u64 = planned.iter().map(length).sum();
        if cost >= budget {
            return None;
        }
        let mut runs = Vec::new();
        for run in planned {
            let (scratch_offset, (pack, chunks)) = (fetched.scratch_bytes.fetch_add(length(&run), Relaxed), run);
            fetched.decodes_left.fetch_add(DECODES_PER_CHUNK * chunks.len() as u64, Relaxed);
            let run = Arc::new(Run { pack, chunks, scratch_offset, outcome: OnceLock::new() });
            known.extend(run.chunks.clone().map(|chunk| ((pack, chunk), run.clone())));
            runs.push(run);
        }
        self.download_in_background(runs);
        Some(cost)
    }

    /// A run that no thread gets to is fetched by its reader.
    fn download_in_background(&self, runs: Vec<Arc<Run>>) {
        let queue = Arc::new((runs, AtomicUsize::new(0)));
        for _ in 0..DOWNLOADS_AT_ONCE.min(queue.0.len()) {
            let (fetched, queue, wanted) = (self.fetched.clone(), queue.clone(), Arc::downgrade(&self.wanted));
            let _ = std::thread::Builder::new().name("download".into()).spawn(move || {
                while let Some(run) = queue.0.get(queue.1.fetch_add(1, Relaxed))
                    && wanted.strong_count() > 0
                    && fetched.download(run).is_ok()
                {}
            });
        }
    }
}

impl Fetched {
    fn stored_range(&self, pack: usize, chunks: &Range<usize>) -> Range<u64> {
        self.packs[pack].stored_offset(chunks.start)..self.packs[pack].stored_offset(chunks.end)
    }

    /// Fetches the run, or waits for the thread that is doing so.
    fn download(&self, run: &Run) -> Result<()> {
        let (name, range) = (layout::key(PACKS, &self.packs[run.pack].name), self.stored_range(run.pack, &run.chunks));
        let download = || {
            let bytes = self.client.get(&name, Some(range.clone()), 2 * PACK_BYTES, DOWNLOAD_RETRIES, |fetched| {
                ensure!(fetched.bytes.len() as u64 == range.end - range.start, Damaged, "it is truncated");
                Ok(fetched.bytes)
            })?;
            Ok(self.scratch.write_all_at(&bytes, run.scratch_offset)?)
        };
        run.outcome.get_or_init(download).clone()
    }

    fn chunk(&self, at @ (pack, chunk): ChunkAt) -> Result<Arc<Vec<u8>>> {
        if let Some(bytes) = self.decoded.lock().get(&at) {
            return Ok(bytes.clone());
        }
        let is_allowed = self.decodes_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok();
        ensure!(is_allowed, TooLarge, "it has the same chunks read over and over");
        let run = self.runs.read().get(&at).cloned().ok_or_else(|| error!(Damaged, "an object has gone meanwhile"))?;
        self.download(&run)?;
        let (stored, first) =
            (self.stored_range(pack, &(chunk..chunk + 1)), self.packs[pack].stored_offset(run.chunks.start));
        let mut frame = vec![0; (stored.end - stored.start) as usize];
        self.scratch.read_exact_at(&mut frame, run.scratch_offset + stored.start - first)?;
        let bytes =
            self.packs[pack].decode_chunk(chunk, &frame).ok_or_else(|| error!(Damaged, "a chunk is damaged"))?;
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
        if self.local.size(id).is_ok() {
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
