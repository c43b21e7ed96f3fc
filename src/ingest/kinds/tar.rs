//! Stores a tar with each member's data as an object, and its headers inline.

use super::{Request, StoredItem};
use crate::error::{Result, bail};
use crate::formats::compression::{check_inflation, inflation_limit};
use crate::formats::splitstream::ContentType;
use crate::formats::{Kind, tar};
use crate::ingest::feed::{Feed, Reader};
use crate::ingest::input::Input;
use crate::ingest::streams::{Pending, Stored, Streams};
use crate::limits;
use crate::view::Audit;

/// A tar member up to this size stays inline. cfsctl requires exactly this.
const INLINE_MEMBER_BYTES: u64 = 64;
/// So much of what follows a tar's last entry stays inline.
const INLINE_TRAILER_BYTES: u64 = 64 << 10;

pub(super) fn store(input: Input, request: &Request) -> Result<StoredItem> {
    let most = input.compression.and(input.size).map_or(u64::MAX, inflation_limit);
    let mut audit = Audit::new(request.shown);
    let mut splitter = TarSplitter::new(request.streams, input.reader, most)?;
    let cut = tar::for_each_entry(&mut splitter, |entry| {
        audit.add(entry);
        Ok(())
    })?;
    let stored = splitter.finish()?;
    if let Some(cut) = cut {
        cut.warn(request.shown);
    }
    audit.finish();
    Ok(StoredItem::new(stored, Kind::Tar))
}

/// Stores a layer of an image. What it leaves out depends on the layers below, so it is audited with them.
pub(in crate::ingest) fn store_layer(streams: &Streams, input: Reader, most: u64) -> Result<Stored> {
    let mut splitter = TarSplitter::new(streams, input, most)?;
    tar::for_each_layer_entry(&mut splitter, |_| Ok(()))?;
    splitter.finish()
}

struct TarSplitter<'s> {
    feed: Feed,
    pending: Pending<'s>,
    /// The most that a compressed tar may declare, so that a bomb is refused at its header.
    most: u64,
}

impl<'s> TarSplitter<'s> {
    fn new(streams: &'s Streams, input: Reader, most: u64) -> Result<Self> {
        Ok(Self { feed: Feed::start(input)?, pending: streams.pending()?, most })
    }

    /// Stores what follows the last entry, and ends the stream.
    fn finish(mut self) -> Result<Stored> {
        let limit = limits::TAR_TRAILING_BYTES;
        self.feed.pass(INLINE_TRAILER_BYTES, |bytes| self.pending.inline(bytes))?;
        self.pending.external(&mut self.feed, limit)?;
        let Some(digest) = self.feed.digest()? else {
            bail!(TooLarge, "over {limit} bytes follow the end of the archive")
        };
        self.pending.finish(ContentType::LAYER, digest)
    }
}

impl tar::Input for TarSplitter<'_> {
    fn read(&mut self, buf: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        self.feed.pass(buf.len() as u64, |bytes| {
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
            return self.feed.pass(length, |bytes| self.pending.inline(bytes));
        }
        self.pending.external(&mut self.feed, length)
    }
}
