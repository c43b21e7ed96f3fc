//! The encodings of a MAST forest that are read, and what sets them apart.

use super::hash::Hasher;

/// The layout of a forest's nodes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Layout {
    /// Each node comes with its digest, and debug info follows.
    Interleaved,
    /// Our `miden-core` reads and writes this layout.
    Native,
    /// The digests follow all the nodes. Debug info is left to the package.
    Bare,
}

#[derive(Clone, Copy)]
pub(crate) struct Version {
    pub(crate) number: [u8; 3],
    pub(crate) hasher: Hasher,
    pub(super) layout: Layout,
}

impl Version {
    pub(crate) const V2: Self = Self { number: [0, 0, 2], hasher: Hasher::EarlyPoseidon2, layout: Layout::Interleaved };
    pub(crate) const V3: Self = Self { number: [0, 0, 3], hasher: Hasher::Poseidon2, layout: Layout::Native };
    pub(crate) const V4: Self = Self { number: [0, 0, 4], hasher: Hasher::Poseidon2, layout: Layout::Bare };
    pub(crate) const V5: Self = Self { number: [0, 0, 5], hasher: Hasher::Eidos, layout: Layout::Bare };
}

pub(crate) fn dotted([major, minor, patch]: [u8; 3]) -> String {
    format!("{major}.{minor}.{patch}")
}
