//! Decompresses frames when they are needed, and keeps the last few.

use std::cell::RefCell;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use zstd::zstd_safe::{self, DCtx};

use super::{Extent, Frame, Recipe};
use crate::content::{Content, ReadAt};
use crate::error::{Context, Result, ensure, error};
use crate::limits;
use crate::store::ObjectId;

/// Enough for two readers to go through a chain without decompressing a base twice.
const FRAMES_PER_BINARY: NonZeroUsize = NonZeroUsize::new(16).unwrap();

pub(super) type Bytes = Arc<Vec<u8>>;
type Slot = Arc<Mutex<Option<Bytes>>>;
/// Opens the object that a frame is.
pub(super) type Open<'o> = &'o dyn Fn(&ObjectId) -> Result<Content>;

pub(super) struct Decoder {
    /// A frame's own lock is held while it is decompressed, so that readers share the work.
    /// Bases come before their frames, so these locks are always taken in one order.
    recent: Mutex<LruCache<usize, Slot>>,
}

thread_local! {
    /// Kept, since a daemon gives freed memory back at once and would fault it in for every frame.
    static PREFIX: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Calls `with` on the zstd prefix that these bases make.
pub(super) fn with_prefix<T>(bases: &[Bytes], with: impl FnOnce(&[u8]) -> T) -> T {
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

fn decompress(stored: &[u8], prefix: &[u8], size: usize, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    let bad = |code| error!(Damaged, "bad zstd data: {}", zstd_safe::get_error_name(code));
    bytes.clear();
    bytes.reserve_exact(size);
    let mut context = DCtx::create();
    context.ref_prefix(prefix).map_err(bad)?;
    context.decompress(&mut bytes, stored).map_err(bad)?;
    ensure!(bytes.len() == size, Damaged, "it inflates to {} bytes where {size} were declared", bytes.len());
    Ok(bytes)
}

impl Decoder {
    pub(super) fn keeping(frames: NonZeroUsize) -> Self {
        Self { recent: Mutex::new(LruCache::new(frames)) }
    }

    /// The frame's slot, and the buffer of the frame that had to make room for it.
    fn slot(&self, number: usize) -> (Slot, Vec<u8>) {
        let mut recent = self.recent.lock();
        if let Some(slot) = recent.get(&number) {
            return (slot.clone(), Vec::new());
        }
        let slot = Slot::default();
        let evicted = recent.push(number, slot.clone());
        let unused = evicted.and_then(|(_, evicted)| Arc::into_inner(Arc::into_inner(evicted)?.into_inner()?));
        (slot, unused.unwrap_or_default())
    }

    /// A failure is not kept, so an object that has been healed is picked up.
    pub(super) fn frame(&self, frames: &[Frame], number: usize, open: Open) -> Result<Bytes> {
        let (slot, spare) = self.slot(number);
        let mut slot = slot.lock();
        if let Some(bytes) = &*slot {
            return Ok(bytes.clone());
        }
        let frame = &frames[number];
        let bases = self.frames(frames, &frame.bases, open)?;
        let stored = read_frame(&open(&frame.object)?)?;
        let bytes = with_prefix(&bases, |prefix| decompress(&stored, prefix, frame.size, spare))
            .with_context(|| format!("object {}", frame.object.path()))?;
        Ok(slot.insert(Arc::new(bytes)).clone())
    }

    pub(super) fn frames(&self, frames: &[Frame], numbers: &[usize], open: Open) -> Result<Vec<Bytes>> {
        numbers.iter().map(|&number| self.frame(frames, number, open)).collect()
    }
}

/// The binary that a recipe makes.
struct Assembled<F> {
    recipe: Recipe,
    /// Where each extent starts in the binary.
    starts: Vec<u64>,
    decoder: Decoder,
    open: F,
}

impl Recipe {
    /// Where each extent starts in the binary.
    pub(super) fn starts(&self) -> Vec<u64> {
        let (mut starts, mut position) = (Vec::with_capacity(self.extents.len()), 0);
        for extent in &self.extents {
            starts.push(position);
            position += extent.range.len() as u64;
        }
        starts
    }

    /// The binary. A read opens only the objects that its own range needs.
    pub(crate) fn into_content(self, open: impl Fn(&ObjectId) -> Result<Content> + Send + Sync + 'static) -> Content {
        let decoder = Decoder::keeping(FRAMES_PER_BINARY);
        Content::new(Assembled { starts: self.starts(), recipe: self, decoder, open })
    }
}

impl<F: Fn(&ObjectId) -> Result<Content> + Send + Sync> ReadAt for Assembled<F> {
    fn size(&self) -> u64 {
        self.recipe.header.size
    }

    fn fill(&self, mut buf: &mut [u8], offset: u64) -> Result<()> {
        let mut index = self.starts.partition_point(|&start| start <= offset) - 1;
        let mut within = (offset - self.starts[index]) as usize;
        while !buf.is_empty() {
            let Extent { frame, range } = &self.recipe.extents[index];
            let bytes = self.decoder.frame(&self.recipe.frames, *frame, &self.open)?;
            let (part, rest) = buf.split_at_mut(buf.len().min(range.len() - within));
            part.copy_from_slice(&bytes[range.start + within..][..part.len()]);
            (buf, index, within) = (rest, index + 1, 0);
        }
        Ok(())
    }

    fn memory(&self) -> usize {
        let Recipe { frames, extents, .. } = &self.recipe;
        let inflated: usize = frames.iter().map(|frame| frame.size).sum();
        let lists: usize = frames.iter().map(|frame| size_of_val(&*frame.bases) + size_of_val(&*frame.sketch)).sum();
        let tables = size_of_val(&**frames) + lists + size_of_val(&**extents) + size_of_val(&*self.starts);
        tables + inflated.min(FRAMES_PER_BINARY.get() * limits::DELTA_FRAME_BYTES)
    }
}
