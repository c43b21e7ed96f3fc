//! Decompresses frames when they are needed, and reads a binary through them.

use std::cell::RefCell;

use zstd::zstd_safe::{self, DCtx};

use super::{Extent, Frame, Recipe};
use crate::content::Content;
use crate::error::{Context, Result, ensure, error};
use crate::limits;
use crate::memory::{Block, BlockCache};
use crate::store::ObjectId;

/// So many cached frames let two readers go through a chain without decompressing a base twice.
const FRAMES_PER_BINARY: usize = 16;

thread_local! {
    /// The buffer is kept, since a daemon gives freed memory back at once and would fault it in for every frame.
    static PREFIX: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Calls `with` on the zstd prefix that these bases make.
pub(super) fn with_prefix<T>(bases: &[Block], with: impl FnOnce(&[u8]) -> T) -> T {
    if let [only] = bases {
        return with(only);
    }
    PREFIX.with_borrow_mut(|prefix| {
        prefix.clear();
        for base in bases {
            prefix.extend_from_slice(base);
        }
        with(prefix)
    })
}

/// The bytes of a frame's object, still compressed.
pub(crate) fn read_frame(frame: &Content) -> Result<Vec<u8>> {
    frame.read_all(zstd::compress_bound(limits::DELTA_FRAME_BYTES) as u64)
}

fn decompress(stored: &[u8], prefix: &[u8], size: usize, bytes: &mut Vec<u8>) -> Result<()> {
    let bad = |code| error!(Damaged, "bad zstd data: {}", zstd_safe::get_error_name(code));
    let mut context = DCtx::create();
    context.ref_prefix(prefix).map_err(bad)?;
    context.decompress(bytes, stored).map_err(bad)?;
    ensure!(bytes.len() == size, Damaged, "it inflates to {} bytes where {size} were declared", bytes.len());
    Ok(())
}

/// Returns the bytes of `frames[number]`. `cache` serves this list of frames alone, and `open` opens a frame's object.
pub(super) fn decode_frame(
    cache: &BlockCache,
    frames: &[Frame],
    number: usize,
    open: &dyn Fn(&ObjectId) -> Result<Content>,
) -> Result<Block> {
    let Frame { object, size, bases, .. } = &frames[number];
    cache.get_or_decode(number, *size, |bytes| {
        let bases = bases.iter().map(|&base| decode_frame(cache, frames, base, open)).collect::<Result<Vec<_>>>()?;
        let stored = read_frame(&open(object)?)?;
        with_prefix(&bases, |prefix| decompress(&stored, prefix, *size, bytes))
            .with_context(|| format!("object {}", object.path()))
    })
}

impl Recipe {
    /// Returns the offset of each extent in the binary.
    pub(super) fn starts(&self) -> Vec<u64> {
        let (mut starts, mut position) = (Vec::with_capacity(self.extents.len()), 0);
        for extent in &self.extents {
            starts.push(position);
            position += extent.range.len() as u64;
        }
        starts
    }

    /// Returns the binary. A read opens only the objects that its own range needs.
    pub(crate) fn into_content(self, open: impl Fn(&ObjectId) -> Result<Content> + Send + Sync + 'static) -> Content {
        let (starts, cache) = (self.starts(), BlockCache::new(FRAMES_PER_BINARY));
        let Self { header, mut frames, mut extents } = self;
        // Only an import needs the sketches.
        frames.iter_mut().for_each(|frame| frame.sketch = Vec::new());
        frames.shrink_to_fit();
        extents.shrink_to_fit();
        let lists: usize = frames.iter().map(|frame| frame.bases.capacity() * size_of::<usize>()).sum();
        let memory = size_of_val(&*frames) + lists + size_of_val(&*extents) + size_of_val(&*starts);
        Content::from_blocks(header.size, memory, move |offset| {
            let index = starts.partition_point(|&start| start <= offset) - 1;
            let Extent { frame, range } = &extents[index];
            let bytes = decode_frame(&cache, &frames, *frame, &open)?;
            Ok((bytes, range.start + (offset - starts[index]) as usize..range.end))
        })
    }
}
