//! Immutable bytes that can be read at any offset, and the ways to put them
//! together. Formats both consume and produce [`Content`], so they compose.

mod cursor;
mod spliced;
mod stored;

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use sha2::{Digest, Sha256};

pub(crate) use cursor::Cursor;
pub(crate) use spliced::{SourceId, Splicer};

use crate::digest::Sha256Digest;
use crate::error::{ErrorKind, Result, ensure, error};
use crate::memory::Block;
use crate::store::ObjectId;

/// A front-to-back pass reads this much at once.
const PASS_BYTES: u64 = 1 << 20;

pub(crate) trait ReadAt: Send + Sync {
    fn size(&self) -> u64;

    /// Fills `buf` from `offset`. The caller has checked the range against `size`.
    fn fill(&self, buf: &mut [u8], offset: u64) -> Result<()>;

    /// A file that holds exactly `range`, if the kernel may serve it without our checks.
    fn backing_file(&self, _range: Range<u64>) -> Option<File> {
        None
    }

    /// The stored object that is exactly `range`.
    fn object_at(&self, _range: Range<u64>) -> Option<ObjectId> {
        None
    }

    /// Estimates the heap memory that dropping the value would free.
    fn memory(&self) -> usize {
        0
    }
}

/// A shared handle on immutable bytes.
#[derive(Clone)]
pub(crate) struct Content(Arc<dyn ReadAt>);

impl Content {
    pub(crate) fn new(bytes: impl ReadAt + 'static) -> Self {
        Self(Arc::new(bytes))
    }

    /// Returns `size` bytes that are read by `fill`, which acts as [`ReadAt::fill`] and holds `memory` bytes of heap.
    pub(crate) fn from_fn(
        size: u64,
        memory: usize,
        fill: impl Fn(&mut [u8], u64) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::new(FromFn { size, memory, fill })
    }

    /// Like [`Self::from_fn`], for bytes that come in blocks. `block_at` returns the block that holds an offset,
    /// and the range within the block of the bytes from that offset on.
    pub(crate) fn from_blocks(
        size: u64,
        memory: usize,
        block_at: impl Fn(u64) -> Result<(Block, Range<usize>)> + Send + Sync + 'static,
    ) -> Self {
        Self::from_fn(size, memory, move |mut buf, mut offset| {
            while !buf.is_empty() {
                let (block, range) = block_at(offset)?;
                let (part, rest) = buf.split_at_mut(buf.len().min(range.len()));
                part.copy_from_slice(&block[range][..part.len()]);
                (buf, offset) = (rest, offset + part.len() as u64);
            }
            Ok(())
        })
    }

    /// Returns `size` bytes that `open` supplies at the first read, and again after a read has failed.
    pub(crate) fn lazy(size: u64, open: impl Fn() -> Result<Self> + Send + Sync + 'static) -> Self {
        let opened = parking_lot::Mutex::new(None::<Self>);
        Self::from_fn(size, 0, move |buf, offset| {
            let earlier = opened.lock().clone();
            if let Some(content) = earlier {
                match content.0.fill(buf, offset) {
                    Err(error) if error.kind() != ErrorKind::Io => *opened.lock() = None,
                    outcome => return outcome,
                }
            }
            let mut opened = opened.lock();
            let content = opened.clone().map_or_else(&open, Ok)?;
            ensure!(content.size() == size, Damaged, "it has {} bytes where {size} were declared", content.size());
            *opened = Some(content.clone());
            drop(opened);
            content.0.fill(buf, offset)
        })
    }

    pub(crate) fn size(&self) -> u64 {
        self.0.size()
    }

    pub(crate) fn memory(&self) -> usize {
        self.0.memory()
    }

    pub(crate) fn backing_file(&self, range: Range<u64>) -> Option<File> {
        self.0.backing_file(range)
    }

    pub(crate) fn object_at(&self, range: Range<u64>) -> Option<ObjectId> {
        self.0.object_at(range)
    }

    fn check_range(&self, offset: u64, length: u64) -> Result<()> {
        let size = self.size();
        ensure!(
            offset.checked_add(length).is_some_and(|end| end <= size),
            Damaged,
            "truncated: {length} bytes are needed at offset {offset}, but there are {size} in all"
        );
        Ok(())
    }

    pub(crate) fn read_exact_at(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        self.check_range(offset, buf.len() as u64)?;
        if buf.is_empty() { Ok(()) } else { self.0.fill(buf, offset) }
    }

    /// The caller bounds `length`: it is allocated.
    pub(crate) fn read_vec(&self, offset: u64, length: u64) -> Result<Vec<u8>> {
        self.check_range(offset, length)?;
        let mut bytes = vec![0; length as usize];
        self.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }

    /// Returns all of the bytes, unless there are more than `limit`.
    pub(crate) fn read_all(&self, limit: u64) -> Result<Vec<u8>> {
        let size = self.size();
        ensure!(size <= limit, TooLarge, "{size} bytes is over the limit of {limit}");
        self.read_vec(0, size)
    }

    /// Returns up to `length` bytes from the start.
    pub(crate) fn head(&self, length: u64) -> Result<Vec<u8>> {
        self.read_vec(0, length.min(self.size()))
    }

    pub(crate) fn slice(&self, range: Range<u64>) -> Result<Self> {
        let size =
            range.end.checked_sub(range.start).ok_or_else(|| error!(Damaged, "a range ends before it starts"))?;
        self.check_range(range.start, size)?;
        Ok(Self::new(Slice { whole: self.clone(), start: range.start, size }))
    }

    /// Passes the bytes to `sink` in order, a bounded piece at a time.
    pub(crate) fn for_each_piece(&self, mut sink: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let size = self.size();
        let mut buf = vec![0; size.min(PASS_BYTES) as usize];
        for offset in (0..size).step_by(PASS_BYTES as usize) {
            let piece = &mut buf[..(size - offset).min(PASS_BYTES) as usize];
            self.0.fill(piece, offset)?;
            sink(piece)?;
        }
        Ok(())
    }

    pub(crate) fn write_to(&self, out: &mut dyn Write) -> Result<()> {
        self.for_each_piece(|piece| Ok(out.write_all(piece)?))
    }

    pub(crate) fn sha256(&self) -> Result<Sha256Digest> {
        let mut hasher = Sha256::new();
        self.for_each_piece(|piece| {
            hasher.update(piece);
            Ok(())
        })?;
        Ok(hasher.into())
    }

    /// Returns a reader that has no buffer: wrap it in a `BufReader` for small reads.
    pub(crate) fn reader(&self) -> Reader {
        Reader { content: self.clone(), position: 0 }
    }
}

impl From<Vec<u8>> for Content {
    fn from(bytes: Vec<u8>) -> Self {
        Self::new(bytes)
    }
}

impl ReadAt for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn fill(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        buf.copy_from_slice(&self[offset as usize..][..buf.len()]);
        Ok(())
    }

    fn memory(&self) -> usize {
        self.capacity()
    }
}

struct Slice {
    whole: Content,
    start: u64,
    size: u64,
}

impl ReadAt for Slice {
    fn size(&self) -> u64 {
        self.size
    }

    fn fill(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        self.whole.0.fill(buf, self.start + offset)
    }

    fn backing_file(&self, range: Range<u64>) -> Option<File> {
        self.whole.backing_file(self.start + range.start..self.start + range.end)
    }
}

struct FromFn<F> {
    size: u64,
    memory: usize,
    fill: F,
}

impl<F: Fn(&mut [u8], u64) -> Result<()> + Send + Sync> ReadAt for FromFn<F> {
    fn size(&self) -> u64 {
        self.size
    }

    fn fill(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        (self.fill)(buf, offset)
    }

    fn memory(&self) -> usize {
        self.memory
    }
}

/// A cursor over [`Content`].
#[derive(Clone)]
pub(crate) struct Reader {
    content: Content,
    position: u64,
}

impl Read for Reader {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let length = self.content.size().saturating_sub(self.position).min(buf.len() as u64);
        if length > 0 {
            self.content.0.fill(&mut buf[..length as usize], self.position)?;
            self.position += length;
        }
        Ok(length as usize)
    }
}

impl Seek for Reader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(delta) => self.content.size().checked_add_signed(delta),
            SeekFrom::Current(delta) => self.position.checked_add_signed(delta),
        };
        self.position = position.ok_or_else(|| error!(Damaged, "an offset lies outside the file"))?;
        Ok(self.position)
    }
}
