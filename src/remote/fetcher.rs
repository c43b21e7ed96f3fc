//! Brings chunks into the cache. Readers of one chunk share one request, and neighbours travel together.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::cache::ChunkCache;
use super::chunk_set::ChunkSet;
use super::client::{DOWNLOAD_RETRIES, Fetched, StoreClient};
use super::layout::{self, Chunk, PACK_BYTES, PACKS, Pack};
use crate::digest::Sha256Digest;
use crate::error::{Error, ErrorKind, Result, error};
use crate::metrics::Figure;
use crate::store::FillStatus;
use crate::sys::now_millis;

/// A reader waits for a whole request, so long runs are cut up and fetched side by side.
const CHUNKS_PER_REQUEST: usize = 4;
const BACKGROUND_REQUESTS: usize = 16;
/// A small budget allows fewer of them, since each holds a few megabytes.
const BUDGET_PER_REQUEST: usize = 8 << 20;
/// The kernel repeats a failed read at once. It is not made to wait a second time.
const FAILURE_TTL: Duration = Duration::from_secs(1);

/// The outcome of a chunk's fetch and when it ended. It is empty while the fetch is in progress.
type PendingChunk = Arc<OnceLock<(Result<Vec<u8>>, Instant)>>;

/// The key is a pack's name and a chunk's digest: a chunk that is damaged in one pack may be sound in another.
type PendingChunks = HashMap<(Sha256Digest, Sha256Digest), PendingChunk>;

/// Neighbouring chunks of one pack that one thread fetches with one request.
struct ChunkRun {
    pack: Arc<Pack>,
    first: usize,
    pending: Vec<PendingChunk>,
}

impl Drop for ChunkRun {
    /// Wakes every reader that still waits, whatever happened to the fetch.
    fn drop(&mut self) {
        for fetch in &self.pending {
            fetch.get_or_init(|| (Err(error!(Io, "the fetch was abandoned")), Instant::now()));
        }
    }
}

pub(super) struct Fetcher {
    pub(super) client: StoreClient,
    pub(super) cache: ChunkCache,
    pending: Mutex<PendingChunks>,
    in_background: AtomicUsize,
    /// When a reader's last fetch began or ended, by [`now_millis`].
    last_needed: AtomicU64,
    pub(super) fill_status: Mutex<Option<FillStatus>>,
}

/// To a reader, any fault of the server's is one of I/O: what it has locally is not damaged.
pub(super) fn as_io(error: Error) -> Error {
    Error::new(ErrorKind::Io, &error).with_source(error)
}

impl Fetcher {
    pub(super) fn new(client: StoreClient, cache: ChunkCache) -> Arc<Self> {
        Arc::new(Self {
            client,
            cache,
            pending: Mutex::default(),
            in_background: 0.into(),
            last_needed: now_millis().into(),
            fill_status: Mutex::default(),
        })
    }

    /// Reads part of a chunk if it is in the cache, and says whether it was.
    pub(super) fn read_cached(&self, pack: &Pack, chunk: usize, buf: &mut [u8], offset: u64) -> bool {
        let is_found = self.cache.read(&pack.chunks[chunk].1, buf, offset);
        Figure::CachedBytes.add(if is_found { buf.len() as u64 } else { 0 });
        is_found
    }

    /// Reads part of a chunk.
    pub(super) fn read(&self, pack: &Arc<Pack>, chunk: usize, buf: &mut [u8], offset: u64) -> Result<()> {
        let Chunk(_, digest) = &pack.chunks[chunk];
        if self.read_cached(pack, chunk, buf, offset) {
            return Ok(());
        }
        let mut pending = self.pending.lock();
        // A fetch leaves the table only after its chunk is in the cache.
        if self.read_cached(pack, chunk, buf, offset) {
            return Ok(());
        }
        let runs = self.claim(&mut pending, pack, ChunkSet::default(), Some(chunk));
        let fetch = pending[&(pack.name, *digest)].clone();
        drop(pending);
        runs.into_iter().for_each(|run| self.fetch_for_reader(&run));
        let bytes = fetch.wait().0.as_ref().map_err(Error::clone)?;
        let part = bytes.get(offset as usize..offset as usize + buf.len());
        buf.copy_from_slice(part.ok_or_else(|| error!(Damaged, "a map gives two sizes for one chunk"))?);
        Ok(())
    }

    /// Starts fetching the `wanted` chunks, if there is room. Says whether there was.
    pub(super) fn prefetch(self: &Arc<Self>, pack: &Arc<Pack>, wanted: ChunkSet) -> bool {
        let most_requests = (crate::memory::budget() / BUDGET_PER_REQUEST).clamp(1, BACKGROUND_REQUESTS);
        if self.in_background.load(Relaxed) >= most_requests {
            return false;
        }
        let runs = self.claim(&mut self.pending.lock(), pack, wanted, None);
        for run in runs {
            let fetcher = self.clone();
            self.in_background.fetch_add(1, Relaxed);
            let spawned = std::thread::Builder::new().name("prefetch".into()).spawn(move || {
                fetcher.fetch_for_reader(&run);
                fetcher.in_background.fetch_sub(1, Relaxed);
            });
            if spawned.is_err() {
                self.in_background.fetch_sub(1, Relaxed);
            }
        }
        true
    }

    /// Brings the `wanted` chunks into the cache for a fill, and returns when they are there.
    pub(super) fn fill(&self, pack: &Arc<Pack>, wanted: ChunkSet) -> Result<()> {
        let mut pending = self.pending.lock();
        let runs = self.claim(&mut pending, pack, wanted, None);
        let fetches: Vec<_> =
            wanted.digests_in(pack).filter_map(|digest| pending.get(&(pack.name, *digest)).cloned()).collect();
        drop(pending);
        runs.into_iter().for_each(|run| self.fetch(&run));
        fetches.iter().try_for_each(|fetch| fetch.wait().0.as_ref().map(drop).map_err(Error::clone))
    }

    /// Returns how long it is since a reader needed the network.
    pub(super) fn idle_time(&self) -> Duration {
        Duration::from_millis(now_millis().saturating_sub(self.last_needed.load(Relaxed)))
    }

    fn fetch_for_reader(&self, run: &ChunkRun) {
        self.last_needed.store(now_millis(), Relaxed);
        self.fetch(run);
        self.last_needed.store(now_millis(), Relaxed);
    }

    /// Registers fetches for the wanted chunks that are neither cached nor pending.
    fn claim(
        &self,
        pending: &mut PendingChunks,
        pack: &Arc<Pack>,
        wanted: ChunkSet,
        missing: Option<usize>,
    ) -> Vec<ChunkRun> {
        pending.retain(|_, fetch| fetch.get().is_none_or(|(_, ended)| ended.elapsed() < FAILURE_TTL));
        let whole = self.client.ignores_ranges();
        let mut runs: Vec<ChunkRun> = Vec::new();
        for (chunk, Chunk(_, digest)) in pack.chunks.iter().enumerate() {
            let is_needed = missing == Some(chunk) || ((whole || wanted.contains(chunk)) && !self.cache.has(digest));
            if !is_needed || pending.contains_key(&(pack.name, *digest)) {
                continue;
            }
            let fetch = pending.entry((pack.name, *digest)).or_default().clone();
            match runs.last_mut().filter(|run| {
                run.first + run.pending.len() == chunk && (whole || run.pending.len() < CHUNKS_PER_REQUEST)
            }) {
                Some(run) => run.pending.push(fetch),
                None => runs.push(ChunkRun { pack: pack.clone(), first: chunk, pending: vec![fetch] }),
            }
        }
        runs
    }

    fn fetch(&self, ChunkRun { pack, first, pending }: &ChunkRun) {
        let chunks = *first..first + pending.len();
        let range = pack.stored_range(&chunks);
        let accept = |fetched: Fetched| {
            let (mut rest, mut outcome) = (&fetched.bytes[..], Ok(()));
            for (chunk, fetch) in chunks.clone().zip(pending) {
                let Chunk(stored, digest) = pack.chunks[chunk];
                let frame = rest.split_off(..stored as usize).ok_or_else(|| error!(Damaged, "it is truncated"))?;
                if fetch.get().is_some() {
                    continue;
                }
                // A wrong chunk does not spoil those after it.
                let Some(bytes) = pack.decode_chunk(chunk, frame).filter(|bytes| Sha256Digest::of(bytes) == digest)
                else {
                    let remedy = "`mpkgfs push --repair` mends it";
                    outcome = Err(error!(Damaged, "chunk {chunk} does not match its digest; {remedy}"));
                    continue;
                };
                // The chunk is cached first, since a command exits as soon as it has its bytes.
                self.cache.store(&digest, &bytes);
                if pack.structure {
                    self.cache.touch(&digest, true);
                }
                let _ = fetch.set((Ok(bytes), Instant::now()));
                self.pending.lock().remove(&(pack.name, digest));
            }
            outcome
        };
        let name = layout::key(PACKS, &pack.name);
        if let Err(error) = self.client.get(&name, Some(range), 2 * PACK_BYTES, DOWNLOAD_RETRIES, accept) {
            pending.iter().for_each(|fetch| _ = fetch.set((Err(as_io(error.clone())), Instant::now())));
        }
    }
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, Method};

    use super::*;
    use crate::network::{self, Attempt};
    use crate::remote::transport::Transport;

    /// A server that has one pack.
    struct OnePack(String, Vec<u8>);

    impl Transport for OnePack {
        fn request(&self, _: Method, name: &str, _: &HeaderMap) -> Attempt<reqwest::Response> {
            if name != self.0 {
                return Err(error!(NotFound, "it does not exist").into());
            }
            Ok(http::Response::new(self.1.clone()).into())
        }

        fn namespace(&self) -> &str {
            ""
        }
    }

    #[test]
    fn a_chunk_that_has_just_failed_in_one_pack_is_fetched_from_another() {
        network::start().unwrap();
        let stored = zstd::bulk::compress(b"data", 1).unwrap();
        let [lost, sound] = [b"lost", b"kept"].map(|name| {
            let chunks = vec![Chunk(stored.len() as u64, Sha256Digest::of(b"data"))];
            let name = Sha256Digest::of(name);
            Arc::new(Pack { name, size: 4, structure: false, chunks, pieces: Vec::new(), excerpts: Vec::new() })
        });
        let client = StoreClient::new("test".into(), Arc::new(OnePack(layout::key(PACKS, &sound.name), stored)));
        let folder = tempfile::tempdir().unwrap();
        let fetcher = Fetcher::new(client, ChunkCache::open(Some(folder.path()), 1 << 20).unwrap());
        let mut buf = [0; 4];
        assert!(fetcher.read(&lost, 0, &mut buf, 0).is_err());
        fetcher.read(&sound, 0, &mut buf, 0).unwrap();
        assert_eq!(&buf, b"data");
    }
}
