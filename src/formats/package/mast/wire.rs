//! Reads a serialized forest within the limits. `miden-core` bounds what a
//! forest declares, but not what it shares: a block or a string that is named a
//! million times is copied a million times. So the bytes are screened first.

use std::cell::Cell;

use miden_core::Word;
use miden_core::advice::AdviceMap;
use miden_core::mast::{MastForest, MastNodeEntry, UntrustedMastForest};
use miden_core::operations::Operation;
use miden_core::serde::{ByteReader, Deserializable, DeserializationError};

use super::version::{Version, dotted};
use crate::error::{Error, Result, ensure, error};
use crate::formats::package::guard::{malformed, malformed_because};
use crate::limits::package::{MAST_BYTES, MAST_NODES, MAST_ROOTS, MAST_TEXT_BYTES};

pub(crate) const MAGIC: &[u8; 4] = b"MAST";
/// The magic, flags and version.
pub(crate) const HEADER_BYTES: usize = 8;
/// The forest has no debug info.
pub(super) const STRIPPED: u8 = 0x01;
/// The forest has no digests but those of its external nodes.
pub(super) const HASHLESS: u8 = 0x02;
const DIGEST_BYTES: usize = 32;

impl From<DeserializationError> for Error {
    fn from(error: DeserializationError) -> Self {
        match error {
            DeserializationError::UnexpectedEOF => error!(Damaged, "it is truncated"),
            DeserializationError::InvalidValue(text) | DeserializationError::UnknownError(text) => {
                malformed_because(&text)
            }
        }
    }
}

/// A reader for Miden's deserializers that tells where it is and admits no count beyond its bytes.
#[derive(Clone)]
pub(crate) struct WireReader<'a> {
    bytes: &'a [u8],
    position: usize,
    ran_out: Cell<bool>,
}

impl<'a> WireReader<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0, ran_out: Cell::new(false) }
    }

    pub(crate) fn at(bytes: &'a [u8], position: usize) -> Self {
        Self::new(bytes.get(position..).unwrap_or_default())
    }

    pub(crate) fn position(&self) -> usize {
        self.position
    }

    pub(crate) fn rest(&self) -> &'a [u8] {
        &self.bytes[self.position..]
    }

    /// Returns whether a read has asked for more bytes than there are.
    pub(crate) fn ran_out(&self) -> bool {
        self.ran_out.get()
    }

    /// Rewords the error of a read that may have failed only because the bytes were cut off at the limit.
    pub(crate) fn explain(&self, error: Error) -> Error {
        if self.bytes.len() as u64 >= MAST_BYTES {
            error!(TooLarge, "it is damaged, or over the limit of {MAST_BYTES} bytes: {error}").with_source(error)
        } else {
            error
        }
    }

    pub(crate) fn take(&mut self, length: usize) -> Result<&'a [u8], DeserializationError> {
        self.check_eor(length)?;
        self.position += length;
        Ok(&self.bytes[self.position - length..self.position])
    }

    /// A count, and that many items of a fixed size.
    pub(super) fn list(&mut self, item_bytes: usize) -> Result<&'a [u8], DeserializationError> {
        let count = self.read_usize()?;
        self.take(count.saturating_mul(item_bytes))
    }

    pub(crate) fn text(&mut self) -> Result<&'a str> {
        str::from_utf8(self.list(1)?).map_err(malformed)
    }

    pub(crate) fn count(&mut self, what: &str, limit: u64) -> Result<usize> {
        let count = self.read_usize()?;
        ensure!(count as u64 <= limit, TooLarge, "{count} {what} is over the limit of {limit}");
        Ok(count)
    }

    /// A count, and that many items. Room is made for each only once it has been read.
    pub(crate) fn each<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        (0..self.read_usize()?).map(|_| item(self)).collect()
    }

    /// A flag, and the item if the flag is set.
    pub(crate) fn optional<T>(&mut self, item: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        if self.read_bool()? { item(self).map(Some) } else { Ok(None) }
    }

    fn skip_list<T: Deserializable>(&mut self) -> Result<usize, DeserializationError> {
        let count = self.read_usize()?;
        (0..count).try_for_each(|_| T::read_from(self).map(drop)).map(|()| count)
    }
}

impl ByteReader for WireReader<'_> {
    fn read_u8(&mut self) -> Result<u8, DeserializationError> {
        Ok(self.take(1)?[0])
    }

    fn peek_u8(&self) -> Result<u8, DeserializationError> {
        self.check_eor(1)?;
        Ok(self.bytes[self.position])
    }

    fn read_slice(&mut self, length: usize) -> Result<&[u8], DeserializationError> {
        self.take(length)
    }

    fn read_array<const N: usize>(&mut self) -> Result<[u8; N], DeserializationError> {
        self.take(N)?.try_into().map_err(|_| DeserializationError::UnexpectedEOF)
    }

    fn check_eor(&self, length: usize) -> Result<(), DeserializationError> {
        if length > self.rest().len() {
            self.ran_out.set(true);
            return Err(DeserializationError::UnexpectedEOF);
        }
        Ok(())
    }

    fn has_more_bytes(&self) -> bool {
        self.position < self.bytes.len()
    }

    fn max_alloc(&self, _item_bytes: usize) -> usize {
        // The size that is passed is often a size in memory, which is more than the item takes here.
        self.rest().len()
    }
}

/// The version of the forest that `reader` is at.
pub(crate) fn peek_version(reader: &WireReader) -> Result<[u8; 3]> {
    let [magic @ .., _flags, major, minor, patch] = reader.clone().read_array::<HEADER_BYTES>()?;
    ensure!(magic == *MAGIC, Damaged, "it does not begin with `MAST`");
    Ok([major, minor, patch])
}

/// Reads one forest and recomputes its digests. The reader stops where the forest ends.
pub(crate) fn read(reader: &mut WireReader) -> Result<MastForest> {
    let screened = screen_sharing(&mut reader.clone()).and_then(|()| Ok(UntrustedMastForest::read_from(reader)?));
    screened.map_err(|error| reader.explain(error))?.validate().map_err(malformed)
}

fn screen_sharing(reader: &mut WireReader) -> Result<()> {
    let (found, ours) = (dotted(peek_version(reader)?), dotted(Version::V3.number));
    ensure!(found == ours, Unsupported, "its format is version {found}, and this build reads {ours} in an mpkg");
    let flags = reader.take(HEADER_BYTES)?[MAGIC.len()];

    let (internal, external) = (reader.read_usize()?, reader.read_usize()?);
    let nodes = internal.saturating_add(external);
    ensure!(nodes <= MAST_NODES, TooLarge, "{nodes} nodes is over the limit of {MAST_NODES}");
    let roots = reader.count("roots", MAST_ROOTS as u64)?;
    reader.take(roots * size_of::<u32>())?;

    let blocks = reader.list(1)?;
    let mut blocks_end = 0;
    for _ in 0..nodes {
        if let MastNodeEntry::Block { ops_offset } = reader.read()? {
            let start = ops_offset as usize;
            ensure!(start >= blocks_end, Damaged, "two basic blocks share their bytes");
            blocks_end = start + block_length(&mut WireReader::at(blocks, start))?;
        }
    }
    reader.take(DIGEST_BYTES * if flags & HASHLESS == 0 { nodes } else { external })?;
    AdviceMap::read_from(reader)?;
    if flags & STRIPPED == 0 {
        screen_debug_info(reader)?;
    }
    Ok(())
}

fn block_length(block: &mut WireReader) -> Result<usize> {
    const BATCH_BYTES: usize = 5;
    let operations = block.skip_list::<Operation>()?;
    let batches = block.read_u32()? as usize;
    ensure!(batches <= operations, Damaged, "a basic block has more batches than operations");
    block.take(batches * BATCH_BYTES)?;
    Ok(block.position)
}

fn skip_to_assembly_ops(reader: &mut WireReader) -> Result<(), DeserializationError> {
    // The decorators come first: their data, a string table, and where each one is.
    reader.list(1)?;
    reader.skip_list::<usize>()?;
    reader.list(1)?;
    reader.skip_list::<(u8, u32)>()?;
    // The error messages follow.
    reader.skip_list::<(u64, String)>()?;
    // Then come the decorators of operations, then those before nodes and after them.
    for index_levels in [2, 1, 1] {
        reader.skip_list::<u32>()?;
        for _ in 0..index_levels {
            reader.skip_list::<usize>()?;
        }
    }
    // The procedures' names come last.
    reader.skip_list::<(Word, String)>().map(drop)
}

pub(super) fn screen_debug_info(reader: &mut WireReader) -> Result<()> {
    skip_to_assembly_ops(reader)?;
    let records = reader.list(1)?;
    let string_offsets: Vec<usize> = reader.read()?;
    let strings = reader.list(1)?;
    let mut text_bytes = 0;
    let mut count_string = |record: &mut WireReader| -> Result<()> {
        let offset = string_offsets.get(record.read_usize()?);
        let offset = offset.ok_or_else(|| error!(Damaged, "its debug info names a string that it lacks"))?;
        text_bytes += WireReader::at(strings, *offset).list(1)?.len() as u64;
        ensure!(text_bytes <= MAST_TEXT_BYTES, TooLarge, "its debug text is over the limit of {MAST_TEXT_BYTES} bytes");
        Ok(())
    };
    let count = reader.read_usize()?;
    // A record takes at least four bytes, so no more than this fit without sharing.
    ensure!(count <= records.len() / 4, Damaged, "its debug info counts more instructions than it holds");
    for _ in 0..count {
        // A record has the cycles, perhaps a file and a span, the procedure and the instruction.
        let mut record = WireReader::at(records, reader.read_u32()? as usize);
        record.read_u8()?;
        if record.read_bool()? {
            count_string(&mut record)?;
            record.read_u64()?;
        }
        count_string(&mut record)?;
        count_string(&mut record)?;
    }
    Ok(())
}
