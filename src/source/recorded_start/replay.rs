//! Reads the ranges of records in order, on threads of its own, ahead of the program that will want them.

use std::collections::{HashMap, HashSet, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::buffer::PrefetchBuffer;
use crate::error::ErrorKind;
use crate::report::warn_once;
use crate::store::record::Record;
use crate::store::{ObjectId, Objects};

/// This many records are replayed at once. An image has one for each layer that its start reads.
const THREADS: usize = 4;
/// What was read ahead waits this long for its reader. A record is not replayed twice within this time.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Replay {
    pub(super) buffer: PrefetchBuffer,
    queue: Mutex<ReplayQueue>,
    work: Condvar,
}

#[derive(Default)]
struct ReplayQueue {
    waiting: VecDeque<(Objects, Arc<Record>)>,
    /// The key is the stream.
    begun: HashMap<ObjectId, (Instant, Arc<Record>)>,
    threads: usize,
}

impl Replay {
    pub(super) fn begin(self: &Arc<Self>, objects: &Objects, stream: &ObjectId) {
        let Some(record) = objects.record(stream).map(Arc::new) else { return };
        let mut queue = self.queue.lock();
        queue.begun.retain(|_, (since, _)| since.elapsed() < IDLE_TIMEOUT);
        if queue.begun.contains_key(stream) {
            return;
        }
        queue.begun.insert(*stream, (Instant::now(), record.clone()));
        self.buffer.plan(&record);
        objects.begin_start(stream);
        queue.waiting.push_back((objects.clone(), record));
        if !self.work.notify_one() && queue.threads < THREADS {
            let replay = self.clone();
            match std::thread::Builder::new().name("recorded-start".into()).spawn(move || replay.work()) {
                Ok(_) => queue.threads += 1,
                Err(error) => warn_once(format_args!("cannot read a recorded start ahead: {error}")),
            }
        }
    }

    /// Returns the records that have been begun lately, in that order.
    pub(super) fn records(&self) -> Vec<Arc<Record>> {
        let mut begun: Vec<_> = self.queue.lock().begun.values().cloned().collect();
        begun.sort_by_key(|(since, _)| *since);
        begun.into_iter().map(|(_, record)| record).collect()
    }

    fn work(&self) {
        let mut queue = self.queue.lock();
        loop {
            if let Some((objects, record)) = queue.waiting.pop_front() {
                drop(queue);
                // The reader will meet any fault itself.
                let _ = catch_unwind(AssertUnwindSafe(|| follow(&self.buffer, &objects, &record)));
                drop((objects, record));
                queue = self.queue.lock();
            } else if self.work.wait_for(&mut queue, IDLE_TIMEOUT).timed_out() && queue.waiting.is_empty() {
                break;
            }
        }
        queue.threads -= 1;
        if queue.threads == 0 {
            queue.begun.clear();
            self.buffer.clear();
            crate::sys::release_free_memory();
        }
    }
}

fn follow(buffer: &PrefetchBuffer, objects: &Objects, record: &Record) {
    let mut unreadable = HashSet::new();
    for span in &record.ranges {
        if unreadable.contains(&span.id) {
            continue;
        }
        let read = |buf: &mut [u8]| objects.read(&span.id, span.object_size, buf, span.offset);
        if let Err(error) = buffer.read_ahead(span, read) {
            tracing::debug!("reading a recorded start ahead: {error}");
            if error.kind() == ErrorKind::Io {
                return;
            }
            unreadable.insert(span.id);
        }
    }
    tracing::debug!("read {} bytes of a recorded start ahead", record.bytes());
}
