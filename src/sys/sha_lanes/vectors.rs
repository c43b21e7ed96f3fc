//! SHA-256 and SHA-512 with AVX2 and AVX-512, one block in each lane of a vector register.

use std::arch::x86_64::*;

use super::Block;
use super::constants::{INITIAL_STATE, ROUND_CONSTANTS};

macro_rules! sixteen_times {
    ($step:ident $(, $flag:expr)?) => {
        sixteen_times!(@ $step [$($flag)?] 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
    };
    (@ $step:ident $flag:tt $($i:literal)*) => {
        $($step!($i, $flag);)*
    };
}

/// The compression loop, over the vector operations that the calling module defines.
macro_rules! hash_function {
    ($features:literal, $word:ty, $rounds:literal, $big0:tt, $big1:tt, $small0:tt, $small1:tt) => {
        const WORD_BYTES: usize = size_of::<$word>();
        const LANES: usize = size_of::<Vector>() / WORD_BYTES;
        const CHUNK_BYTES: usize = 16 * WORD_BYTES;

        #[target_feature(enable = $features)]
        #[inline]
        fn constant(value: u64) -> Vector {
            splat((value >> (64 - <$word>::BITS)) as _)
        }

        #[target_feature(enable = $features)]
        pub(crate) fn hash(blocks: &[&Block], out: &mut Vec<u8>) {
            let lanes: [&Block; LANES] = std::array::from_fn(|lane| blocks[lane.min(blocks.len() - 1)]);
            let mut state = [splat(0); 8];
            for (word, initial) in state.iter_mut().zip(INITIAL_STATE) {
                *word = constant(initial);
            }
            for offset in (0..=size_of::<Block>()).step_by(CHUNK_BYTES) {
                let mut w = [splat(0); 16];
                if offset < size_of::<Block>() {
                    for (group, words) in w.chunks_exact_mut(LANES).enumerate() {
                        words.copy_from_slice(&load_words(&lanes, offset + group * size_of::<Vector>()));
                    }
                } else {
                    // The padding: a one bit, and the length in bits.
                    (w[0], w[15]) = (constant(1 << 63), splat(8 * 4096));
                }
                let [mut a, mut b, mut c, mut d, mut e, mut f, mut g, mut h] = state;
                let mut constants = &ROUND_CONSTANTS[..16];
                macro_rules! round {
                    ($i:literal, [$extend:expr]) => {
                        if $extend {
                            let near = add(small_sigma!(w[($i + 14) % 16], $small1), w[($i + 9) % 16]);
                            w[$i] = add(add(w[$i], small_sigma!(w[($i + 1) % 16], $small0)), near);
                        }
                        let input = add(h, add(w[$i], constant(constants[$i])));
                        let t1 = add(add(input, choose(e, f, g)), big_sigma!(e, $big1));
                        let t2 = add(big_sigma!(a, $big0), majority(a, b, c));
                        (h, g, f, e, d, c, b, a) = (g, f, e, add(d, t1), c, b, a, add(t1, t2));
                    };
                }
                sixteen_times!(round, false);
                for group in 1..$rounds / 16 {
                    constants = &ROUND_CONSTANTS[group * 16..][..16];
                    sixteen_times!(round, true);
                }
                for (word, worked) in state.iter_mut().zip([a, b, c, d, e, f, g, h]) {
                    *word = add(*word, worked);
                }
            }
            // SAFETY: the sizes agree, and every bit pattern is a valid integer.
            let words: [[$word; LANES]; 8] = unsafe { std::mem::transmute(state) };
            for lane in 0..blocks.len() {
                words.iter().for_each(|word| out.extend_from_slice(&word[lane].to_be_bytes()));
            }
        }

        /// Big-endian words from `offset`: vector N holds word N of every lane.
        #[target_feature(enable = $features)]
        #[inline]
        fn load_words(lanes: &[&Block; LANES], offset: usize) -> [Vector; LANES] {
            const REVERSED: [u8; size_of::<Vector>()] = {
                let (mut order, mut i) = ([0; size_of::<Vector>()], 0);
                while i < order.len() {
                    order[i] = ((i % 16) ^ (WORD_BYTES - 1)) as u8;
                    i += 1;
                }
                order
            };
            let mut rows = [splat(0); LANES];
            for (row, lane) in rows.iter_mut().zip(lanes) {
                *row = shuffle_bytes(load(&lane[offset..]), load(&REVERSED));
            }
            // Interleaving the two halves log2(N) times transposes an N by N matrix.
            for _ in 0..LANES.ilog2() {
                let old = rows;
                for i in 0..LANES / 2 {
                    (rows[2 * i], rows[2 * i + 1]) = interleave(old[i], old[i + LANES / 2]);
                }
            }
            rows
        }

        #[inline(always)]
        fn load(bytes: &[u8]) -> Vector {
            // SAFETY: the slice is cut to one vector, and the read needs no alignment.
            unsafe { bytes[..size_of::<Vector>()].as_ptr().cast::<Vector>().read_unaligned() }
        }
    };
}

macro_rules! big_sigma {
    ($x:expr, [$a:literal, $b:literal, $c:literal]) => {
        xor3(rotate!($x, $a), rotate!($x, $b), rotate!($x, $c))
    };
}

macro_rules! small_sigma {
    ($x:expr, [$a:literal, $b:literal, $c:literal]) => {
        xor3(rotate!($x, $a), rotate!($x, $b), shift_right::<$c>($x))
    };
}

/// Small functions that need the given processor features.
macro_rules! operations {
    ($features:literal, $($function:item)*) => {
        $(#[target_feature(enable = $features)] #[inline] $function)*
    };
}

macro_rules! avx512 {
    ($word:ty, $add:ident, $splat:ident, $shift:ident, $rotate:ident, $permute:ident) => {
        use super::*;
        use std::arch::x86_64::{
            _mm512_shuffle_epi8 as shuffle_bytes, $add as add, $shift as shift_right, $splat as splat,
        };
        type Vector = __m512i;
        macro_rules! rotate {
            ($x:expr, $bits:literal) => {
                $rotate::<$bits>($x)
            };
        }
        const fn pairs(from: usize) -> Vector {
            let (mut order, mut i) = ([0 as $word; LANES], 0);
            while i < LANES {
                order[i] = (from + i / 2 + i % 2 * LANES) as $word;
                i += 1;
            }
            // SAFETY: the sizes agree, and every bit pattern is a valid vector.
            unsafe { std::mem::transmute::<[$word; LANES], Vector>(order) }
        }
        // The constants are truth tables.
        operations! { "avx512f",
            fn xor3(x: Vector, y: Vector, z: Vector) -> Vector { _mm512_ternarylogic_epi32::<0x96>(x, y, z) }
            fn choose(x: Vector, y: Vector, z: Vector) -> Vector { _mm512_ternarylogic_epi32::<0xca>(x, y, z) }
            fn majority(x: Vector, y: Vector, z: Vector) -> Vector { _mm512_ternarylogic_epi32::<0xe8>(x, y, z) }
            fn interleave(x: Vector, y: Vector) -> (Vector, Vector) {
                ($permute(x, const { pairs(0) }, y), $permute(x, const { pairs(LANES / 2) }, y))
            }
        }
    };
}

macro_rules! avx2 {
    ($width:literal, $add:ident, $splat:ident, $right:ident, $left:ident, $low:ident, $high:ident) => {
        use super::*;
        use std::arch::x86_64::{_mm256_and_si256 as and, _mm256_xor_si256 as xor};
        use std::arch::x86_64::{
            _mm256_shuffle_epi8 as shuffle_bytes, $add as add, $right as shift_right, $splat as splat,
        };
        type Vector = __m256i;
        macro_rules! rotate {
            ($x:expr, $bits:literal) => {
                xor(shift_right::<$bits>($x), $left::<{ $width - $bits }>($x))
            };
        }
        operations! { "avx2",
            fn xor3(x: Vector, y: Vector, z: Vector) -> Vector { xor(xor(x, y), z) }
            fn choose(x: Vector, y: Vector, z: Vector) -> Vector { xor(and(xor(y, z), x), z) }
            fn majority(x: Vector, y: Vector, z: Vector) -> Vector { choose(xor(x, y), z, y) }
            fn interleave(x: Vector, y: Vector) -> (Vector, Vector) {
                let (low, high) = ($low(x, y), $high(x, y));
                (_mm256_permute2x128_si256::<0x20>(low, high), _mm256_permute2x128_si256::<0x31>(low, high))
            }
        }
    };
}

macro_rules! sha256 {
    ($features:literal) => {
        hash_function!($features, u32, 64, [2, 13, 22], [6, 11, 25], [7, 18, 3], [17, 19, 10]);
    };
}

macro_rules! sha512 {
    ($features:literal) => {
        hash_function!($features, u64, 80, [28, 34, 39], [14, 18, 41], [1, 8, 7], [19, 61, 6]);
    };
}

pub(super) mod sha256_avx512 {
    avx512!(u32, _mm512_add_epi32, _mm512_set1_epi32, _mm512_srli_epi32, _mm512_ror_epi32, _mm512_permutex2var_epi32);
    sha256!("avx512f,avx512bw");
}

pub(super) mod sha512_avx512 {
    avx512!(u64, _mm512_add_epi64, _mm512_set1_epi64, _mm512_srli_epi64, _mm512_ror_epi64, _mm512_permutex2var_epi64);
    sha512!("avx512f,avx512bw");
}

pub(super) mod sha256_avx2 {
    avx2!(
        32,
        _mm256_add_epi32,
        _mm256_set1_epi32,
        _mm256_srli_epi32,
        _mm256_slli_epi32,
        _mm256_unpacklo_epi32,
        _mm256_unpackhi_epi32
    );
    sha256!("avx2");
}

pub(super) mod sha512_avx2 {
    avx2!(
        64,
        _mm256_add_epi64,
        _mm256_set1_epi64x,
        _mm256_srli_epi64,
        _mm256_slli_epi64,
        _mm256_unpacklo_epi64,
        _mm256_unpackhi_epi64
    );
    sha512!("avx2");
}
