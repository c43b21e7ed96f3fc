//! Reads zstd front to back once, and keeps what is needed to read it again at any offset.
//!
//! A small frame, as we write them, can be read again where it lies. The pieces of a
//! large one, as cfsctl writes them, are compressed anew and kept in memory.

use std::ops::Range;

use zstd::bulk::Decompressor;
use zstd::stream::raw::{Decoder, InBuffer, Operation, OutBuffer};

use crate::content::{Content, Cursor};
use crate::error::{Result, ensure, error};
use crate::limits::{self, STREAM_REFS};
use crate::memory::BlockCache;

/// The writer puts this much in one frame.
pub(super) const FRAME_BYTES: usize = 128 << 10;
const PIECE_BYTES: usize = FRAME_BYTES + 4096;
const CACHED_PIECES: usize = 4;

struct Piece {
    start: u64,
    /// The range of the piece's frame: in `repacked` if so marked, else in the source.
    frame: Range<u64>,
    is_repacked: bool,
}

pub(super) struct Inflater {
    source: Content,
    input: Cursor,
    decoder: Option<Decoder<'static>>,
    at_frame_start: bool,
    piece: Vec<u8>,
    piece_start: u64,
    taken: usize,
    seekable: bool,
    pieces: Vec<Piece>,
    repacked: Vec<u8>,
}

impl Inflater {
    /// Only a `seekable` inflater can become [`Content`].
    pub(super) fn new(source: Content, compressed: bool, seekable: bool) -> Result<Self> {
        Ok(Self {
            input: Cursor::new(&source),
            source,
            decoder: compressed.then(Decoder::new).transpose()?,
            at_frame_start: true,
            piece: Vec::new(),
            piece_start: 0,
            taken: 0,
            seekable,
            pieces: Vec::new(),
            repacked: Vec::new(),
        })
    }

    pub(super) fn position(&self) -> u64 {
        self.piece_start + self.taken as u64
    }

    /// Fails at once if `length` more bytes would be a bomb.
    pub(super) fn check_growth(&self, length: u64) -> Result<()> {
        let stored = self.source.size();
        let limit = limits::STREAM_ALLOWANCE_BYTES.saturating_add(stored.saturating_mul(limits::STREAM_RATIO));
        ensure!(
            self.position().saturating_add(length) <= limit,
            TooLarge,
            "its {stored} bytes inflate past the limit of {limit}"
        );
        Ok(())
    }

    pub(super) fn at_end(&mut self) -> Result<bool> {
        while self.taken == self.piece.len() {
            if self.at_frame_start && self.input.remaining() == 0 {
                return Ok(true);
            }
            self.next_piece()?;
        }
        Ok(false)
    }

    /// Passes the next `length` bytes to `sink`.
    pub(super) fn consume(&mut self, mut length: u64, mut sink: impl FnMut(&[u8])) -> Result<()> {
        while length > 0 {
            ensure!(!self.at_end()?, Damaged, "it is truncated");
            let step = length.min((self.piece.len() - self.taken) as u64) as usize;
            sink(&self.piece[self.taken..][..step]);
            self.taken += step;
            length -= step as u64;
        }
        Ok(())
    }

    pub(super) fn read_exact(&mut self, buf: &mut [u8]) -> Result<()> {
        let mut filled = 0;
        self.consume(buf.len() as u64, |bytes| {
            buf[filled..][..bytes.len()].copy_from_slice(bytes);
            filled += bytes.len();
        })
    }

    pub(super) fn read_vec(&mut self, length: u64) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        self.consume(length, |bytes| out.extend_from_slice(bytes))?;
        Ok(out)
    }

    pub(super) fn read_rest(&mut self, limit: u64) -> Result<Vec<u8>> {
        let mut out = Vec::new();
        while !self.at_end()? {
            self.consume((self.piece.len() - self.taken) as u64, |bytes| out.extend_from_slice(bytes))?;
            ensure!(out.len() as u64 <= limit, TooLarge, "it inflates past the limit of {limit} bytes");
        }
        Ok(out)
    }

    fn next_piece(&mut self) -> Result<()> {
        self.piece_start += self.piece.len() as u64;
        self.taken = 0;
        self.piece.clear();
        self.check_growth(0)?;
        let Some(decoder) = &mut self.decoder else {
            self.piece.extend_from_slice(self.input.take(FRAME_BYTES)?);
            return Ok(());
        };
        self.piece.reserve_exact(PIECE_BYTES);
        let (frame_start, began_frame) = (self.input.position(), self.at_frame_start);
        let mut output = OutBuffer::around(&mut self.piece);
        loop {
            let written = output.pos();
            let mut input = InBuffer::around(self.input.peek(4096)?);
            let wanted = decoder
                .run(&mut input, &mut output)
                .map_err(|error| error!(Damaged, "bad zstd data: {error}").with_source(error))?;
            let read = input.pos();
            self.input.seek(self.input.position() + read as u64);
            self.at_frame_start = wanted == 0;
            if self.at_frame_start || output.pos() == output.capacity() {
                break;
            }
            ensure!(read > 0 || output.pos() > written, Damaged, "its zstd data is truncated");
        }
        if self.seekable && !self.piece.is_empty() {
            let mut frame = frame_start..self.input.position();
            let is_repacked = !(began_frame && self.at_frame_start) || frame.end - frame.start > 2 * PIECE_BYTES as u64;
            if is_repacked {
                let start = self.repacked.len() as u64;
                self.repacked.extend_from_slice(&zstd::bulk::compress(&self.piece, 1)?);
                frame = start..self.repacked.len() as u64;
                let limit = limits::STREAM_COMPRESSED_BYTES;
                ensure!(frame.end <= limit, TooLarge, "its inline data needs over {limit} bytes of memory");
            }
            ensure!((self.pieces.len() as u64) < STREAM_REFS, TooLarge, "it has over {STREAM_REFS} zstd frames");
            self.pieces.push(Piece { start: self.piece_start, frame, is_repacked });
        }
        Ok(())
    }

    /// Returns all that has been inflated.
    pub(super) fn into_content(mut self) -> Content {
        if self.decoder.is_none() {
            return self.source;
        }
        self.repacked.shrink_to_fit();
        let size = self.piece_start + self.piece.len() as u64;
        let Self { source, pieces, repacked, .. } = self;
        let memory = source.memory() + repacked.capacity() + size_of_val(&*pieces);
        let (repacked, cache) = (Content::from(repacked), BlockCache::new(CACHED_PIECES));
        Content::from_blocks(size, memory, move |offset| {
            let index = pieces.partition_point(|piece| piece.start <= offset) - 1;
            let Piece { start, frame, is_repacked } = &pieces[index];
            let length = (pieces.get(index + 1).map_or(size, |next| next.start) - start) as usize;
            let block = cache.get_or_decode(index, length, |bytes| {
                let holder = if *is_repacked { &repacked } else { &source };
                let stored = holder.read_vec(frame.start, frame.end - frame.start)?;
                Decompressor::new()?.decompress_to_buffer(&stored, bytes)?;
                ensure!(bytes.len() == length, Damaged, "a zstd frame has changed");
                Ok(())
            })?;
            Ok((block, (offset - start) as usize..length))
        })
    }
}
