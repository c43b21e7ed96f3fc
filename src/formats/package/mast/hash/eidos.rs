//! Eidos, the hash of Miden VM 1.0: BLAKE3's compression function in a plain
//! chain, begun from a domain and a length. The `blake3` crate does not export
//! that function.

use std::array;

use miden_core::{Felt, Word};

type Chain = [u32; 8];

const IV: Chain =
    [0x6a09_e667, 0xbb67_ae85, 0x3c6e_f372, 0xa54f_f53a, 0x510e_527f, 0x9b05_688c, 0x1f83_d9ab, 0x5be0_cd19];
const BYTES_DOMAIN: u32 = 0x0301;
pub(super) const ELEMENTS_DOMAIN: u32 = 0x0a01;
const BLOCK_BYTES: usize = 64;
const ROUNDS: usize = 7;
/// The state words that each step of a round mixes: the columns, then the diagonals.
const STEPS: [[usize; 4]; 8] = [
    [0, 4, 8, 12],
    [1, 5, 9, 13],
    [2, 6, 10, 14],
    [3, 7, 11, 15],
    [0, 5, 10, 15],
    [1, 6, 11, 12],
    [2, 7, 8, 13],
    [3, 4, 9, 14],
];
/// The source of each message word of the next round.
const SHUFFLE: [usize; 16] = [2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8];

pub(super) fn hash_bytes(bytes: &[u8]) -> Word {
    hash(BYTES_DOMAIN, bytes.len(), bytes)
}

pub(super) fn hash_in_domain(domain: u32, elements: &[Felt]) -> Word {
    let bytes: Vec<u8> = elements.iter().flat_map(|element| element.as_canonical_u64().to_le_bytes()).collect();
    hash(domain, elements.len(), &bytes)
}

/// The limits on a package keep `length` within 32 bits.
fn hash(domain: u32, length: usize, bytes: &[u8]) -> Word {
    let mut chain = [domain, IV[1], length as u32, IV[3], 0, IV[5], 0, IV[7]];
    if bytes.is_empty() {
        chain = compress(chain, &[]);
    }
    for block in bytes.chunks(BLOCK_BYTES) {
        chain = compress(chain, block);
    }
    Word::new(array::from_fn(|i| Felt::new_unchecked(u64::from(chain[2 * i + 1]) << 32 | u64::from(chain[2 * i]))))
}

fn compress(chain: Chain, block: &[u8]) -> Chain {
    let mut padded = [0; BLOCK_BYTES];
    padded[..block.len()].copy_from_slice(block);
    let mut message: [u32; 16] = array::from_fn(|i| u32::from_le_bytes(padded.as_chunks().0[i]));
    let mut state: [u32; 16] = array::from_fn(|i| if i < 8 { chain[i] } else { IV[i - 8] });
    for _ in 0..ROUNDS {
        for (step, [a, b, c, d]) in STEPS.into_iter().enumerate() {
            for (word, first_turn, second_turn) in [(message[2 * step], 16, 12), (message[2 * step + 1], 8, 7)] {
                state[a] = state[a].wrapping_add(state[b]).wrapping_add(word);
                state[d] = (state[d] ^ state[a]).rotate_right(first_turn);
                state[c] = state[c].wrapping_add(state[d]);
                state[b] = (state[b] ^ state[c]).rotate_right(second_turn);
            }
        }
        message = SHUFFLE.map(|from| message[from]);
    }
    // With the top bit of every second word clear, each pair is a field element.
    array::from_fn(|i| (state[i] ^ state[i + 8]) & (u32::MAX >> (i % 2)))
}
