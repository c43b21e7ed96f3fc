//! Records which bytes a program reads as it starts, and reads them ahead of it at later starts.
//!
//! A mount does one or the other, as a hook on its store's objects. The `recorder` logs every read, and saves
//! a record for each stream. `replay` reads the record of an item that is first used into a `buffer`, from
//! which the program's own reads are served. Other commands do neither.
//!
//! The record's format is in `store::record`, and its copy in a pushed store in `remote`.
//! `fuse::prefetch` takes a replay on into the kernel's caches.

mod buffer;
mod read_log;
mod recorder;
mod replay;

use std::sync::Arc;

use crate::error::Result;
use crate::store::record::Record;
use crate::store::repository::Repository;
use crate::store::{ObjectId, Objects, ReadHook};
use recorder::Recorder;
use replay::Replay;

#[derive(Clone, Copy, Debug)]
pub(crate) enum StartMode {
    /// A recording that `is_resumed` was begun by another process, and adds to the records that are there.
    Record {
        is_resumed: bool,
    },
    Replay,
}

pub(crate) enum RecordedStarts {
    Recording(Recorder),
    Replaying(Arc<Replay>),
}

impl RecordedStarts {
    pub(super) fn new(mode: StartMode) -> Self {
        match mode {
            StartMode::Record { is_resumed } => Self::Recording(Recorder::new(is_resumed)),
            StartMode::Replay => Self::Replaying(Arc::default()),
        }
    }

    /// Returns the records that are being replayed, in the order in which they were begun.
    pub(crate) fn records(&self) -> Vec<Arc<Record>> {
        if let Self::Replaying(replay) = self { replay.records() } else { Vec::new() }
    }

    pub(crate) fn is_replaying(&self) -> bool {
        matches!(self, Self::Replaying(replay) if replay.buffer.is_in_use())
    }

    /// Says whether a read of this object is no reason to guess at the next. A record knows better,
    /// and a recording must see all that is read and nothing else.
    pub(crate) fn rules_out_guesses(&self, object: impl FnOnce() -> Option<ObjectId>) -> bool {
        match self {
            Self::Recording(_) => true,
            Self::Replaying(replay) => self.is_replaying() && object().is_some_and(|id| replay.buffer.expects(id)),
        }
    }

    /// Stores what a recording has noted so far.
    pub(crate) fn save(&self, repository: &Repository) -> Result<()> {
        if let Self::Recording(recorder) = self { recorder.save(repository) } else { Ok(()) }
    }
}

impl ReadHook for RecordedStarts {
    fn note_use(&self, objects: &Objects, stream: &ObjectId) {
        match self {
            Self::Recording(recorder) => recorder.note_use(objects, stream),
            Self::Replaying(replay) => replay.begin(objects, stream),
        }
    }

    fn intercept(&self, id: &ObjectId, size: u64, buf: &mut [u8], offset: u64) -> bool {
        match self {
            Self::Recording(recorder) => {
                recorder.note_read(id, size, offset..offset + buf.len() as u64);
                false
            }
            Self::Replaying(replay) => replay.buffer.serve(id, size, buf, offset),
        }
    }
}
