//! Writes the current dialect and the draft. The same calls always give the same bytes.

use std::collections::BTreeMap;
use std::io::{self, Read, Seek, Write};
use std::ops::Range;

use super::frames::FRAME_BYTES;
use super::{ContentType, DRAFT_MAGIC, HEADER_BYTES, INFO_BYTES, Link, MAGIC};
use crate::error::{Result, ensure};
use crate::formats::tar;
use crate::limits::{STREAM_LINKS, STREAM_REFS};
use crate::store::verity::BLOCK;
use crate::store::{HashAlgorithm, IdSet, ObjectId, StreamFormat};

const LEVEL: i32 = 3;

/// Returns the ranges of four sections that follow the header in the order of their `lengths`.
pub(super) fn lay_out(lengths: [u64; 4]) -> [Range<u64>; 4] {
    let mut end = HEADER_BYTES + INFO_BYTES;
    lengths.map(|length| {
        end += length;
        end - length..end
    })
}

/// Returns the header and info of the current dialect. `sections` are the streams, objects, body and named refs.
pub(super) fn header(algorithm: HashAlgorithm, kind: ContentType, size: u64, sections: [Range<u64>; 4]) -> Vec<u8> {
    let mut header = [&MAGIC[..], &[0, 0, 0, algorithm.number(), BLOCK.ilog2() as u8]].concat();
    for range in std::iter::once(HEADER_BYTES..HEADER_BYTES + INFO_BYTES).chain(sections) {
        header.extend([range.start, range.end].map(u64::to_le_bytes).concat());
    }
    [&header[..], &kind.0, &size.to_le_bytes()].concat()
}

/// `S` holds the compressed chunks until the tables, which go before them, are known.
pub(crate) struct StreamWriter<S> {
    format: StreamFormat,
    algorithm: HashAlgorithm,
    objects: IdSet,
    links: BTreeMap<String, ObjectId>,
    size: u64,
    inline: Vec<u8>,
    /// Chunks that are not compressed yet.
    chunks: Vec<u8>,
    compressor: zstd::bulk::Compressor<'static>,
    spool: S,
}

impl<S: Read + Write + Seek> StreamWriter<S> {
    pub(crate) fn new(format: StreamFormat, algorithm: HashAlgorithm, spool: S) -> Result<Self> {
        Ok(Self {
            format,
            algorithm,
            objects: IdSet::new(algorithm),
            links: BTreeMap::new(),
            size: 0,
            inline: Vec::new(),
            chunks: Vec::new(),
            compressor: zstd::bulk::Compressor::new(LEVEL)?,
            spool,
        })
    }

    pub(crate) fn inline(&mut self, bytes: &[u8]) -> Result<()> {
        self.inline.extend_from_slice(bytes);
        self.size += bytes.len() as u64;
        // cfsctl cannot read a tar block that spans two chunks.
        if self.inline.len() >= FRAME_BYTES && self.size.is_multiple_of(tar::BLOCK as u64) {
            self.end_inline();
            self.compress_frames(false)?;
        }
        Ok(())
    }

    pub(crate) fn external(&mut self, id: &ObjectId, size: u64) -> Result<()> {
        self.end_inline();
        let index = self.keep(id)?;
        match self.format {
            StreamFormat::Current => self.chunks.extend_from_slice(&(index as i64).to_le_bytes()),
            StreamFormat::Draft => self.chunks.extend([&[0; 8], id.bytes()].into_iter().flatten()),
        }
        self.size += size;
        self.compress_frames(false)
    }

    /// Lists an object, which keeps it alive whether or not a chunk uses it. Returns its index.
    pub(crate) fn keep(&mut self, id: &ObjectId) -> Result<usize> {
        let (index, _) = self.objects.insert(id);
        ensure!((index as u64) < STREAM_REFS, TooLarge, "it needs over {STREAM_REFS} objects");
        Ok(index)
    }

    /// The link's name ends with a digest, which is all that the draft keeps of it.
    pub(crate) fn link(&mut self, link: Link) -> Result<()> {
        self.links.insert(link.name, link.target);
        ensure!(self.links.len() as u64 <= STREAM_LINKS, TooLarge, "it needs over {STREAM_LINKS} links");
        Ok(())
    }

    fn end_inline(&mut self) {
        if !self.inline.is_empty() {
            let length = self.inline.len() as i64;
            let tag = if self.format == StreamFormat::Current { -length } else { length };
            self.chunks.extend_from_slice(&tag.to_le_bytes());
            self.chunks.append(&mut self.inline);
        }
    }

    /// Small frames let a reader start anywhere without an index of its own.
    fn compress_frames(&mut self, all: bool) -> Result<()> {
        let ready = if all { self.chunks.len() } else { self.chunks.len() / FRAME_BYTES * FRAME_BYTES };
        for frame in self.chunks[..ready].chunks(FRAME_BYTES) {
            self.spool.write_all(&self.compressor.compress(frame)?)?;
        }
        self.chunks.drain(..ready);
        Ok(())
    }

    pub(crate) fn finish(mut self, content_type: ContentType, out: &mut impl Write) -> Result<()> {
        self.end_inline();
        self.compress_frames(true)?;
        if self.spool.stream_position()? == 0 {
            self.spool.write_all(&self.compressor.compress(&[])?)?;
        }
        let body_bytes = self.spool.stream_position()?;
        self.spool.rewind()?;
        match self.format {
            StreamFormat::Current => self.write_current(content_type, body_bytes, out),
            StreamFormat::Draft => self.write_draft(out),
        }
    }

    fn write_current(mut self, content_type: ContentType, body_bytes: u64, out: &mut impl Write) -> Result<()> {
        let mut streams = IdSet::new(self.algorithm);
        let names: String = self.links.iter().map(|(name, id)| format!("{}:{name}\0", streams.insert(id).0)).collect();
        let names = self.compressor.compress(names.as_bytes())?;
        let (streams, objects) = (streams.table().packed(), self.objects.table().packed());

        let lengths = [streams.len() as u64, objects.len() as u64, names.len() as u64, body_bytes];
        let [streams_at, objects_at, names_at, body_at] = lay_out(lengths);
        let header = header(self.algorithm, content_type, self.size, [streams_at, objects_at, body_at, names_at]);
        for bytes in [&header, streams, objects, &names] {
            out.write_all(bytes)?;
        }
        io::copy(&mut self.spool, out)?;
        Ok(())
    }

    /// Writes the draft as one frame, which is all that some zstd libraries read.
    fn write_draft(mut self, out: &mut impl Write) -> Result<()> {
        for id in self.links.values() {
            self.objects.insert(id);
        }
        let mut refs: Vec<_> = self.objects.table().packed().chunks(self.algorithm.digest_bytes()).collect();
        refs.sort_unstable();
        let mappings: BTreeMap<_, _> = (self.links.into_iter())
            .filter_map(|(name, target)| {
                Some((Link { name, target }.digest()?, refs.binary_search(&target.bytes()).ok()?))
            })
            .collect();

        let mut encoder = zstd::Encoder::new(out, LEVEL)?;
        encoder.write_all(DRAFT_MAGIC)?;
        encoder.write_all(&[self.algorithm.number()])?;
        encoder.write_all(&[self.size, refs.len() as u64, mappings.len() as u64].map(u64::to_le_bytes).concat())?;
        refs.iter().try_for_each(|id| encoder.write_all(id))?;
        for (digest, index) in mappings {
            encoder.write_all(&digest.0)?;
            encoder.write_all(&(index as u64).to_le_bytes())?;
        }
        zstd::stream::copy_decode(self.spool, &mut encoder)?;
        encoder.finish()?;
        Ok(())
    }
}
