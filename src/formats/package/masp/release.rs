//! The versions of masp that are read, and how they differ. A new one is a row
//! of [`RELEASES`], and a variant for whatever it changes.

use crate::error::{Result, bail};
use crate::formats::package::mast::{Version as Mast, dotted};

/// The tables that stand between the MAST and the sections.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TableLayout {
    /// The exports by node, the exports by digest, and the dependencies.
    TwoExportLists,
    /// The exports by node and digest, the modules, the dependencies and the entrypoint.
    WithModules,
}

/// The input of the digest by which other packages name this one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DigestOf {
    Exports,
    /// Miden VM 0.24 still used the exports, and a file does not say who wrote it.
    ForestOrExports,
    CodeAndManifest,
}

pub(crate) struct Release {
    pub(super) masp: [u8; 3],
    pub(crate) mast: Mast,
    /// The releases of the Miden VM that write this.
    pub(super) miden_vm: &'static str,
    pub(super) tables: TableLayout,
    pub(super) digest_of: DigestOf,
}

impl Release {
    const fn new(masp: [u8; 3], mast: Mast, miden_vm: &'static str, tables: TableLayout, digest_of: DigestOf) -> Self {
        Self { masp, mast, miden_vm, tables, digest_of }
    }
}

const RELEASES: [Release; 5] = {
    use DigestOf::{CodeAndManifest, Exports, ForestOrExports};
    use TableLayout::{TwoExportLists, WithModules};
    [
        Release::new([4, 0, 0], Mast::V2, "0.22", TwoExportLists, Exports),
        Release::new([4, 0, 0], Mast::V3, "0.23", TwoExportLists, Exports),
        Release::new([6, 0, 0], Mast::V4, "0.24 to 0.29", WithModules, ForestOrExports),
        Release::new([7, 0, 0], Mast::V4, "0.30 to 0.36", WithModules, CodeAndManifest),
        Release::new([8, 0, 0], Mast::V5, "1.0", WithModules, CodeAndManifest),
    ]
};

/// Fails with `Unsupported` unless some release writes this version.
pub(super) fn check_version(masp: [u8; 3]) -> Result<()> {
    let known = RELEASES.iter().map(|release| release.masp);
    if known.clone().any(|known| known == masp) {
        return Ok(());
    }
    bail!(Unsupported, "the masp format is version {}, and this build reads {}", dotted(masp), listed(known))
}

pub(super) fn find(masp: [u8; 3], mast: [u8; 3]) -> Result<&'static Release> {
    let candidates = RELEASES.iter().filter(|release| release.masp == masp);
    if let Some(release) = candidates.clone().find(|release| release.mast.number == mast) {
        return Ok(release);
    }
    let known = listed(candidates.map(|release| release.mast.number));
    bail!(Unsupported, "its MAST is version {}, and in masp {} this build reads {known}", dotted(mast), dotted(masp))
}

fn listed(versions: impl Iterator<Item = [u8; 3]>) -> String {
    let mut versions: Vec<_> = versions.map(dotted).collect();
    versions.dedup();
    versions.join(", ")
}
