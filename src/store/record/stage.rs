//! Holds what has been read ahead and checked, until its reader comes for it.
//!
//! Bytes leave as soon as they are served, since the kernel caches them from then on.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::{Record, Span};
use crate::limits;
use crate::store::ObjectId;

/// With no room for this long, the reader is taken to have gone another way.
const READER_PATIENCE: Duration = Duration::from_secs(1);
const MOST_PARTS: usize = 4 * limits::RECORD_RANGES;

/// What one process has read ahead.
pub(crate) static STAGE: Stage = Stage::new();

/// Bytes are served only to a reader that expects the same size and asks for no more checking.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Object {
    pub(super) id: ObjectId,
    pub(super) size: u64,
    pub(super) is_verified: bool,
}

type Place = (Object, u64);

enum Progress {
    Planned,
    Reading,
    Ready { bytes: Arc<Vec<u8>>, unserved: u64 },
}

struct Part {
    end: u64,
    progress: Progress,
}

struct State {
    parts: BTreeMap<Place, Part>,
    /// The parts that became ready, oldest first. Some have gone since.
    arrivals: VecDeque<Place>,
    held_bytes: u64,
    /// Whether anything has been served since the last wait for room ran out.
    has_reader: bool,
}

pub(crate) struct Stage {
    state: Mutex<State>,
    room: Condvar,
    /// Spares reads the lock while nothing is planned.
    is_in_use: AtomicBool,
}

fn place_of(span: &Span, is_verified: bool) -> Place {
    (Object { id: span.id, size: span.object_size, is_verified }, span.offset)
}

impl State {
    const EMPTY: Self = Self { parts: BTreeMap::new(), arrivals: VecDeque::new(), held_bytes: 0, has_reader: true };

    fn remove(&mut self, place: &Place) {
        if let Some(Part { progress: Progress::Ready { bytes, .. }, .. }) = self.parts.remove(place) {
            self.held_bytes -= bytes.len() as u64;
        }
    }
}

impl Stage {
    const fn new() -> Self {
        Self { state: Mutex::new(State::EMPTY), room: Condvar::new(), is_in_use: AtomicBool::new(false) }
    }

    /// Announces the ranges that will be offered to [`Self::read_ahead`].
    pub(crate) fn plan(&self, record: &Record, is_verified: bool) {
        let mut state = self.state.lock();
        for span in record.ranges.iter().take(MOST_PARTS.saturating_sub(state.parts.len())) {
            let planned = Part { end: span.range().end, progress: Progress::Planned };
            state.parts.entry(place_of(span, is_verified)).or_insert(planned);
        }
        state.has_reader = true;
        self.is_in_use.store(true, Relaxed);
    }

    /// Holds what `read` gives for `span`, unless the reader has been there already. Waits for room.
    pub(crate) fn read_ahead<E>(
        &self,
        span: &Span,
        is_verified: bool,
        read: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let place = place_of(span, is_verified);
        let mut state = self.state.lock();
        while state.held_bytes + span.length > limits::READ_AHEAD_BYTES {
            if state.has_reader {
                state.has_reader = !self.room.wait_for(&mut state, READER_PATIENCE).timed_out();
            } else if let Some(oldest) = state.arrivals.pop_front() {
                state.remove(&oldest);
            }
        }
        match state.parts.get_mut(&place) {
            Some(Part { end, progress: progress @ Progress::Planned }) if *end == span.range().end => {
                *progress = Progress::Reading;
            }
            _ => return Ok(()),
        }
        drop(state);
        let mut bytes = vec![0; span.length as usize];
        let outcome = read(&mut bytes);
        let mut state = self.state.lock();
        state.remove(&place);
        outcome?;
        let progress = Progress::Ready { bytes: Arc::new(bytes), unserved: span.length };
        state.parts.insert(place, Part { end: span.range().end, progress });
        state.held_bytes += span.length;
        while state.arrivals.front().is_some_and(|oldest| !state.parts.contains_key(oldest)) {
            state.arrivals.pop_front();
        }
        state.arrivals.push_back(place);
        Ok(())
    }

    /// Fills `buf` from `offset` of `object` if all of that is here, and says whether it did.
    pub(super) fn serve(&self, object: Object, buf: &mut [u8], offset: u64) -> bool {
        if !self.is_in_use() {
            return false;
        }
        let wanted = offset..offset + buf.len() as u64;
        let (mut found, mut finished, mut missing_end) = (Vec::new(), Vec::new(), wanted.end);
        let mut state = self.state.lock();
        for (place @ (_, start), part) in state.parts.range_mut((object, 0)..(object, wanted.end)).rev() {
            if part.end <= wanted.start {
                break;
            }
            let overlap = wanted.start.max(*start)..wanted.end.min(part.end);
            match &mut part.progress {
                Progress::Planned if overlap == (*start..part.end) => finished.push(*place),
                Progress::Planned | Progress::Reading => {}
                Progress::Ready { bytes, unserved } => {
                    if overlap.end >= missing_end {
                        missing_end = overlap.start;
                    }
                    *unserved = unserved.saturating_sub(overlap.end - overlap.start);
                    if *unserved == 0 {
                        finished.push(*place);
                    }
                    found.push((bytes.clone(), *start, overlap));
                }
            }
        }
        for place in &finished {
            state.remove(place);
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

    pub(crate) fn is_in_use(&self) -> bool {
        self.is_in_use.load(Relaxed)
    }

    /// Whether some of the object is here, or is on its way.
    pub(crate) fn expects(&self, id: ObjectId) -> bool {
        let first = (Object { id, size: 0, is_verified: false }, 0);
        self.state.lock().parts.range(first..).next().is_some_and(|((object, _), _)| object.id == id)
    }

    /// Drops what nobody came for.
    pub(crate) fn clear(&self) {
        let mut state = self.state.lock();
        *state = State::EMPTY;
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
        let object = Object { id: ObjectId::from_bytes(&[1; 32]).unwrap(), size: 200, is_verified: true };
        let mut served = 0;
        for _ in 0..500 {
            let stage = Stage::new();
            let span = |_| Span { id: object.id, object_size: 200, offset: rng.u64(..150), length: rng.u64(1..50) };
            let record = Record::new((0..12).map(span));
            stage.plan(&record, true);
            for span in &record.ranges {
                let _ = stage.read_ahead(span, true, |buf| {
                    if rng.u8(..8) == 0 {
                        return Err(());
                    }
                    buf.copy_from_slice(&data[span.offset as usize..][..buf.len()]);
                    Ok(())
                });
                let (offset, mut buf) = (rng.usize(..150), vec![0; rng.usize(1..50)]);
                assert!(!stage.serve(Object { size: 199, ..object }, &mut buf, offset as u64));
                if stage.serve(object, &mut buf, offset as u64) {
                    assert_eq!(buf, data[offset..][..buf.len()]);
                    served += 1;
                }
            }
        }
        assert!(served > 500, "{served}");
    }

    #[test]
    fn a_record_that_nobody_follows_keeps_to_the_budget() {
        let (stage, id) = (Stage::new(), ObjectId::from_bytes(&[1; 32]).unwrap());
        let record = Record::new((0..100).map(|n| Span { id, object_size: 1 << 30, offset: n << 20, length: 1 << 20 }));
        stage.plan(&record, true);
        for span in &record.ranges {
            stage.read_ahead(span, true, |_| Ok::<_, ()>(())).unwrap();
        }
        assert_eq!(stage.state.lock().held_bytes, limits::READ_AHEAD_BYTES);
        assert!(stage.serve(Object { id, size: 1 << 30, is_verified: true }, &mut vec![0; 2 << 20], 98 << 20));
        assert_eq!(stage.state.lock().held_bytes, limits::READ_AHEAD_BYTES - (2 << 20));
    }
}
