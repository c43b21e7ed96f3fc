//! The frames that a repository has, and which of them resemble some new bytes.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::sampling::Sample;
use super::{Extent, Frame, Header, Recipe};
use crate::limits;
use crate::store::ObjectId;

/// Of the frames whose sketches share one hash, so many of the newest are considered.
const FRAMES_PER_HASH: usize = 64;
/// One search returns at most this much for each depth.
const CANDIDATES: usize = 32;
const CANDIDATE_BYTES: usize = 6 * limits::DELTA_FRAME_BYTES;

/// An index that is made from recipes alone: a frame that it names may turn out to be missing or damaged.
#[derive(Default)]
pub(crate) struct FrameIndex {
    pub(super) frames: Vec<Frame>,
    /// One object gives other bytes over other bases.
    numbers: HashMap<(ObjectId, Vec<usize>), usize>,
    /// Each hash of each sketch, with its frame.
    hashes: BTreeSet<(u32, u32)>,
    /// The frames that some binary has whole. Any other is an *orphan*: it was made for a binary that is gone.
    pub(super) owned: HashSet<usize>,
}

impl FrameIndex {
    /// Returns the number that each of the recipe's frames has here.
    pub(crate) fn add_recipe(&mut self, recipe: &Recipe) -> Vec<usize> {
        let mut numbers = Vec::with_capacity(recipe.frames.len());
        for frame in &recipe.frames {
            let bases = frame.bases.iter().map(|&base| numbers[base]).collect();
            numbers.push(self.add_frame(Frame { bases, ..frame.clone() }));
        }
        let whole = recipe.extents.iter().filter(|extent| extent.range.len() == recipe.frames[extent.frame].size);
        self.owned.extend(whole.map(|extent| numbers[extent.frame]));
        numbers
    }

    /// Returns whether the recipe keeps frames of a binary that is gone.
    pub(crate) fn keeps_orphans(&mut self, recipe: &Recipe) -> bool {
        self.add_recipe(recipe).iter().any(|number| !self.owned.contains(number))
    }

    fn needs_orphan(&self, number: usize) -> bool {
        !self.owned.contains(&number) || self.frames[number].bases.iter().any(|&base| self.needs_orphan(base))
    }

    pub(super) fn add_frame(&mut self, frame: Frame) -> usize {
        let key = (frame.object, frame.bases.clone());
        // A recipe that lies about a size must not stand in for one that does not.
        if let Some(&known) = self.numbers.get(&key)
            && self.frames[known].size == frame.size
        {
            return known;
        }
        let number = self.frames.len();
        self.numbers.insert(key, number);
        self.hashes.extend(frame.sketch.iter().map(|&hash| (hash, number as u32)));
        self.frames.push(frame);
        number
    }

    /// The frames with the largest share of their sketches among `samples`. Each depth has
    /// its own quota, so that a long history of deltas cannot crowd out their bases.
    pub(super) fn resembling(&self, samples: &[Sample], avoids_orphans: bool) -> Vec<usize> {
        let mut hashes: Vec<_> = samples.iter().map(|sample| sample.short_hash()).collect();
        hashes.sort_unstable();
        hashes.dedup();
        let mut votes = BTreeMap::<usize, usize>::new();
        for hash in hashes {
            for &(_, number) in self.hashes.range((hash, 0)..=(hash, u32::MAX)).rev().take(FRAMES_PER_HASH) {
                *votes.entry(number as usize).or_default() += 1;
            }
        }
        let mut numbers: Vec<_> = votes.keys().copied().collect();
        numbers.retain(|&number| !avoids_orphans || !self.needs_orphan(number));
        numbers.sort_by_key(|number| {
            let frame = &self.frames[*number];
            (frame.depth, Reverse((votes[number] * 1024 / frame.sketch.len(), frame.size, *number)))
        });
        let mut chosen = Vec::new();
        for of_one_depth in numbers.chunk_by(|&left, &right| self.frames[left].depth == self.frames[right].depth) {
            let mut bytes = 0;
            for &number in of_one_depth.iter().take(CANDIDATES) {
                if bytes < CANDIDATE_BYTES {
                    bytes += self.frames[number].size;
                    chosen.push(number);
                }
            }
        }
        chosen
    }

    /// A recipe that stands alone: it has the frames of `extents` and all their bases.
    pub(super) fn recipe(&self, header: Header, extents: Vec<Extent>) -> Recipe {
        let (mut recipe, mut numbers) = (Recipe { header, frames: Vec::new(), extents }, HashMap::new());
        for extent in &mut recipe.extents {
            extent.frame = self.copy_frame(extent.frame, &mut recipe.frames, &mut numbers);
        }
        recipe
    }

    fn copy_frame(&self, number: usize, frames: &mut Vec<Frame>, numbers: &mut HashMap<usize, usize>) -> usize {
        if let Some(&copied) = numbers.get(&number) {
            return copied;
        }
        let frame = &self.frames[number];
        let bases = frame.bases.iter().map(|&base| self.copy_frame(base, frames, numbers)).collect();
        numbers.insert(number, frames.len());
        frames.push(Frame { bases, ..frame.clone() });
        frames.len() - 1
    }
}
