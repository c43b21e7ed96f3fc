//! The hash functions that Miden releases have used for MAST digests.
//! `miden-core` has one of them. The releases with the other two cannot be
//! linked beside it, so they are here, held to those releases by the fixtures.

mod early_poseidon2;
mod eidos;

use miden_core::crypto::hash::Poseidon2;
use miden_core::{Felt, Word};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hasher {
    EarlyPoseidon2,
    Poseidon2,
    Eidos,
}

impl Hasher {
    pub(crate) fn elements(self, elements: &[Felt]) -> Word {
        match self {
            Self::EarlyPoseidon2 => early_poseidon2::hash_in_domain(0, elements),
            Self::Poseidon2 => Poseidon2::hash_elements(elements),
            Self::Eidos => eidos::hash_in_domain(eidos::ELEMENTS_DOMAIN, elements),
        }
    }

    pub(crate) fn words(self, words: &[Word]) -> Word {
        self.elements(Word::words_as_elements(words))
    }

    /// Returns a digest that is the same for any order of `words`.
    pub(crate) fn sorted_words(self, mut words: Vec<Word>) -> Word {
        words.sort_unstable();
        self.words(&words)
    }

    pub(crate) fn bytes(self, bytes: &[u8]) -> Word {
        match self {
            Self::EarlyPoseidon2 => unreachable!("no digest of Miden VM 0.22 is made from bytes"),
            Self::Poseidon2 => Poseidon2::hash(bytes),
            Self::Eidos => eidos::hash_bytes(bytes),
        }
    }

    /// The digest of the node that `opcode` begins. A child that it lacks is all zeros.
    pub(super) fn node(self, opcode: u8, children: [Word; 2]) -> Word {
        match self {
            Self::EarlyPoseidon2 => early_poseidon2::hash_in_domain(opcode, Word::words_as_elements(&children)),
            Self::Poseidon2 => Poseidon2::merge_in_domain(&children, Felt::new_unchecked(opcode.into())),
            Self::Eidos => eidos::hash_in_domain(opcode.into(), Word::words_as_elements(&children)),
        }
    }
}
