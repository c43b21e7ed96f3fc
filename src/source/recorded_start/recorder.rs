//! Sorts the reads of a recording mount by the streams that it used, and stores a record for each.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::os::fd::AsRawFd;

use parking_lot::Mutex;

use super::read_log::ReadLog;
use crate::error::{Context, Error, ErrorKind, Result};
use crate::formats::splitstream::Stream;
use crate::report::warn_once;
use crate::store::record::{self, Record, Span};
use crate::store::repository::Repository;
use crate::store::{ObjectId, Objects};
use crate::sys::atomic::{self, Access, Durability};

pub(crate) struct Recorder {
    reads: Mutex<ReadLog>,
    used: Mutex<HashMap<ObjectId, Objects>>,
    is_resumed: bool,
    /// The number of spans that had been noted at the last save.
    saved_spans: Mutex<usize>,
}

impl Recorder {
    pub(super) fn new(is_resumed: bool) -> Self {
        Self { reads: Mutex::default(), used: Mutex::default(), is_resumed, saved_spans: Mutex::default() }
    }

    pub(super) fn note_read(&self, id: &ObjectId, object_size: u64, read: Range<u64>) {
        self.reads.lock().note(id, object_size, read);
    }

    pub(super) fn note_use(&self, objects: &Objects, stream: &ObjectId) {
        self.used.lock().insert(*stream, objects.clone());
    }

    /// A stream that was read from gets a new record. Any other keeps the one that it has.
    pub(super) fn save(&self, repository: &Repository) -> Result<()> {
        let mut saved_spans = self.saved_spans.lock();
        let used = self.used.lock().clone();
        let spans = self.reads.lock().spans.clone();
        // A server saves for `unmount` and again as it exits. By then the user may have removed the record.
        if spans.len() == *saved_spans {
            return Ok(());
        }
        let mut outcome = Ok(());
        for (stream, objects) in used {
            // One item that fails costs no other its record.
            let saved = self.save_one(repository, &objects, &stream, &spans);
            outcome = outcome.and(saved.with_context(|| format!("cannot save the recorded start of stream {stream}")));
        }
        outcome.inspect(|()| *saved_spans = spans.len())
    }

    fn save_one(&self, repository: &Repository, objects: &Objects, stream: &ObjectId, spans: &[Span]) -> Result<()> {
        let tables = match Stream::open(objects, stream).and_then(|stream| stream.tables()) {
            // The stream has been removed and collected since it was used.
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            tables => tables?,
        };
        let own: HashSet<_> = tables.objects.iter().chain(tables.streams.iter()).collect();
        let earlier = if self.is_resumed { objects.record(stream) } else { None };
        let mut read = earlier.map(|record| record.ranges).unwrap_or_default();
        let known: HashSet<_> = read.iter().copied().collect();
        read.extend(spans.iter().filter(|span| own.contains(&span.id) && !known.contains(span)));
        let record = Record::new(read.iter().copied());
        if record.ranges.len() < read.len() {
            warn_once(format_args!(
                "the recorded start of stream {stream} is cut short, after {} bytes",
                record.bytes()
            ));
        }
        if record.ranges.is_empty() {
            return Ok(());
        }
        // The repository is reached by its descriptor, since the mount may cover its path.
        let path = format!("/proc/self/fd/{}/{}", repository.directory().as_raw_fd(), record::path_of(stream));
        let written =
            atomic::write_bytes(path.as_ref(), Access::Usual, Durability::Synced, &serde_json::to_vec(&record)?);
        written.map_err(|error| Error::new(error.kind(), error.cause())).at_path(repository.path())
    }
}
