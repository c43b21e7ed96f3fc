//! How a repository keeps a Wasm binary: as extents over zstd frames, which binaries share.
//!
//! A *frame* is one object. It may have been compressed against earlier frames, its *bases*.
//! A *recipe* lists the frames that one binary needs and the extents that make it up.
//! This file has the recipe's layout, which docs/formats.md describes.

mod decoder;
mod encoder;
mod index;
#[cfg(any(test, fuzzing))]
mod memory;
mod sampling;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use decoder::read_frame;
pub(crate) use encoder::{Encoder, FrameStore};
pub(crate) use index::FrameIndex;
#[cfg(any(test, fuzzing))]
pub(crate) use memory::MemoryStore;

use crate::content::{Content, Cursor};
use crate::digest::Sha256Digest;
use crate::error::{Result, ensure, error};
use crate::limits;
use crate::store::ObjectId;

/// A recipe begins as split Wasm of a layer that does not exist. A reader that knows no
/// recipes therefore refuses it, and never serves it as a file or as a whole binary.
const MAGIC: &[u8; 4] = b"\0asm";
const LAYER: &[u8; 2] = b"\x02D";
/// Version 1 is the split form with a link for each fragment.
const VERSION: u16 = 2;
pub(crate) const HEADER_BYTES: u64 = 48;
/// The prefix of a recipe's name in `streams/`. The binary's digest follows.
pub(crate) const STREAM_PREFIX: &str = "wasm2-";

/// Returns whether a stream that begins with `head` holds a recipe, of any version.
pub(crate) fn recognises(head: &[u8]) -> bool {
    head.starts_with(MAGIC) && head.get(6..8) == Some(LAYER)
}

/// The size and digest of the binary that a recipe makes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Header {
    pub(crate) size: u64,
    /// The digest of the binary's canonical split form.
    pub(crate) digest: Sha256Digest,
}

#[derive(Clone)]
struct Frame {
    object: ObjectId,
    /// The size of the frame once it is decompressed.
    size: usize,
    /// The earlier frames whose bytes, joined, are its zstd prefix.
    bases: Vec<usize>,
    /// The longest chain of bases below it.
    depth: usize,
    /// Hashes by which an import finds it. Reading does not depend on them.
    sketch: Vec<u32>,
}

#[derive(Clone)]
struct Extent {
    frame: usize,
    range: Range<usize>,
}

pub(crate) struct Recipe {
    pub(crate) header: Header,
    frames: Vec<Frame>,
    extents: Vec<Extent>,
}

fn depth_above(bases: &[usize], frames: &[Frame]) -> usize {
    bases.iter().map(|&base| frames[base].depth + 1).max().unwrap_or(0)
}

/// A recipe names an object by its rank, since the dialects order a stream's table differently.
fn ranked(objects: impl Iterator<Item = ObjectId>) -> Vec<ObjectId> {
    let mut objects: Vec<_> = objects.collect();
    objects.sort_unstable();
    objects.dedup();
    objects
}

struct RecipeReader(Cursor);

impl RecipeReader {
    fn bytes<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.0.take(N)?.try_into().map_err(|_| error!(Damaged, "its recipe is truncated"))
    }

    fn number(&mut self) -> Result<usize> {
        Ok(u32::from_le_bytes(self.bytes()?) as usize)
    }

    fn count(&mut self, what: &str, limit: usize) -> Result<usize> {
        let count = self.number()?;
        ensure!(count <= limit, TooLarge, "its recipe declares {count} {what}, over the limit of {limit}");
        Ok(count)
    }

    fn header(&mut self) -> Result<Header> {
        let preamble: [u8; 8] = self.bytes()?;
        ensure!(recognises(&preamble), Damaged, "it is not a recipe");
        let version = u16::from_le_bytes([preamble[4], preamble[5]]);
        ensure!(version == VERSION, Unsupported, "it is stored as Wasm of format version {version}; upgrade mpkgfs");
        let (size, limit) = (u64::from_le_bytes(self.bytes()?), limits::WASM_BYTES);
        ensure!(size <= limit, TooLarge, "its recipe declares {size} bytes, over the limit of {limit}");
        Ok(Header { size, digest: Sha256Digest(self.bytes()?) })
    }

    fn frame(&mut self, objects: &[ObjectId], earlier: &[Frame]) -> Result<Frame> {
        let rank = self.number()?;
        ensure!(rank < objects.len(), Damaged, "its recipe refers to object {rank} of {}", objects.len());
        let size = self.count("bytes in a frame", limits::DELTA_FRAME_BYTES)?;
        let mut bases = Vec::new();
        for _ in 0..self.count("bases of a frame", limits::DELTA_BASES)? {
            let base = self.number()?;
            ensure!(base < earlier.len(), Damaged, "a frame's base does not come before it");
            bases.push(base);
        }
        let (depth, limit) = (depth_above(&bases, earlier), limits::DELTA_DEPTH);
        ensure!(depth <= limit, TooLarge, "its recipe has a chain of over {limit} deltas");
        let hashes = self.count("hashes of a frame", limits::DELTA_SKETCH)?;
        let sketch = (0..hashes).map(|_| self.bytes().map(u32::from_le_bytes)).collect::<Result<_>>()?;
        Ok(Frame { object: objects[rank], size, bases, depth, sketch })
    }

    fn extent(&mut self, frames: &[Frame]) -> Result<Extent> {
        let (frame, start, length) = (self.number()?, self.number()?, self.number()?);
        let fits = frames.get(frame).is_some_and(|frame| start < frame.size && length <= frame.size - start);
        ensure!(fits && length > 0, Damaged, "an extent is empty or lies outside its frame");
        Ok(Extent { frame, range: start..start + length })
    }
}

impl Header {
    /// Parses the first [`HEADER_BYTES`] of a recipe.
    pub(crate) fn parse(head: &[u8]) -> Result<Self> {
        RecipeReader(Cursor::new(&head.to_vec().into())).header()
    }
}

impl Recipe {
    /// `objects` is the table of the recipe's stream, so no frame can lie where gc does not look.
    pub(crate) fn parse(stored: &Content, objects: impl Iterator<Item = ObjectId>) -> Result<Self> {
        let (mut fields, objects) = (RecipeReader(Cursor::new(stored)), ranked(objects));
        let mut recipe = Self { header: fields.header()?, frames: Vec::new(), extents: Vec::new() };
        for _ in 0..fields.count("frames", limits::DELTA_FRAMES)? {
            recipe.frames.push(fields.frame(&objects, &recipe.frames)?);
        }
        for _ in 0..fields.count("extents", limits::DELTA_EXTENTS)? {
            recipe.extents.push(fields.extent(&recipe.frames)?);
        }
        ensure!(fields.0.remaining() == 0, Damaged, "its recipe has bytes left over");
        let found: u64 = recipe.extents.iter().map(|extent| extent.range.len() as u64).sum();
        let declared = recipe.header.size;
        ensure!(found == declared, Damaged, "its extents add up to {found} bytes where it declares {declared}");
        // Each extent can cost a read one frame's decompression.
        let least = limits::DELTA_SHORT_EXTENT_BYTES;
        let is_fragmented = recipe.extents.windows(2).any(|pair| pair.iter().all(|extent| extent.range.len() < least));
        ensure!(!is_fragmented, TooLarge, "its recipe has two extents in a row of under {least} bytes");
        Ok(recipe)
    }

    /// Serializes the recipe. Its stream's table must hold [`Self::objects`] and no others.
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let objects = ranked(self.objects());
        let mut numbers = vec![self.frames.len()];
        for frame in &self.frames {
            let rank = objects.partition_point(|object| *object < frame.object);
            numbers.extend([rank, frame.size, frame.bases.len()]);
            numbers.extend(&frame.bases);
            numbers.push(frame.sketch.len());
            numbers.extend(frame.sketch.iter().map(|&hash| hash as usize));
        }
        numbers.push(self.extents.len());
        for Extent { frame, range } in &self.extents {
            numbers.extend([*frame, range.start, range.len()]);
        }
        let Header { size, digest } = self.header;
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), LAYER, &size.to_le_bytes(), &digest.0].concat();
        bytes.extend(numbers.into_iter().flat_map(|number| (number as u32).to_le_bytes()));
        bytes
    }

    /// Returns every object that reading needs, in order of first use. One may come twice.
    pub(crate) fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.frames.iter().map(|frame| frame.object)
    }

    /// The longest chain of deltas that a read goes through.
    pub(crate) fn depth(&self) -> usize {
        self.frames.iter().map(|frame| frame.depth).max().unwrap_or(0)
    }
}
