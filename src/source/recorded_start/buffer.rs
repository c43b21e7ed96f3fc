//! Holds what has been read ahead and checked, until its reader comes for it.
//!
//! Bytes leave as soon as they are served, since the kernel caches them from then on.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::limits;
use crate::memory::prefetch_budget;
use crate::store::ObjectId;
use crate::store::record::{Record, Span};

/// With no room for this long, the reader is taken to have gone another way.
const READER_TIMEOUT: Duration = Duration::from_secs(1);
const MOST_PARTS: usize = 4 * limits::RECORD_RANGES;

/// An object's id and size, and an offset in it. Bytes are served only to a reader that expects the same size.
type PartKey = (ObjectId, u64, u64);

enum Progress {
    Planned,
    Reading,
    Ready { bytes: Arc<Vec<u8>>, unserved: u64 },
}

struct BufferedPart {
    end: u64,
    progress: Progress,
}

#[derive(Default)]
struct BufferState {
    parts: BTreeMap<PartKey, BufferedPart>,
    /// The parts that became ready, oldest first. Some have gone since.
    arrivals: VecDeque<PartKey>,
    held_bytes: u64,
    /// Something has been planned or served since the last wait for room ran out.
    has_reader: bool,
}

#[derive(Default)]
pub(super) struct PrefetchBuffer {
    state: Mutex<BufferState>,
    room: Condvar,
    /// This spares reads the lock while nothing is planned.
    is_in_use: AtomicBool,
}

fn key_of(span: &Span) -> PartKey {
    (span.id, span.object_size, span.offset)
}

impl BufferState {
    fn remove(&mut self, key: &PartKey) {
        if let Some(BufferedPart { progress: Progress::Ready { bytes, .. }, .. }) = self.parts.remove(key) {
            self.held_bytes -= bytes.len() as u64;
        }
    }
}

impl PrefetchBuffer {
    /// Announces the ranges that will be offered to [`Self::read_ahead`].
    pub(super) fn plan(&self, record: &Record) {
        let mut state = self.state.lock();
        for span in record.ranges.iter().take(MOST_PARTS.saturating_sub(state.parts.len())) {
            let planned = BufferedPart { end: span.range().end, progress: Progress::Planned };
            state.parts.entry(key_of(span)).or_insert(planned);
        }
        state.has_reader = true;
        self.is_in_use.store(true, Relaxed);
    }

    /// Holds what `read` gives for `span`, unless the reader has been there already. Waits for room.
    pub(super) fn read_ahead<E>(&self, span: &Span, read: impl FnOnce(&mut [u8]) -> Result<(), E>) -> Result<(), E> {
        let key = key_of(span);
        let mut state = self.state.lock();
        // A span that is larger than the whole share has it to itself.
        while state.held_bytes > 0 && state.held_bytes + span.length > prefetch_budget() as u64 {
            if state.has_reader {
                state.has_reader = !self.room.wait_for(&mut state, READER_TIMEOUT).timed_out();
            } else if let Some(oldest) = state.arrivals.pop_front() {
                state.remove(&oldest);
            }
        }
        match state.parts.get_mut(&key) {
            Some(BufferedPart { end, progress: progress @ Progress::Planned }) if *end == span.range().end => {
                *progress = Progress::Reading;
            }
            _ => return Ok(()),
        }
        drop(state);
        let mut bytes = vec![0; span.length as usize];
        let outcome = read(&mut bytes);
        let mut state = self.state.lock();
        state.remove(&key);
        outcome?;
        let progress = Progress::Ready { bytes: Arc::new(bytes), unserved: span.length };
        state.parts.insert(key, BufferedPart { end: span.range().end, progress });
        state.held_bytes += span.length;
        while state.arrivals.front().is_some_and(|oldest| !state.parts.contains_key(oldest)) {
            state.arrivals.pop_front();
        }
        state.arrivals.push_back(key);
        Ok(())
    }

    /// Fills `buf` from `offset` of an object if all of that is here, and says whether it did.
    pub(super) fn serve(&self, id: &ObjectId, size: u64, buf: &mut [u8], offset: u64) -> bool {
        if !self.is_in_use() {
            return false;
        }
        let wanted = offset..offset + buf.len() as u64;
        let (mut found, mut finished, mut missing_end) = (Vec::new(), Vec::new(), wanted.end);
        let mut state = self.state.lock();
        for (key @ (.., start), part) in state.parts.range_mut((*id, size, 0)..(*id, size, wanted.end)).rev() {
            if part.end <= wanted.start {
                break;
            }
            let overlap = wanted.start.max(*start)..wanted.end.min(part.end);
            match &mut part.progress {
                Progress::Planned if overlap == (*start..part.end) => finished.push(*key),
                Progress::Planned | Progress::Reading => {}
                Progress::Ready { bytes, unserved } => {
                    if overlap.end >= missing_end {
                        missing_end = overlap.start;
                    }
                    *unserved = unserved.saturating_sub(overlap.end - overlap.start);
                    if *unserved == 0 {
                        finished.push(*key);
                    }
                    found.push((bytes.clone(), *start, overlap));
                }
            }
        }
        for key in &finished {
            state.remove(key);
        }
        if !found.is_empty() {
            state.has_reader = true;
            self.room.notify_all();
        }
        drop(state);
        if missing_end > wanted.start {
            return false;
        }
        for (bytes, start, overlap) in found {
            let length = (overlap.end - overlap.start) as usize;
            buf[(overlap.start - offset) as usize..][..length]
                .copy_from_slice(&bytes[(overlap.start - start) as usize..][..length]);
        }
        true
    }

    pub(super) fn is_in_use(&self) -> bool {
        self.is_in_use.load(Relaxed)
    }

    /// Says whether some of the object is here, or is on its way.
    pub(super) fn expects(&self, id: ObjectId) -> bool {
        self.state.lock().parts.range((id, 0, 0)..).next().is_some_and(|((found, ..), _)| *found == id)
    }

    /// Drops what nobody came for.
    pub(super) fn clear(&self) {
        let mut state = self.state.lock();
        *state = BufferState::default();
        self.is_in_use.store(false, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_the_record_says_only_the_objects_own_bytes_are_served() {
        let mut rng = fastrand::Rng::with_seed(1);
        let data: Vec<u8> = (0..200).map(|_| rng.u8(..)).collect();
        let id = ObjectId::from_bytes(&[1; 32]).unwrap();
        let mut served = 0;
        for _ in 0..500 {
            let buffer = PrefetchBuffer::default();
            let span = |_| Span { id, object_size: 200, offset: rng.u64(..150), length: rng.u64(1..50) };
            let record = Record::new((0..12).map(span));
            buffer.plan(&record);
            for span in &record.ranges {
                let _ = buffer.read_ahead(span, |buf| {
                    if rng.u8(..8) == 0 {
                        return Err(());
                    }
                    buf.copy_from_slice(&data[span.offset as usize..][..buf.len()]);
                    Ok(())
                });
                let (offset, mut buf) = (rng.usize(..150), vec![0; rng.usize(1..50)]);
                assert!(!buffer.serve(&id, 199, &mut buf, offset as u64));
                if buffer.serve(&id, 200, &mut buf, offset as u64) {
                    assert_eq!(buf, data[offset..][..buf.len()]);
                    served += 1;
                }
            }
        }
        assert!(served > 500, "{served}");
    }

    #[test]
    fn a_record_that_nobody_follows_keeps_to_the_budget() {
        let (buffer, id) = (PrefetchBuffer::default(), ObjectId::from_bytes(&[1; 32]).unwrap());
        let record = Record::new((0..100).map(|n| Span { id, object_size: 1 << 30, offset: n << 20, length: 1 << 20 }));
        buffer.plan(&record);
        for span in &record.ranges {
            buffer.read_ahead(span, |_| Ok::<_, ()>(())).unwrap();
        }
        assert_eq!(buffer.state.lock().held_bytes, prefetch_budget() as u64);
        assert!(buffer.serve(&id, 1 << 30, &mut vec![0; 2 << 20], 98 << 20));
        assert_eq!(buffer.state.lock().held_bytes, prefetch_budget() as u64 - (2 << 20));
    }
}
