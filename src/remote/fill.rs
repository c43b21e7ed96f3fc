//! Brings all of an item into the cache, behind the reads of the mount that it belongs to.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::backend::RemoteBackend;
use super::chunk_set::ChunkSet;
use super::fetcher::Fetcher;
use super::layout::Pack;
use super::pace::{Foreground, Pace};
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure};
use crate::store::FillStatus;
use crate::sys::parallel;

const REQUESTS_AT_ONCE: usize = 6;

pub(crate) struct CacheFill {
    fetcher: Arc<Fetcher>,
    pace: Pace,
    /// The chunks of the items that this round has taken on, and the room that they need.
    admitted: Mutex<(HashSet<Sha256Digest>, u64)>,
}

impl Foreground for Arc<Fetcher> {
    fn idle_time(&self) -> Duration {
        Fetcher::idle_time(self)
    }
}

impl CacheFill {
    pub(super) fn new(fetcher: Arc<Fetcher>, bytes_per_second: Option<u64>) -> Self {
        Self { pace: Pace::new(bytes_per_second, fetcher.clone()), fetcher, admitted: Mutex::default() }
    }

    /// Begins a round over all items, which have `total_bytes` together.
    pub(crate) fn begin(&self, total_bytes: u64) {
        *self.admitted.lock() = Default::default();
        self.fetcher.cache.take_lack_of_room();
        let source = self.fetcher.client.url.clone();
        *self.fetcher.fill_status.lock() = Some(FillStatus { source, total_bytes, ..FillStatus::default() });
    }

    pub(crate) fn report(&self, change: impl FnOnce(&mut FillStatus)) {
        self.fetcher.fill_status.lock().as_mut().map(change);
    }

    /// Fails if the cache would evict one item's chunks for another's, and the fill so never end.
    fn admit(&self, packs: &[(Arc<Pack>, ChunkSet)]) -> Result<()> {
        let (admitted, room) = &mut *self.admitted.lock();
        let (mut new, mut bytes) = (HashSet::new(), *room);
        for (pack, wanted) in packs {
            for chunk in (0..pack.chunks.len()).filter(|chunk| wanted.contains(*chunk)) {
                if !admitted.contains(&pack.chunks[chunk].1) && new.insert(pack.chunks[chunk].1) {
                    bytes += pack.chunk_len(chunk);
                }
            }
        }
        ensure!(bytes <= self.fetcher.cache.capacity(), TooLarge, "it does not fit the cache; raise --cache-size");
        admitted.extend(new);
        *room = bytes;
        Ok(())
    }

    /// Fetches the item with this map, which counts as `size` bytes of the progress.
    pub(crate) fn fetch(&self, map: Sha256Digest, size: u64) -> Result<()> {
        let packs = RemoteBackend::new(self.fetcher.clone(), map, None).packs()?;
        self.admit(&packs)?;
        let step = self.pace.chunks_per_request();
        let mut requests = Vec::new();
        for (pack, wanted) in &packs {
            let parts = (0..pack.chunks.len()).step_by(step).map(|first| *wanted & ChunkSet::of(first..first + step));
            requests.extend(parts.filter(|part| part.len() > 0).map(|part| (pack, part)));
        }
        let share = size / requests.len().max(1) as u64;
        parallel::try_map(&requests, REQUESTS_AT_ONCE, |(pack, part)| {
            let chunks = pack.chunks.iter().enumerate().filter(|(chunk, _)| part.contains(*chunk));
            let missing = chunks.filter(|(_, chunk)| self.fetcher.cache.file(&chunk.1).is_none());
            if let bytes @ 1.. = missing.map(|(_, chunk)| chunk.0).sum() {
                self.pace.wait(bytes)?;
                self.fetcher.fill(pack, *part)?;
                ensure!(!self.fetcher.cache.take_lack_of_room(), TooLarge, "it does not fit the cache's disk");
            }
            self.report(|status| status.progress.done_bytes += share);
            Ok(())
        })?;
        let is_kept = packs
            .iter()
            .flat_map(|(pack, wanted)| wanted.digests_in(pack))
            .all(|digest| self.fetcher.cache.file(digest).is_some());
        ensure!(is_kept, Io, "the cache has not kept all of it");
        Ok(())
    }
}
