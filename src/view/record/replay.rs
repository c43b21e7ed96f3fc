//! Threads that read the ranges of records in order, ahead of the program that will want them.

use std::collections::{HashMap, HashSet, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::error::ErrorKind;
use crate::report::warn_once;
use crate::store::record::Record;
use crate::store::record::stage::STAGE;
use crate::store::{ObjectId, Objects};

/// Records that are followed side by side. An image has one for each layer that its start reads.
const THREADS: usize = 4;
/// How long what was read ahead waits for its reader. A record is not followed twice within this time.
const LINGER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Replay {
    queue: Mutex<Queue>,
    work: Condvar,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<(Objects, Arc<Record>)>,
    /// By stream.
    begun: HashMap<ObjectId, (Instant, Arc<Record>)>,
    threads: usize,
}

impl Replay {
    pub(super) fn begin(&'static self, objects: &Objects, stream: &ObjectId) {
        let Some(record) = objects.record(stream).map(Arc::new) else { return };
        let mut queue = self.queue.lock();
        queue.begun.retain(|_, (since, _)| since.elapsed() < LINGER);
        if queue.begun.contains_key(stream) {
            return;
        }
        queue.begun.insert(*stream, (Instant::now(), record.clone()));
        STAGE.plan(&record, objects.verifies());
        objects.begin_start(stream);
        queue.waiting.push_back((objects.clone(), record));
        if !self.work.notify_one() && queue.threads < THREADS {
            match std::thread::Builder::new().name("recorded-start".into()).spawn(|| self.work()) {
                Ok(_) => queue.threads += 1,
                Err(error) => warn_once(format_args!("cannot read a recorded start ahead: {error}")),
            }
        }
    }

    /// The records that have been begun lately, in that order.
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
                let _ = catch_unwind(AssertUnwindSafe(|| follow(&objects, &record)));
                drop((objects, record));
                queue = self.queue.lock();
            } else if self.work.wait_for(&mut queue, LINGER).timed_out() && queue.waiting.is_empty() {
                break;
            }
        }
        queue.threads -= 1;
        if queue.threads == 0 {
            queue.begun.clear();
            STAGE.clear();
            crate::sys::release_free_memory();
        }
    }
}

fn follow(objects: &Objects, record: &Record) {
    let mut unreadable = HashSet::new();
    for span in &record.ranges {
        if unreadable.contains(&span.id) {
            continue;
        }
        let read = |buf: &mut [u8]| objects.read(&span.id, span.object_size, buf, span.offset);
        if let Err(error) = STAGE.read_ahead(span, objects.verifies(), read) {
            tracing::debug!("reading a recorded start ahead: {error}");
            if error.kind() == ErrorKind::Io {
                return;
            }
            unreadable.insert(span.id);
        }
    }
    tracing::debug!("read {} bytes of a recorded start ahead", record.bytes());
}
