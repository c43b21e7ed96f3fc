//! Poseidon2 as Miden VM 0.22 had it. Later releases kept the round constants
//! and the sponge, and changed both matrices.

use miden_core::crypto::hash::Poseidon2;
use miden_core::{Felt, Word, ZERO};

type SpongeState = [Felt; Poseidon2::STATE_WIDTH];

/// This much of the state takes input. Of the rest, the first element has the length and the second the domain.
const RATE: usize = 8;
/// This matrix mixes each four elements in an external round.
const MATRIX: [[u64; 4]; 4] = [[5, 7, 1, 3], [4, 6, 1, 1], [1, 3, 5, 7], [1, 1, 4, 6]];
/// This diagonal scales each element in an internal round.
const DIAGONAL: [u64; Poseidon2::STATE_WIDTH] = [
    0xc3b6_c08e_23ba_9300,
    0xd84b_5de9_4a32_4fb6,
    0x0d0c_371c_5b35_b84f,
    0x7964_f570_e718_8037,
    0x5daf_18bb_d996_604b,
    0x6743_bc47_b959_5257,
    0x5528_b936_2c59_bb70,
    0xac45_e25b_7127_b68b,
    0xa207_7d7d_fbb6_06b5,
    0xf3fa_ac6f_aee3_78ae,
    0x0c63_88b5_1545_e883,
    0xd27d_bb69_4491_7b60,
];

pub(super) fn hash_in_domain(domain: u8, elements: &[Felt]) -> Word {
    let mut state: SpongeState = [ZERO; _];
    state[RATE] = Felt::new_unchecked((elements.len() % RATE) as u64);
    state[RATE + 1] = Felt::new_unchecked(domain.into());
    for chunk in elements.chunks(RATE) {
        state[..chunk.len()].copy_from_slice(chunk);
        state[chunk.len()..RATE].fill(ZERO);
        permute(&mut state);
    }
    Word::new([state[0], state[1], state[2], state[3]])
}

fn permute(state: &mut SpongeState) {
    mix(state);
    for constants in &Poseidon2::ARK_EXT_INITIAL {
        external_round(state, constants);
    }
    for constant in Poseidon2::ARK_INT {
        let first = state[0] + constant;
        let cube = first * first * first;
        state[0] = cube * cube * first;
        Poseidon2::matmul_internal(state, DIAGONAL.map(Felt::new_unchecked));
    }
    for constants in &Poseidon2::ARK_EXT_TERMINAL {
        external_round(state, constants);
    }
}

fn external_round(state: &mut SpongeState, constants: &SpongeState) {
    Poseidon2::add_rc(state, constants);
    Poseidon2::apply_sbox(state);
    mix(state);
}

fn mix(state: &mut SpongeState) {
    let mut sums = [ZERO; 4];
    for four in state.as_chunks_mut::<4>().0 {
        let before = *four;
        for (index, row) in MATRIX.iter().enumerate() {
            four[index] = row.iter().zip(before).map(|(&factor, value)| Felt::new_unchecked(factor) * value).sum();
            sums[index] += four[index];
        }
    }
    for (index, element) in state.iter_mut().enumerate() {
        *element += sums[index % 4];
    }
}
