//! SHA-256 and SHA-512 (FIPS 180-4) of several 4 KiB blocks at once. fs-verity hashes its blocks
//! independently, which a single-stream hasher such as `sha2` cannot exploit.
//!
//! A processor's features do not tell which routine is fastest on it, nor for how few blocks. So each
//! is timed, once there is enough work to repay the fraction of a millisecond.
//! All give the same digests.

mod constants;
mod sha_ni;
mod vectors;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256, Sha512};

pub(crate) type Block = [u8; 4096];

const MOST_LANES: usize = 16;
const ZEROS: &Block = &[0; _];
/// The least of so many timings leaves out cold caches and interruptions.
const TIMINGS: usize = 5;
/// Hashing so many blocks one by one takes about as long as timing the routines.
const UNTIMED_BLOCKS: usize = 128;

pub(crate) static SHA256: BlockHasher = BlockHasher::new(one_block::<Sha256>, sha256_routines);
pub(crate) static SHA512: BlockHasher = BlockHasher::new(one_block::<Sha512>, sha512_routines);

/// The instruction sets that may be used. The processor has every one that is set.
#[derive(Clone, Copy)]
struct CpuFeatures {
    avx2: bool,
    avx512: bool,
    sha_ni: bool,
}

impl CpuFeatures {
    fn detected() -> Self {
        Self {
            avx2: is_x86_feature_detected!("avx2"),
            avx512: is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw"),
            sha_ni: is_x86_feature_detected!("sha") && is_x86_feature_detected!("ssse3"),
        }
    }

    /// The variable lets a benchmark stand in for the many processors that have no AVX-512.
    fn allowed() -> Self {
        let mut features = Self::detected();
        features.avx512 &= std::env::var_os("MPKGFS_NO_AVX512").is_none_or(|value| value.is_empty());
        features
    }
}

/// A way to hash that this processor can run. A call takes as long for one block as for `lanes`.
#[derive(Clone, Copy)]
struct Routine {
    name: &'static str,
    lanes: usize,
    run: unsafe fn(&[&Block], &mut Vec<u8>),
}

impl Routine {
    /// Appends the digest of each of up to `lanes` blocks to `out`.
    fn hash(&self, blocks: &[&Block], out: &mut Vec<u8>) {
        assert!((1..=self.lanes).contains(&blocks.len()));
        // SAFETY: a `Routine` is only made below, from `CpuFeatures` that were detected.
        unsafe { (self.run)(blocks, out) }
    }

    fn time(&self) -> Duration {
        let (mut least, mut digests) = (Duration::MAX, Vec::new());
        for _ in 0..TIMINGS {
            digests.clear();
            let start = Instant::now();
            self.hash(std::hint::black_box(&[ZEROS; MOST_LANES][..self.lanes]), &mut digests);
            std::hint::black_box(&digests);
            least = least.min(start.elapsed());
        }
        least
    }
}

fn one_block<D: Digest>(blocks: &[&Block], out: &mut Vec<u8>) {
    out.extend_from_slice(&D::digest(blocks[0]));
}

fn sha256_routines(features: CpuFeatures) -> Vec<Routine> {
    let mut routines = vec![Routine { name: "sha2", lanes: 1, run: one_block::<Sha256> }];
    if features.sha_ni {
        routines.push(Routine { name: "SHA-NI", lanes: 2, run: sha_ni::hash });
    }
    if features.avx2 {
        routines.push(Routine { name: "AVX2", lanes: 8, run: vectors::sha256_avx2::hash });
    }
    if features.avx512 {
        routines.push(Routine { name: "AVX-512", lanes: 16, run: vectors::sha256_avx512::hash });
    }
    routines
}

fn sha512_routines(features: CpuFeatures) -> Vec<Routine> {
    let mut routines = vec![Routine { name: "sha2", lanes: 1, run: one_block::<Sha512> }];
    if features.avx2 {
        routines.push(Routine { name: "AVX2", lanes: 4, run: vectors::sha512_avx2::hash });
    }
    if features.avx512 {
        routines.push(Routine { name: "AVX-512", lanes: 8, run: vectors::sha512_avx512::hash });
    }
    routines
}

/// Hashes any number of blocks, by the routines that get through them soonest.
pub(crate) struct BlockHasher {
    one_block: fn(&[&Block], &mut Vec<u8>),
    routines: fn(CpuFeatures) -> Vec<Routine>,
    untimed_blocks: AtomicUsize,
    plan: OnceLock<RoutinePlan>,
}

impl BlockHasher {
    const fn new(one_block: fn(&[&Block], &mut Vec<u8>), routines: fn(CpuFeatures) -> Vec<Routine>) -> Self {
        Self { one_block, routines, untimed_blocks: AtomicUsize::new(0), plan: OnceLock::new() }
    }

    /// Appends the digest of each block to `out`.
    pub(crate) fn hash<'b>(&self, mut blocks: impl Iterator<Item = &'b Block>, out: &mut Vec<u8>) {
        while self.untimed_blocks.load(Ordering::Relaxed) < UNTIMED_BLOCKS {
            let Some(block) = blocks.next() else { return };
            (self.one_block)(&[block], out);
            self.untimed_blocks.fetch_add(1, Ordering::Relaxed);
        }
        self.plan.get_or_init(|| RoutinePlan::timed((self.routines)(CpuFeatures::allowed()))).hash(blocks, out);
    }
}

struct RoutinePlan {
    /// The routine to begin with, when one block is left, when two are, and so on.
    first: Vec<Routine>,
}

impl RoutinePlan {
    fn timed(routines: Vec<Routine>) -> Self {
        let timed: Vec<_> = routines.into_iter().map(|routine| (routine, routine.time())).collect();
        let plan = Self::fastest(&timed);
        tracing::debug!("runs of blocks are hashed with {}", plan.first[MOST_LANES - 1].name);
        plan
    }

    fn fastest(timed: &[(Routine, Duration)]) -> Self {
        let (mut first, mut best_times) = (Vec::new(), vec![Duration::ZERO]);
        for count in 1..=MOST_LANES {
            let (routine, total) = timed
                .iter()
                .map(|(routine, time)| (*routine, *time + best_times[count.saturating_sub(routine.lanes)]))
                .min_by_key(|(_, total)| *total)
                .expect("sha2 runs everywhere");
            first.push(routine);
            best_times.push(total);
        }
        Self { first }
    }

    fn hash<'b>(&self, blocks: impl Iterator<Item = &'b Block>, out: &mut Vec<u8>) {
        let (mut group, mut count) = ([ZEROS; MOST_LANES], 0);
        for block in blocks {
            group[count] = block;
            count += 1;
            if count == MOST_LANES {
                self.hash_group(&group, out);
                count = 0;
            }
        }
        self.hash_group(&group[..count], out);
    }

    fn hash_group(&self, mut blocks: &[&Block], out: &mut Vec<u8>) {
        while !blocks.is_empty() {
            let routine = self.first[blocks.len() - 1];
            let (now, later) = blocks.split_at(routine.lanes.min(blocks.len()));
            routine.hash(now, out);
            blocks = later;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn each_agrees_with<D: Digest>(routines: Vec<Routine>) {
        let mut rng = fastrand::Rng::with_seed(2);
        // The blocks start at an odd address, since nothing aligns a reader's buffer.
        let bytes: Vec<u8> = (0..1 + 35 * size_of::<Block>()).map(|_| rng.u8(..)).collect();
        let blocks: &[Block] = bytes[1..].as_chunks().0;
        for routine in routines {
            let plan = RoutinePlan::fastest(&[(routine, Duration::from_micros(1))]);
            for count in (0..=MOST_LANES + 1).chain([blocks.len()]) {
                let mut digests = Vec::new();
                plan.hash(blocks[..count].iter(), &mut digests);
                let expected: Vec<u8> = blocks[..count].iter().flat_map(|block| D::digest(block).to_vec()).collect();
                assert_eq!(digests, expected, "{count} blocks with {}", routine.name);
            }
        }
    }

    #[test]
    fn every_routine_agrees_with_sha2_for_any_number_of_blocks() {
        each_agrees_with::<Sha256>(sha256_routines(CpuFeatures::detected()));
        each_agrees_with::<Sha512>(sha512_routines(CpuFeatures::detected()));
    }

    #[test]
    fn no_block_is_lost_when_the_timed_routines_take_over() {
        let blocks: Vec<Block> = (0..UNTIMED_BLOCKS + 20).map(|number| [number as u8; _]).collect();
        let (hasher, mut digests) = (BlockHasher::new(one_block::<Sha256>, sha256_routines), Vec::new());
        hasher.hash(blocks[..3].iter(), &mut digests);
        assert!(hasher.plan.get().is_none());
        hasher.hash(blocks[3..].iter(), &mut digests);
        assert!(hasher.plan.get().is_some());
        assert_eq!(digests, blocks.iter().flat_map(Sha256::digest).collect::<Vec<u8>>());
    }

    #[test]
    fn a_wide_routine_is_chosen_only_for_as_many_blocks_as_it_pays() {
        let routine =
            |name, lanes, micros| (Routine { name, lanes, run: one_block::<Sha256> }, Duration::from_micros(micros));
        let choices = |wide_micros| {
            let plan =
                RoutinePlan::fastest(&[routine("one", 1, 3), routine("two", 2, 4), routine("wide", 16, wide_micros)]);
            [1, 2, 10, 12, 16].map(|count| plan.first[count - 1].name)
        };
        assert_eq!(choices(21), ["one", "two", "two", "wide", "wide"]);
        assert_eq!(choices(33), ["one", "two", "two", "two", "two"]);
    }
}
