//! Hashes of a few places in some bytes, chosen by content, so that equal runs give equal
//! hashes wherever they lie. Stored sketches are made of them: with another hash, imports
//! would stop finding what is stored, though all of it would still read.

use crate::limits;

/// One place in 64 is sampled.
const RARITY_BITS: u32 = 6;
/// A sketch has a hash for each stripe of this size, so any run of twice the size holds one.
const STRIPE_BYTES: usize = limits::DELTA_FRAME_BYTES / limits::DELTA_SKETCH;
/// A short frame has shorter stripes.
const LEAST_STRIPES: usize = 8;

/// A gear hash adds one of these for each byte.
static GEARS: [u64; 256] = {
    let (mut gears, mut byte) = ([0; 256], 0);
    while byte < gears.len() {
        gears[byte] = scramble(scramble(byte as u64 + 1));
        byte += 1;
    }
    gears
};

/// The hash of the 32 bytes before `end`.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) hash: u64,
    pub(super) end: usize,
}

impl Sample {
    /// The half that has no part in choosing the sample for a sketch.
    pub(super) fn short_hash(self) -> u32 {
        self.hash as u32
    }
}

const fn scramble(value: u64) -> u64 {
    let product = (value ^ (value >> 29)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}

/// Returns the samples of `bytes`, in order of position.
pub(super) fn samples(bytes: &[u8]) -> Vec<Sample> {
    let mut samples = Vec::with_capacity(bytes.len() >> RARITY_BITS);
    let (mut rolling, mut last) = (0u64, 0);
    for (at, &byte) in bytes.iter().enumerate() {
        rolling = (rolling << 2).wrapping_add(GEARS[usize::from(byte)]);
        // A run of one byte would otherwise be sampled at every place.
        if rolling >> (u64::BITS - RARITY_BITS) == 0 && rolling != last {
            samples.push(Sample { hash: scramble(rolling), end: at + 1 });
            last = rolling;
        }
    }
    samples
}

/// The least hash in each stripe of a frame of `size` bytes, from the frame's own samples.
pub(super) fn sketch(samples: &[Sample], size: usize) -> Vec<u32> {
    let stripe = size.div_ceil(LEAST_STRIPES).min(STRIPE_BYTES);
    let stripes = samples.chunk_by(|left, right| (left.end - 1) / stripe == (right.end - 1) / stripe);
    let least = stripes.filter_map(|stripe| stripe.iter().min_by_key(|sample| sample.hash));
    let mut sketch: Vec<_> = least.map(|sample| sample.short_hash()).collect();
    sketch.sort_unstable();
    sketch.dedup();
    sketch
}
