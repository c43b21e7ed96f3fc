//! SHA-256 and SHA-512 (FIPS 180-4) of several 4 KiB blocks at once, one block
//! in each lane of a vector register. fs-verity hashes its blocks independently,
//! which a single-stream hasher such as `sha2` cannot exploit.

use std::arch::x86_64::*;

pub(crate) type Block = [u8; 4096];

/// SHA-512's constants. SHA-256's are the high halves of the first ones.
const ROUND_CONSTANTS: [u64; 80] = [
    0x428a2f98d728ae22,
    0x7137449123ef65cd,
    0xb5c0fbcfec4d3b2f,
    0xe9b5dba58189dbbc,
    0x3956c25bf348b538,
    0x59f111f1b605d019,
    0x923f82a4af194f9b,
    0xab1c5ed5da6d8118,
    0xd807aa98a3030242,
    0x12835b0145706fbe,
    0x243185be4ee4b28c,
    0x550c7dc3d5ffb4e2,
    0x72be5d74f27b896f,
    0x80deb1fe3b1696b1,
    0x9bdc06a725c71235,
    0xc19bf174cf692694,
    0xe49b69c19ef14ad2,
    0xefbe4786384f25e3,
    0x0fc19dc68b8cd5b5,
    0x240ca1cc77ac9c65,
    0x2de92c6f592b0275,
    0x4a7484aa6ea6e483,
    0x5cb0a9dcbd41fbd4,
    0x76f988da831153b5,
    0x983e5152ee66dfab,
    0xa831c66d2db43210,
    0xb00327c898fb213f,
    0xbf597fc7beef0ee4,
    0xc6e00bf33da88fc2,
    0xd5a79147930aa725,
    0x06ca6351e003826f,
    0x142929670a0e6e70,
    0x27b70a8546d22ffc,
    0x2e1b21385c26c926,
    0x4d2c6dfc5ac42aed,
    0x53380d139d95b3df,
    0x650a73548baf63de,
    0x766a0abb3c77b2a8,
    0x81c2c92e47edaee6,
    0x92722c851482353b,
    0xa2bfe8a14cf10364,
    0xa81a664bbc423001,
    0xc24b8b70d0f89791,
    0xc76c51a30654be30,
    0xd192e819d6ef5218,
    0xd69906245565a910,
    0xf40e35855771202a,
    0x106aa07032bbd1b8,
    0x19a4c116b8d2d0c8,
    0x1e376c085141ab53,
    0x2748774cdf8eeb99,
    0x34b0bcb5e19b48a8,
    0x391c0cb3c5c95a63,
    0x4ed8aa4ae3418acb,
    0x5b9cca4f7763e373,
    0x682e6ff3d6b2b8a3,
    0x748f82ee5defb2fc,
    0x78a5636f43172f60,
    0x84c87814a1f0ab72,
    0x8cc702081a6439ec,
    0x90befffa23631e28,
    0xa4506cebde82bde9,
    0xbef9a3f7b2c67915,
    0xc67178f2e372532b,
    0xca273eceea26619c,
    0xd186b8c721c0c207,
    0xeada7dd6cde0eb1e,
    0xf57d4f7fee6ed178,
    0x06f067aa72176fba,
    0x0a637dc5a2c898a6,
    0x113f9804bef90dae,
    0x1b710b35131c471b,
    0x28db77f523047d84,
    0x32caab7b40c72493,
    0x3c9ebe0a15c9bebc,
    0x431d67c49c100d4c,
    0x4cc5d4becb3e42b6,
    0x597f299cfc657e2a,
    0x5fcb6fab3ad6faec,
    0x6c44198c4a475817,
];
const INITIAL_STATE: [u64; 8] = [
    0x6a09e667f3bcc908,
    0xbb67ae8584caa73b,
    0x3c6ef372fe94f82b,
    0xa54ff53a5f1d36f1,
    0x510e527fade682d1,
    0x9b05688c2b3e6c1f,
    0x1f83d9abfb41bd6b,
    0x5be0cd19137e2179,
];

/// A routine that this processor can run.
#[derive(Clone, Copy)]
pub(crate) struct Hasher {
    pub(crate) lanes: usize,
    /// With fewer blocks than this, `sha2` is faster.
    pub(crate) worthwhile: usize,
    run: unsafe fn(&[&Block], &mut Vec<u8>),
}

impl Hasher {
    /// Appends the digest of each of up to `lanes` blocks to `out`.
    pub(crate) fn hash(&self, blocks: &[&Block], out: &mut Vec<u8>) {
        assert!((1..=self.lanes).contains(&blocks.len()));
        // SAFETY: a `Hasher` is only made below, after its features were detected.
        unsafe { (self.run)(blocks, out) }
    }
}

fn has_avx512() -> bool {
    is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw")
}

/// The usable SHA-256 routines, best first.
pub(crate) fn sha256() -> impl Iterator<Item = Hasher> {
    let (wide, narrow) = if is_x86_feature_detected!("sha") { (6, usize::MAX) } else { (2, 3) };
    let avx512 = has_avx512().then_some(Hasher { lanes: 16, worthwhile: wide, run: sha256_avx512::hash });
    let avx2 = Hasher { lanes: 8, worthwhile: narrow, run: sha256_avx2::hash };
    avx512.into_iter().chain(is_x86_feature_detected!("avx2").then_some(avx2))
}

/// The usable SHA-512 routines, best first.
pub(crate) fn sha512() -> impl Iterator<Item = Hasher> {
    let avx512 = has_avx512().then_some(Hasher { lanes: 8, worthwhile: 2, run: sha512_avx512::hash });
    let avx2 = Hasher { lanes: 4, worthwhile: 4, run: sha512_avx2::hash };
    avx512.into_iter().chain(is_x86_feature_detected!("avx2").then_some(avx2))
}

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
        pub(super) fn hash(blocks: &[&Block], out: &mut Vec<u8>) {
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

mod sha256_avx512 {
    avx512!(u32, _mm512_add_epi32, _mm512_set1_epi32, _mm512_srli_epi32, _mm512_ror_epi32, _mm512_permutex2var_epi32);
    sha256!("avx512f,avx512bw");
}

mod sha512_avx512 {
    avx512!(u64, _mm512_add_epi64, _mm512_set1_epi64, _mm512_srli_epi64, _mm512_ror_epi64, _mm512_permutex2var_epi64);
    sha512!("avx512f,avx512bw");
}

mod sha256_avx2 {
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

mod sha512_avx2 {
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

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256, Sha512};

    use super::*;

    fn agrees_with<D: Digest>(hashers: impl Iterator<Item = Hasher>) {
        let mut rng = fastrand::Rng::with_seed(2);
        let blocks: Vec<Block> = (0..16).map(|_| std::array::from_fn(|_| rng.u8(..))).collect();
        let mut tried = 0;
        for hasher in hashers {
            for count in 1..=hasher.lanes {
                let mut digests = Vec::new();
                hasher.hash(&blocks[..count].iter().collect::<Vec<_>>(), &mut digests);
                let expected: Vec<u8> = blocks[..count].iter().flat_map(|block| D::digest(block).to_vec()).collect();
                assert_eq!(digests, expected, "{count} of {} lanes", hasher.lanes);
            }
            tried += 1;
        }
        assert_eq!(tried, usize::from(has_avx512()) + usize::from(is_x86_feature_detected!("avx2")));
    }

    #[test]
    fn every_routine_agrees_with_sha2_at_every_lane_count() {
        agrees_with::<Sha256>(sha256());
        agrees_with::<Sha512>(sha512());
    }
}
