//! Keeps what a server must pass on to the next in memory that outlives it.
//!
//! A server can die between any two stores, so an entry is written first and published by one store, and whatever is
//! unpublished counts as free. Only one server uses this state at a time.
//!
//! The file is an array of rows of 64 words. Row 0 is the header. An entry is a row, and more
//! rows in a chain if its payload needs them. A later release reads this, so [`VERSION`] goes up
//! with any change that an earlier one would misread.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Relaxed, Ordering::Release};

use parking_lot::{Mutex, RwLock};
use rustix::fs::MemfdFlags;

use crate::error::{Context, Result, ensure};
use crate::sys::handover::map_shared_words;

const MAGIC: u64 = u64::from_le_bytes(*b"mpkgledg");
/// Version 2 differs from version 1 only in how the mount numbers its inodes.
const VERSION: u64 = 2;

const ROW_WORDS: usize = 64;
const SEGMENT_ROWS: usize = 1024;
const SEGMENT_BYTES: u64 = (SEGMENT_ROWS * ROW_WORDS * 8) as u64;

// These are the words of an entry's row. A chained row uses `NEXT` and the payload.
const KIND: usize = 0;
const NEXT: usize = 1;
const LENGTH: usize = 2;
const KEY: usize = 3;
const CELLS: usize = 4;
const PAYLOAD: usize = 8;
const PAYLOAD_BYTES: usize = (ROW_WORDS - PAYLOAD) * 8;

type Row = [AtomicU64; ROW_WORDS];

/// Names the words of the header row.
#[derive(Clone, Copy)]
pub(crate) enum HeaderWord {
    Magic = 0,
    Version = 1,
    /// Rows from this one on have never been used.
    End = 2,
    /// The inode that the top of the mount would have if it were not 1.
    Top = 3,
    /// The flags that the first server agreed on with the kernel.
    Agreed = 4,
    LastHandle = 5,
    ServedBytes = 6,
    FetchedBytes = 7,
    /// The mount's `st_dev`, or 0 if it is not known.
    Device = 8,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum HandoverKind {
    /// The entry holds the kernel's first request.
    Init = 1,
    Volume = 2,
    /// The entry is an open file for which passthrough has been decided on.
    Handle = 3,
}

pub(crate) struct HandoverState {
    file: File,
    header: &'static Row,
    segments: RwLock<Vec<&'static [Row]>>,
    free: Mutex<Vec<usize>>,
}

pub(crate) struct HandoverEntry {
    handover: Arc<HandoverState>,
    number: usize,
    row: &'static Row,
}

fn map_segment(file: &File, segment: usize) -> Result<&'static [Row]> {
    Ok(map_shared_words(file, segment as u64 * SEGMENT_BYTES, SEGMENT_ROWS * ROW_WORDS)?.as_chunks().0)
}

impl HandoverState {
    pub(crate) fn create() -> Result<Arc<Self>> {
        let create = || -> Result<_> {
            let file = File::from(rustix::fs::memfd_create("mpkgfs-handover", MemfdFlags::CLOEXEC)?);
            file.set_len(SEGMENT_BYTES)?;
            Self::map(file)
        };
        let handover = create().context("cannot make the mount's handover state")?;
        for (word, value) in [(HeaderWord::Magic, MAGIC), (HeaderWord::Version, VERSION), (HeaderWord::End, 1)] {
            handover.word(word).store(value, Relaxed);
        }
        Ok(handover)
    }

    /// Maps an earlier server's state. It changes nothing, so that server may still be at work.
    pub(crate) fn open(file: File) -> Result<Arc<Self>> {
        ensure!(file.metadata()?.len() >= SEGMENT_BYTES, Damaged, "the mount's handover state is truncated");
        let handover = Self::map(file)?;
        let version = handover.version();
        ensure!(
            handover.word(HeaderWord::Magic).load(Relaxed) == MAGIC && (1..=VERSION).contains(&version),
            Unsupported,
            "the mount's handover state is of version {version}, and this mpkgfs reads up to {VERSION}; unmount, and mount again"
        );
        Ok(handover)
    }

    fn map(file: File) -> Result<Arc<Self>> {
        let first = map_segment(&file, 0)?;
        Ok(Arc::new(Self { file, header: &first[0], segments: RwLock::new(vec![first]), free: Mutex::default() }))
    }

    /// Returns the version that the mount's first server wrote, which later servers keep.
    pub(crate) fn version(&self) -> u64 {
        self.word(HeaderWord::Version).load(Relaxed)
    }

    /// Returns the bytes of files that the kernel was given, under all servers so far.
    pub(crate) fn served_bytes(&self) -> u64 {
        self.word(HeaderWord::ServedBytes).load(Relaxed)
    }

    pub(crate) fn file(&self) -> &File {
        &self.file
    }

    pub(crate) fn word(&self, word: HeaderWord) -> &AtomicU64 {
        &self.header[word as usize]
    }

    fn row(&self, number: usize) -> &'static Row {
        let segment = self.segments.read()[number / SEGMENT_ROWS];
        &segment[number % SEGMENT_ROWS]
    }

    fn make_room(&self, rows: usize) -> Result<()> {
        let mut segments = self.segments.write();
        while segments.len() * SEGMENT_ROWS < rows {
            let size = (segments.len() as u64 + 1) * SEGMENT_BYTES;
            if self.file.metadata()?.len() < size {
                self.file.set_len(size)?;
            }
            let segment = map_segment(&self.file, segments.len())?;
            segments.push(segment);
        }
        Ok(())
    }

    fn chain(&self, first: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(first), |&number| {
            Some(self.row(number)[NEXT].load(Relaxed) as usize).filter(|&next| next != 0)
        })
    }

    /// Returns the entries that earlier servers have left. Call it once, when the last of them has stopped.
    pub(crate) fn inherit(self: &Arc<Self>) -> Result<Vec<HandoverEntry>> {
        let end = self.word(HeaderWord::End).load(Acquire) as usize;
        self.make_room(end)?;
        let (mut entries, mut is_used) = (Vec::new(), vec![false; end]);
        for number in (1..end).filter(|&number| self.row(number)[KIND].load(Acquire) != 0) {
            for link in self.chain(number) {
                is_used[link] = true;
            }
            entries.push(HandoverEntry { handover: self.clone(), number, row: self.row(number) });
        }
        *self.free.lock() = (1..end).rev().filter(|&number| !is_used[number]).collect();
        Ok(entries)
    }

    fn allocate(&self, count: usize) -> Result<Vec<usize>> {
        let mut free = self.free.lock();
        if free.len() < count {
            let end = self.word(HeaderWord::End).load(Relaxed) as usize;
            let new_end = end + count - free.len();
            self.make_room(new_end).context("cannot enlarge the mount's handover state")?;
            self.word(HeaderWord::End).store(new_end as u64, Release);
            free.extend(end..new_end);
        }
        let rest = free.len() - count;
        Ok(free.split_off(rest))
    }

    /// Publishes an entry. `cells` are the first values of [`HandoverEntry::cell`].
    pub(crate) fn add(
        self: &Arc<Self>,
        kind: HandoverKind,
        key: u64,
        cells: [u64; 4],
        payload: &[u8],
    ) -> Result<HandoverEntry> {
        let numbers = self.allocate(payload.len().div_ceil(PAYLOAD_BYTES).max(1))?;
        let mut pieces = payload.chunks(PAYLOAD_BYTES);
        for (position, &number) in numbers.iter().enumerate() {
            let row = self.row(number);
            row[NEXT].store(numbers.get(position + 1).map_or(0, |&next| next as u64), Relaxed);
            for (word, bytes) in row[PAYLOAD..].iter().zip(pieces.next().unwrap_or_default().chunks(8)) {
                let mut padded = [0; 8];
                padded[..bytes.len()].copy_from_slice(bytes);
                word.store(u64::from_le_bytes(padded), Relaxed);
            }
        }
        let row = self.row(numbers[0]);
        row[LENGTH].store(payload.len() as u64, Relaxed);
        row[KEY].store(key, Relaxed);
        for (word, value) in row[CELLS..PAYLOAD].iter().zip(cells) {
            word.store(value, Relaxed);
        }
        row[KIND].store(kind as u64, Release);
        Ok(HandoverEntry { handover: self.clone(), number: numbers[0], row })
    }
}

impl HandoverEntry {
    pub(crate) fn is(&self, kind: HandoverKind) -> bool {
        self.row[KIND].load(Relaxed) == kind as u64
    }

    pub(crate) fn key(&self) -> u64 {
        self.row[KEY].load(Relaxed)
    }

    /// Returns one of the entry's four words that may change in place.
    pub(crate) fn cell(&self, number: usize) -> &AtomicU64 {
        &self.row[CELLS..PAYLOAD][number]
    }

    /// Returns up to `most` bytes from the start of the payload.
    pub(crate) fn payload(&self, most: usize) -> Vec<u8> {
        let words = self.handover.chain(self.number).flat_map(|number| &self.handover.row(number)[PAYLOAD..]);
        let length = most.min(self.row[LENGTH].load(Relaxed) as usize);
        words.flat_map(|word| word.load(Relaxed).to_le_bytes()).take(length).collect()
    }

    /// Hides the entry from the next server. Its rows are used again once it is dropped.
    pub(crate) fn withdraw(&self) {
        self.row[KIND].store(0, Release);
    }
}

impl Drop for HandoverEntry {
    fn drop(&mut self) {
        if self.row[KIND].load(Relaxed) == 0 {
            let rows: Vec<_> = self.handover.chain(self.number).collect();
            self.handover.free.lock().extend(rows);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn each_successor_finds_exactly_what_was_added_and_not_withdrawn_and_reuses_the_rest() {
        let (mut rng, mut model) = (fastrand::Rng::with_seed(11), BTreeMap::new());
        let file = HandoverState::create().unwrap().file().try_clone().unwrap();
        for server in 0..40 {
            let handover = HandoverState::open(file.try_clone().unwrap()).unwrap();
            let mut entries = handover.inherit().unwrap();
            let found =
                entries.iter().map(|entry| (entry.key(), (entry.cell(1).load(Relaxed), entry.payload(usize::MAX))));
            assert!(found.collect::<BTreeMap<_, _>>() == model);
            for key in 100 * server..100 * (server + 1) {
                let payload: Vec<_> = (0..rng.usize(..5000)).map(|_| rng.u8(..)).collect();
                entries.push(handover.add(HandoverKind::Volume, key, [0, !key, 0, 0], &payload).unwrap());
                model.insert(key, (!key, payload));
                if entries.len() > 200 {
                    let gone = entries.swap_remove(rng.usize(..entries.len()));
                    gone.withdraw();
                    model.remove(&gone.key());
                }
            }
        }
        assert!(file.metadata().unwrap().len() <= 2 * SEGMENT_BYTES);
    }

    #[test]
    fn the_state_of_a_later_version_is_refused() {
        let handover = HandoverState::create().unwrap();
        handover.word(HeaderWord::Version).store(VERSION + 1, Relaxed);
        let refusal = HandoverState::open(handover.file().try_clone().unwrap()).err().unwrap();
        assert!(refusal.to_string().contains("version 3"), "{refusal}");
    }
}
