//! Turns a binary into a recipe, front to back and in bounded memory.
//!
//! A long run that a stored frame has becomes an extent over that frame. What lies between such
//! runs becomes new frames, each compressed alone or against the frames that resemble it.
//! Sketches only suggest where to look: bytes are compared before they are shared.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::rc::Rc;

use hashbrown::HashMap;
use lru::LruCache;
use zstd::zstd_safe::{self, CCtx, CParameter};

use super::decoder::{decode_frame, with_prefix};
use super::sampling::{self, Sample};
use super::{Extent, Frame, FrameIndex, Header, Recipe, depth_above};
use crate::content::Content;
use crate::error::{Result, ensure, error};
use crate::limits::{self, DELTA_FRAME_BYTES as FRAME_BYTES};
use crate::memory::{Block, BlockCache};
use crate::store::{ObjectId, verity};

/// This level makes up for what small frames lose to one long one at level 3.
const LEVEL: i32 = 5;
/// The window spans a frame and all its bases.
const WINDOW_LOG: u32 = ((1 + limits::DELTA_BASES) * FRAME_BYTES).next_power_of_two().ilog2();
/// A shorter part of a frame does not repay the decompression of all of it.
const LEAST_RUN_BYTES: usize = 32 << 10;
/// A base must have one in so many of a new frame's samples.
const LEAST_SHARE: usize = 48;
/// Each link of a chain must save one in so many bytes, since it slows every read and keeps
/// more alive. The last must save most, since nothing can be built on top of it.
const LEAST_SAVINGS: [usize; limits::DELTA_DEPTH] = [8, 3];
/// A recipe spends about this much on listing a frame.
const LISTING_BYTES: usize = 128;
const CACHED_FRAMES: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// A store of frames. A frame that was put can be opened at once.
pub(crate) trait FrameStore {
    fn open(&self, id: &ObjectId) -> Result<Content>;
    fn put(&mut self, frame: &[u8]) -> Result<ObjectId>;
}

/// A stored frame that may have some of the bytes to be encoded.
struct Candidate {
    number: usize,
    depth: usize,
    bytes: Block,
    /// The offset at which each sample first ends.
    ends: HashMap<u64, usize>,
}

/// Bytes of the window that a stored frame has too.
struct Run {
    window: Range<usize>,
    frame: usize,
    frame_start: usize,
}

pub(crate) struct Encoder<'e, S> {
    frame_index: &'e mut FrameIndex,
    /// The index's frames from here on are this binary's own.
    first_new: usize,
    store: &'e mut S,
    cache: BlockCache,
    candidates: LruCache<usize, Rc<Candidate>>,
    unreadable: HashSet<usize>,
    avoids_orphans: bool,
    context: CCtx<'static>,
}

fn zstd_failure(code: usize) -> crate::Error {
    error!(Io, "cannot compress: {}", zstd_safe::get_error_name(code))
}

fn common_prefix(left: &[u8], right: &[u8]) -> usize {
    let blocks = left.chunks_exact(64).zip(right.chunks_exact(64));
    let equal = 64 * blocks.take_while(|(left, right)| left == right).count();
    equal + left[equal..].iter().zip(&right[equal..]).take_while(|(left, right)| left == right).count()
}

fn common_suffix(left: &[u8], right: &[u8]) -> usize {
    let blocks = left.rchunks_exact(64).zip(right.rchunks_exact(64));
    let equal = 64 * blocks.take_while(|(left, right)| left == right).count();
    let bytes = left.iter().rev().skip(equal).zip(right.iter().rev().skip(equal));
    equal + bytes.take_while(|(left, right)| left == right).count()
}

/// Returns how much of a frame of this size an extent must take.
fn least_run(frame_size: usize) -> usize {
    (frame_size / 2).clamp(limits::DELTA_SHORT_EXTENT_BYTES, LEAST_RUN_BYTES)
}

impl Candidate {
    fn find_runs(&self, window: &[u8], samples: &[Sample], runs: &mut Vec<Run>) {
        let mut compared = 0;
        for sample in samples {
            if sample.end <= compared {
                continue;
            }
            let Some(&end) = self.ends.get(&sample.hash) else { continue };
            let before = common_suffix(&window[..sample.end], &self.bytes[..end]);
            compared = sample.end + common_prefix(&window[sample.end..], &self.bytes[end..]);
            let run = Run { window: sample.end - before..compared, frame: self.number, frame_start: end - before };
            if run.window.len() >= least_run(self.bytes.len()) {
                runs.push(run);
            }
        }
    }
}

/// The few candidates that have most of `samples` between them.
fn choose_bases<'c>(samples: &[Sample], mut candidates: Vec<&'c Candidate>) -> Vec<&'c Candidate> {
    let mut lacking: Vec<_> = samples.iter().map(|sample| sample.hash).collect();
    lacking.sort_unstable();
    lacking.dedup();
    let (least, mut bases) = (1 + lacking.len() / LEAST_SHARE, Vec::new());
    while bases.len() < limits::DELTA_BASES {
        let gain = |candidate: &Candidate| lacking.iter().filter(|hash| candidate.ends.contains_key(*hash)).count();
        let mut gains: Vec<_> = candidates.iter().map(|&candidate| (gain(candidate), candidate)).collect();
        gains.retain(|&(gain, _)| gain >= least);
        let Some(&(_, best)) = gains.iter().min_by_key(|&&(gain, _)| Reverse(gain)) else { break };
        lacking.retain(|hash| !best.ends.contains_key(hash));
        candidates = gains.into_iter().map(|(_, candidate)| candidate).collect();
        bases.push(best);
    }
    // Neighbours then join as they lay, and a match can run from one into the next.
    bases.sort_by_key(|base| base.number);
    bases
}

impl<'e, S: FrameStore> Encoder<'e, S> {
    /// One encoder serves one binary, since it remembers which frames it could read.
    pub(crate) fn new(frame_index: &'e mut FrameIndex, store: &'e mut S) -> Result<Self> {
        let mut context = CCtx::create();
        // The checksum also tells when a frame is given the wrong bases.
        for parameter in
            [CParameter::CompressionLevel(LEVEL), CParameter::WindowLog(WINDOW_LOG), CParameter::ChecksumFlag(true)]
        {
            context.set_parameter(parameter).map_err(zstd_failure)?;
        }
        Ok(Self {
            first_new: frame_index.frames.len(),
            frame_index,
            store,
            cache: BlockCache::new(CACHED_FRAMES.get()),
            candidates: LruCache::new(CACHED_FRAMES),
            unreadable: HashSet::new(),
            avoids_orphans: false,
            context,
        })
    }

    /// Has it build on nothing that a binary which is gone has left.
    pub(crate) fn avoiding_orphans(self, avoids_orphans: bool) -> Self {
        Self { avoids_orphans, ..self }
    }

    /// Stores the frames that `binary` needs and the index lacks.
    pub(crate) fn encode(mut self, binary: &Content, header: Header) -> Result<Recipe> {
        let (mut extents, mut position) = (Vec::new(), 0);
        while position < binary.size() {
            // A run that starts in the first half is seen whole.
            let window = binary.read_vec(position, (binary.size() - position).min(2 * FRAME_BYTES as u64))?;
            position += self.encode_front(&window, &mut extents)? as u64;
        }
        let recipe = self.frame_index.recipe(header, extents);
        let (frames, extents) = (limits::DELTA_FRAMES, limits::DELTA_EXTENTS);
        let fits = recipe.frames.len() <= frames && recipe.extents.len() <= extents;
        ensure!(fits, TooLarge, "it needs over {frames} frames or {extents} extents");
        Ok(recipe)
    }

    /// Makes each lost frame of `recipe` again that `binary` has whole, which heals every
    /// binary that shares the frame. Returns whether all of the recipe can be read now.
    pub(crate) fn heal(mut self, binary: &Content, recipe: &Recipe) -> Result<bool> {
        let numbers = self.frame_index.add_recipe(recipe);
        let mut places = HashMap::new();
        for (extent, start) in recipe.extents.iter().zip(recipe.starts()) {
            if extent.range.len() == recipe.frames[extent.frame].size {
                places.insert(extent.frame, start);
            }
        }
        let mut whole = true;
        for (index, &number) in numbers.iter().enumerate() {
            if self.decode(&[number]).is_ok() {
                continue;
            }
            let Frame { object, size, bases, .. } = self.frame_index.frames[number].clone();
            let (Some(&start), Ok(bases)) = (places.get(&index), self.decode(&bases)) else {
                whole = false;
                continue;
            };
            let stored = self.compress(&binary.read_vec(start, size as u64)?, &bases)?;
            // Another release of zstd may write other bytes.
            if verity::id_of(object.algorithm(), &stored) == object {
                self.store.put(&stored)?;
            } else {
                whole = false;
            }
        }
        Ok(whole)
    }

    /// Encodes from the start of `window` for as long as enough lies ahead, and says how far that was.
    fn encode_front(&mut self, window: &[u8], extents: &mut Vec<Extent>) -> Result<usize> {
        let samples = sampling::samples(window);
        let numbers = self.frame_index.resembling(&samples, self.avoids_orphans);
        let candidates: Vec<_> = numbers.into_iter().filter_map(|number| self.candidate(number)).collect();
        let mut runs = Vec::new();
        for candidate in &candidates {
            candidate.find_runs(window, &samples, &mut runs);
        }
        let mut done = 0;
        while done < window.len().min(FRAME_BYTES) {
            runs.retain(|run| run.window.end >= done + least_run(self.frame_index.frames[run.frame].size));
            let next = runs.iter().min_by_key(|run| (run.window.start.max(done), Reverse(run.window.end)));
            if let Some(run) = next.filter(|run| run.window.start <= done) {
                let start = run.frame_start + (done - run.window.start);
                extents.push(Extent { frame: run.frame, range: start..start + (run.window.end - done) });
                done = run.window.end;
                continue;
            }
            let mut end = next.map_or(window.len(), |run| run.window.start);
            if end > FRAME_BYTES && done > 0 {
                break;
            }
            end = end.min(FRAME_BYTES);
            // The next window may start with a short frame too, and two in a row are refused.
            if extents.last().is_some_and(|last| last.range.len() < limits::DELTA_SHORT_EXTENT_BYTES) {
                end = end.max(done + limits::DELTA_SHORT_EXTENT_BYTES).min(window.len());
            }
            extents.push(Extent { frame: self.new_frame(&window[done..end], &candidates)?, range: 0..end - done });
            done = end;
        }
        Ok(done)
    }

    fn new_frame(&mut self, bytes: &[u8], candidates: &[Rc<Candidate>]) -> Result<usize> {
        let samples = sampling::samples(bytes);
        let (mut stored, mut bases) = (self.compress(bytes, &[])?, Vec::new());
        for (depth, least_saving) in LEAST_SAVINGS.into_iter().enumerate() {
            // A binary spends one link at most on likeness within itself, and leaves the rest to its successors.
            let allowed = |base: &&Candidate| base.depth == 0 || (base.depth <= depth && base.number < self.first_new);
            let chosen = choose_bases(&samples, candidates.iter().map(Rc::as_ref).filter(allowed).collect());
            if !chosen.iter().any(|base| base.depth == depth) {
                continue;
            }
            let delta = self.compress(bytes, &chosen.iter().map(|base| base.bytes.clone()).collect::<Vec<_>>())?;
            if delta.len() + LISTING_BYTES * chosen.len() < stored.len() - stored.len() / least_saving {
                (stored, bases) = (delta, chosen.iter().map(|base| base.number).collect());
            }
        }
        let (object, depth) = (self.store.put(&stored)?, depth_above(&bases, &self.frame_index.frames));
        let sketch = sampling::sketch(&samples, bytes.len());
        let number = self.frame_index.add_frame(Frame { object, size: bytes.len(), bases, depth, sketch });
        self.frame_index.owned.insert(number);
        Ok(number)
    }

    fn compress(&mut self, bytes: &[u8], bases: &[Block]) -> Result<Vec<u8>> {
        let mut stored = Vec::with_capacity(zstd::compress_bound(bytes.len()));
        with_prefix(bases, |prefix| self.context.compress_with_prefix(&mut stored, bytes, prefix))
            .map_err(zstd_failure)?;
        Ok(stored)
    }

    fn decode(&self, numbers: &[usize]) -> Result<Vec<Block>> {
        let open = |id: &ObjectId| self.store.open(id);
        numbers.iter().map(|&number| decode_frame(&self.cache, &self.frame_index.frames, number, &open)).collect()
    }

    /// Nothing is built on a frame that cannot be read.
    fn candidate(&mut self, number: usize) -> Option<Rc<Candidate>> {
        if let Some(known) = self.candidates.get(&number) {
            return Some(known.clone());
        }
        if self.unreadable.contains(&number) {
            return None;
        }
        let bytes = match self.decode(&[number]) {
            Ok(mut frames) => frames.pop()?,
            Err(error) => {
                crate::report::warn_once(format_args!("{error}; what it holds is stored again"));
                self.unreadable.insert(number);
                return None;
            }
        };
        let ends = sampling::samples(&bytes).iter().rev().map(|sample| (sample.hash, sample.end)).collect();
        let candidate = Rc::new(Candidate { number, depth: self.frame_index.frames[number].depth, bytes, ends });
        self.candidates.put(number, candidate.clone());
        Some(candidate)
    }
}
