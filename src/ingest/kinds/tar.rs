//! Stores a tar with each member's data as an object, and its headers inline.

use super::{StoreRequest, StoredItem};
use crate::error::{Result, bail};
use crate::formats::compression::{check_inflation, inflation_limit};
use crate::formats::splitstream::ContentType;
use crate::formats::{Kind, tar};
use crate::ingest::background_reader::{BackgroundReader, BoxedReader};
use crate::ingest::input::Input;
use crate::ingest::streams::{PendingStream, StoredStream, Streams};
use crate::limits;
use crate::view::TarAudit;

/// A tar member up to this size stays inline. cfsctl requires exactly this.
const INLINE_MEMBER_BYTES: u64 = 64;
/// So much of what follows a tar's last entry stays inline.
const INLINE_TRAILER_BYTES: u64 = 64 << 10;

pub(super) fn store(input: Input, request: &StoreRequest) -> Result<StoredItem> {
    let most = input.compression.and(input.size).map_or(u64::MAX, inflation_limit);
    let mut audit = TarAudit::new(request.shown);
    let mut splitter = TarSplitter::new(request.streams, input.reader, most)?;
    let truncation = tar::for_each_entry(&mut splitter, |entry| {
        audit.add(entry);
        Ok(())
    })?;
    let stored = splitter.finish()?;
    if let Some(truncation) = truncation {
        truncation.warn(request.shown);
    }
    audit.finish();
    Ok(StoredItem { stream: stored, kind: Kind::Tar })
}

/// Stores a layer of an image. What it leaves out depends on the layers below, so it is audited with them.
pub(in crate::ingest) fn store_layer(streams: &Streams, input: BoxedReader, most: u64) -> Result<StoredStream> {
    let mut splitter = TarSplitter::new(streams, input, most)?;
    tar::for_each_layer_entry(&mut splitter, |_| Ok(()))?;
    splitter.finish()
}

struct TarSplitter<'s> {
    reader: BackgroundReader,
    pending: PendingStream<'s>,
    /// The most that a compressed tar may declare, so that a bomb is refused at its header.
    most: u64,
}

impl<'s> TarSplitter<'s> {
    fn new(streams: &'s Streams, input: BoxedReader, most: u64) -> Result<Self> {
        Ok(Self { reader: BackgroundReader::start(input)?, pending: streams.pending()?, most })
    }

    /// Stores what follows the last entry, and ends the stream.
    fn finish(mut self) -> Result<StoredStream> {
        let limit = limits::TAR_TRAILING_BYTES;
        self.reader.pass(INLINE_TRAILER_BYTES, |bytes| self.pending.inline(bytes))?;
        self.pending.external(&mut self.reader, limit)?;
        let Some(digest) = self.reader.digest()? else {
            bail!(TooLarge, "over {limit} bytes follow the end of the archive")
        };
        self.pending.finish(ContentType::LAYER, digest)
    }
}

impl tar::Input for TarSplitter<'_> {
    fn read(&mut self, buf: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        self.reader.pass(buf.len() as u64, |bytes| {
            buf[filled..][..bytes.len()].copy_from_slice(bytes);
            filled += bytes.len();
            Ok(())
        })?;
        self.pending.inline(&buf[..filled])?;
        Ok(filled)
    }

    fn pass_data(&mut self, length: u64) -> Result<u64> {
        check_inflation(self.pending.size.saturating_add(length), self.most)?;
        if length <= INLINE_MEMBER_BYTES {
            return self.reader.pass(length, |bytes| self.pending.inline(bytes));
        }
        self.pending.external(&mut self.reader, length)
    }
}
