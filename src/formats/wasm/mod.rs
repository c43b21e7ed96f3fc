//! Split Wasm: a binary with its custom sections, data segments and nested binaries
//! replaced by digests. This file has the shape of one binary, whole or split.
//!
//! Every length that the original wrote is kept as its bytes, because linkers pad them.

mod parse;
mod splice;
mod split;

use std::ops::Range;

pub(crate) use parse::{check_size, check_version, spliced_size};
pub(crate) use splice::Fragments;
pub(crate) use split::{check_depth, digest, split};

use crate::content::Content;
use crate::digest::Sha256Digest;

const MAGIC: &[u8; 4] = b"\0asm";
const PREAMBLE_BYTES: u64 = 8;
/// The byte of the preamble that holds the split bit.
const LAYER: usize = 6;
const SPLIT_BIT: u8 = 0x02;

const CUSTOM_SECTION: u8 = 0;
const MODULE_SECTION: u8 = 1;
const COMPONENT_SECTION: u8 = 4;
const DATA_SECTION: u8 = 11;
const SPLIT_SECTION: u8 = 0x5e;

const SHA256_TAG: u8 = 0;
const INLINE_SEGMENT: u8 = 0;
const SPLIT_SEGMENT: u8 = 1;

/// Parts smaller than this stay in place unless the caller says otherwise.
pub const DEFAULT_INLINE_BELOW: u64 = 4096;

pub(crate) fn recognises(head: &[u8]) -> bool {
    head.starts_with(MAGIC)
}

pub(crate) fn is_split(head: &[u8]) -> bool {
    recognises(head) && head.get(LAYER).is_some_and(|layer| layer & SPLIT_BIT != 0)
}

/// `app.split.wasm` is `app.wasm`.
pub(crate) fn spliced_name(name: &[u8]) -> Vec<u8> {
    name.strip_suffix(b".split.wasm").map_or_else(|| name.to_vec(), |stem| [stem, b".wasm"].concat())
}

/// The value of a kind is the id of its section.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(u8)]
pub(crate) enum PartKind {
    Custom = CUSTOM_SECTION,
    Module = MODULE_SECTION,
    Component = COMPONENT_SECTION,
    Segment = DATA_SECTION,
    /// An unknown section that has the id of a split section, and so must never stay in place.
    Lookalike = SPLIT_SECTION,
}

impl PartKind {
    pub(crate) fn is_nested(self) -> bool {
        matches!(self, Self::Module | Self::Component)
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Payload {
    /// The payload is at this offset of the binary.
    Here(u64),
    Fragment(Sha256Digest),
}

/// A section or a segment that can be split out. Its ranges index [`Binary::fields`].
pub(crate) struct Part {
    pub(crate) kind: PartKind,
    /// The length of the section, or of the segment's data.
    size_field: Range<u32>,
    /// A custom section's name with its length, or what comes before a segment's length.
    label: Range<u32>,
    pub(crate) size: u64,
    pub(crate) payload: Payload,
}

enum Section {
    /// Sections that never split.
    Kept(Range<u64>),
    /// An index into [`Binary::parts`].
    Part(usize),
    Data {
        size_field: Range<u32>,
        count_bytes: usize,
        segments: Range<usize>,
    },
}

pub(crate) struct Binary {
    pub(crate) form: Content,
    /// The preamble, without the split bit.
    preamble: [u8; PREAMBLE_BYTES as usize],
    /// The kind is either module or component.
    pub(crate) kind: PartKind,
    sections: Vec<Section>,
    pub(crate) parts: Vec<Part>,
    fields: Vec<u8>,
}

impl Binary {
    fn field(&self, range: &Range<u32>) -> &[u8] {
        &self.fields[range.start as usize..range.end as usize]
    }

    /// The name of a custom section.
    pub(crate) fn name(&self, part: &Part) -> &[u8] {
        let label = self.field(&part.label);
        &label[label.iter().position(|byte| byte & 0x80 == 0).map_or(0, |last| last + 1)..]
    }

    /// Returns what the original has between the start of the part and its payload.
    fn original_header(&self, part: &Part) -> Vec<u8> {
        let (size, label) = (self.field(&part.size_field), self.field(&part.label));
        match part.kind {
            PartKind::Segment => [label, size].concat(),
            kind => [&[kind as u8], size, label].concat(),
        }
    }

    /// Returns what the original has between the start of a data section and its first segment.
    fn original_data_header(&self, size_field: &Range<u32>, count: usize, count_bytes: usize) -> Vec<u8> {
        [&[DATA_SECTION], self.field(size_field), &leb128(count as u64, count_bytes)].concat()
    }
}

/// Encodes `value` in at least `width` bytes.
pub(super) fn leb128(mut value: u64, width: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    loop {
        let more = value > 0x7f || bytes.len() + 1 < width;
        bytes.push((value & 0x7f) as u8 | (u8::from(more) << 7));
        value >>= 7;
        if !more {
            return bytes;
        }
    }
}
