//! The record of a start says which ranges of an item's objects a program read, in order.
//!
//! A record is a hint. It says what to read ahead, and what is read ahead is checked like any
//! other read. Ranges of objects serve every kind of item and every view of it alike.

use std::io::Read;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::ObjectId;
use crate::error::{Result, ensure};
use crate::limits;

/// A repository keeps its records in this folder, which is laid out as `objects/` is and is safe to delete.
pub(crate) const RECORDS: &str = "cache/starts";
const VERSION: u32 = 1;
/// A range is read in one step, into memory.
pub(crate) const SPAN_BYTES: u64 = 1 << 20;

/// Returns where a repository keeps the record of a stream.
pub(crate) fn path_of(stream: &ObjectId) -> String {
    format!("{RECORDS}/{}", stream.path())
}

/// A range of one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "SpanFields", into = "SpanFields")]
pub(crate) struct Span {
    pub(crate) id: ObjectId,
    pub(crate) object_size: u64,
    pub(crate) offset: u64,
    pub(crate) length: u64,
}

type SpanFields = (ObjectId, u64, u64, u64);

impl From<SpanFields> for Span {
    fn from((id, object_size, offset, length): SpanFields) -> Self {
        Self { id, object_size, offset, length }
    }
}

impl From<Span> for SpanFields {
    fn from(span: Span) -> Self {
        (span.id, span.object_size, span.offset, span.length)
    }
}

impl Span {
    pub(crate) fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.length
    }

    pub(crate) fn is_sound(&self) -> bool {
        (1..=SPAN_BYTES).contains(&self.length)
            && self.object_size <= limits::FILE_BYTES
            && self.offset.checked_add(self.length).is_some_and(|end| end <= self.object_size)
    }
}

/// Lists what was read of one stream's objects.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Record {
    version: u32,
    pub(crate) ranges: Vec<Span>,
}

impl Record {
    /// Takes as many of `spans` as the limits allow, from the first.
    pub(crate) fn new(spans: impl IntoIterator<Item = Span>) -> Self {
        let mut bytes = 0;
        let fits = |span: &Span| {
            bytes += span.length;
            bytes <= limits::RECORD_BYTES
        };
        Self { version: VERSION, ranges: spans.into_iter().take(limits::RECORD_RANGES).take_while(fits).collect() }
    }

    pub(crate) fn read(file: impl Read) -> Result<Self> {
        let mut json = Vec::new();
        file.take(limits::JSON_BYTES).read_to_end(&mut json)?;
        let record: Self = serde_json::from_slice(&json)?;
        record.check()?;
        Ok(record)
    }

    pub(crate) fn check(&self) -> Result<()> {
        ensure!(
            self.version == VERSION,
            Unsupported,
            "it is of version {}, and this mpkgfs reads {VERSION}",
            self.version
        );
        ensure!(self.ranges.iter().all(Span::is_sound), Damaged, "a range is too long, or lies outside its object");
        let is_bounded = self.ranges.len() <= limits::RECORD_RANGES && self.bytes() <= limits::RECORD_BYTES;
        ensure!(is_bounded, TooLarge, "it is over the limits of a record");
        Ok(())
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.ranges.iter().map(|span| span.length).sum()
    }
}
