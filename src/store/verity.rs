//! fs-verity's Merkle tree, with 4 KiB blocks and no salt.
//!
//! *Leaves* are the hashes of an object's blocks, and *branches* the hashes of the
//! blocks of leaves. A *hash file* is the leaves followed by the branches.

use sha2::{Digest, Sha256, Sha512};

use super::{HashAlgorithm, ObjectId};

pub(crate) const BLOCK: usize = 4096;

/// An object up to this size is checked whole. A larger one has a hash file.
pub(crate) const SMALL_OBJECT: u64 = 128 << 10;

fn hash_one(algorithm: HashAlgorithm, bytes: &[u8], out: &mut Vec<u8>) {
    match algorithm {
        HashAlgorithm::Sha256 => out.extend_from_slice(&Sha256::digest(bytes)),
        HashAlgorithm::Sha512 => out.extend_from_slice(&Sha512::digest(bytes)),
    }
}

/// Appends the hash of each block of `data` to `out`. A short last block is padded with zeros.
pub(crate) fn hash_blocks(algorithm: HashAlgorithm, data: &[u8], out: &mut Vec<u8>) {
    let (whole, tail) = data.as_chunks::<BLOCK>();
    let padded = (!tail.is_empty()).then(|| {
        let mut block = [0; BLOCK];
        block[..tail.len()].copy_from_slice(tail);
        block
    });
    let blocks = whole.iter().chain(&padded);
    #[cfg(target_arch = "x86_64")]
    if data.len() > BLOCK {
        let hasher = match algorithm {
            HashAlgorithm::Sha256 => &crate::sys::sha_lanes::SHA256,
            HashAlgorithm::Sha512 => &crate::sys::sha_lanes::SHA512,
        };
        return hasher.hash(blocks, out);
    }
    for block in blocks {
        hash_one(algorithm, block, out);
    }
}

/// The next level up from `level`.
pub(crate) fn parents(algorithm: HashAlgorithm, level: &[u8]) -> Vec<u8> {
    let mut parents = Vec::with_capacity(level.len().div_ceil(BLOCK) * algorithm.digest_bytes());
    hash_blocks(algorithm, level, &mut parents);
    parents
}

/// The id of an object of `size` bytes, from any one complete level of its tree.
pub(crate) fn id_from_level(algorithm: HashAlgorithm, size: u64, level: &[u8]) -> ObjectId {
    if level.len() > algorithm.digest_bytes() {
        return id_from_level(algorithm, size, &parents(algorithm, level));
    }
    let mut descriptor = [0; 256];
    descriptor[..3].copy_from_slice(&[1, algorithm.number(), BLOCK.ilog2() as u8]);
    descriptor[8..16].copy_from_slice(&size.to_le_bytes());
    descriptor[16..][..level.len()].copy_from_slice(level);
    let mut digest = Vec::with_capacity(64);
    hash_one(algorithm, &descriptor, &mut digest);
    ObjectId::from_bytes(&digest).expect("a digest has the length of its algorithm")
}

pub(crate) fn id_of(algorithm: HashAlgorithm, data: &[u8]) -> ObjectId {
    id_from_level(algorithm, data.len() as u64, &parents(algorithm, data))
}

/// The bytes of leaves and of branches in the hash file of an object of `size` bytes.
pub(crate) fn hash_file_layout(algorithm: HashAlgorithm, size: u64) -> (u64, u64) {
    if size <= SMALL_OBJECT {
        return (0, 0);
    }
    let level_above = |bytes: u64| bytes.div_ceil(BLOCK as u64) * algorithm.digest_bytes() as u64;
    (level_above(size), level_above(level_above(size)))
}
