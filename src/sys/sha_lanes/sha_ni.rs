//! SHA-256 of two blocks at once with the SHA extensions.
//!
//! Each round instruction waits for the result of the last, so one block leaves the unit idle for
//! part of the time. A second block fills the gaps; a third would not fit in the sixteen registers.

use std::arch::x86_64::*;

use super::Block;
use super::constants::{INITIAL_STATE, ROUND_CONSTANTS};

/// The sixteen words that SHA-256 takes in one step.
type Chunk = [u8; 64];

/// The padding that follows every block: a one bit, and the block's length in bits.
const PADDING: Chunk = {
    let mut chunk = [0; 64];
    chunk[0] = 0x80;
    [chunk[62], chunk[63]] = (8 * size_of::<Block>() as u16).to_be_bytes();
    chunk
};

/// The first `N` vectors of SHA-256's constants, from SHA-512's.
const fn high_halves<const N: usize>(wide: &[u64]) -> [__m128i; N] {
    let (mut words, mut i) = ([[0u32; 4]; N], 0);
    while i < 4 * N {
        words[i / 4][i % 4] = (wide[i] >> 32) as u32;
        i += 1;
    }
    // SAFETY: the sizes agree, and every bit pattern is a valid vector.
    unsafe { std::mem::transmute_copy(&words) }
}

const CONSTANTS: [__m128i; 16] = high_halves(&ROUND_CONSTANTS);

/// The eight working variables as the instructions want them, the first letter in the highest lane.
#[derive(Clone, Copy)]
struct ShaState {
    abef: __m128i,
    cdgh: __m128i,
}

const START: ShaState = {
    let [a, b, c, d, e, f, g, h] = INITIAL_STATE;
    let [abef, cdgh] = high_halves(&[f, e, b, a, h, g, d, c]);
    ShaState { abef, cdgh }
};

#[target_feature(enable = "sha,ssse3")]
pub(super) fn hash(blocks: &[&Block], out: &mut Vec<u8>) {
    let [first, second] = [blocks[0], blocks[blocks.len() - 1]].map(|block| block.as_chunks().0);
    let mut states = [START; 2];
    for (one, other) in first.iter().zip(second).chain([(&PADDING, &PADDING)]) {
        compress(&mut states, [one, other]);
    }
    for state in &states[..blocks.len()] {
        // SAFETY: the sizes agree, and every bit pattern is a valid integer.
        let [f, e, b, a, h, g, d, c]: [u32; 8] = unsafe { std::mem::transmute([state.abef, state.cdgh]) };
        out.extend_from_slice([a, b, c, d, e, f, g, h].map(u32::to_be_bytes).as_flattened());
    }
}

#[target_feature(enable = "sha,ssse3")]
#[inline]
fn compress(states: &mut [ShaState; 2], chunks: [&Chunk; 2]) {
    let before = *states;
    let mut words = [load_words(chunks[0]), load_words(chunks[1])];
    macro_rules! four_rounds_of_each {
        ($($step:literal)*) => {$(
            four_rounds::<$step>(&mut states[0], &mut words[0]);
            four_rounds::<$step>(&mut states[1], &mut words[1]);
        )*};
    }
    four_rounds_of_each!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15);
    for (state, before) in states.iter_mut().zip(before) {
        state.abef = _mm_add_epi32(state.abef, before.abef);
        state.cdgh = _mm_add_epi32(state.cdgh, before.cdgh);
    }
}

#[target_feature(enable = "ssse3")]
#[inline]
fn load_words(chunk: &Chunk) -> [__m128i; 4] {
    let big_endian = _mm_set_epi8(12, 13, 14, 15, 8, 9, 10, 11, 4, 5, 6, 7, 0, 1, 2, 3);
    // SAFETY: the sizes agree, and every bit pattern is a valid vector.
    let mut words: [__m128i; 4] = unsafe { std::mem::transmute(*chunk) };
    for four in &mut words {
        *four = _mm_shuffle_epi8(*four, big_endian);
    }
    words
}

/// `words` is a ring of the last sixteen words of the message schedule.
#[target_feature(enable = "sha,ssse3")]
#[inline]
fn four_rounds<const STEP: usize>(state: &mut ShaState, words: &mut [__m128i; 4]) {
    if STEP >= 4 {
        let (oldest, older) = (words[STEP % 4], words[(STEP + 1) % 4]);
        let (newer, newest) = (words[(STEP + 2) % 4], words[(STEP + 3) % 4]);
        let partial = _mm_add_epi32(_mm_sha256msg1_epu32(oldest, older), _mm_alignr_epi8::<4>(newest, newer));
        words[STEP % 4] = _mm_sha256msg2_epu32(partial, newest);
    }
    let input = _mm_add_epi32(words[STEP % 4], CONSTANTS[STEP]);
    // Two rounds turn A, B, E and F into C, D, G and H, so the registers swap roles and then swap back.
    state.cdgh = _mm_sha256rnds2_epu32(state.cdgh, state.abef, input);
    state.abef = _mm_sha256rnds2_epu32(state.abef, state.cdgh, _mm_shuffle_epi32::<0x0e>(input));
}
