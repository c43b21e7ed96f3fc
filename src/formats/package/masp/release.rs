//! The versions of masp that are read, and how they differ. A new one is a row
//! of [`RELEASES`], and a variant for whatever it changes.

use crate::error::{Result, ensure, error};
use crate::formats::package::mast::{self, dotted};

/// What stands between the MAST and the sections.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tables {
    /// The exports by node, the exports by digest, and the dependencies.
    TwoExportLists,
    /// The exports by node and digest, the modules, the dependencies and the entrypoint.
    WithModules,
}

/// What the digest covers by which other packages name this one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum DigestOf {
    Exports,
    /// Miden VM 0.24 still used the exports, and a file does not say who wrote it.
    ForestOrExports,
    CodeAndManifest,
}

pub(in crate::formats::package) struct Release {
    pub(super) masp: [u8; 3],
    pub(in crate::formats::package) mast: mast::Version,
    /// The releases of the Miden VM that write this.
    pub(super) miden_vm: &'static str,
    pub(super) tables: Tables,
    pub(super) digest_of: DigestOf,
}

const RELEASES: [Release; 5] = {
    use DigestOf::{CodeAndManifest, Exports, ForestOrExports};
    use Tables::{TwoExportLists, WithModules};
    use mast::Version as Mast;
    [
        Release { masp: [4, 0, 0], mast: Mast::V2, miden_vm: "0.22", tables: TwoExportLists, digest_of: Exports },
        Release { masp: [4, 0, 0], mast: Mast::V3, miden_vm: "0.23", tables: TwoExportLists, digest_of: Exports },
        Release {
            masp: [6, 0, 0],
            mast: Mast::V4,
            miden_vm: "0.24 to 0.29",
            tables: WithModules,
            digest_of: ForestOrExports,
        },
        Release {
            masp: [7, 0, 0],
            mast: Mast::V4,
            miden_vm: "0.30 to 0.36",
            tables: WithModules,
            digest_of: CodeAndManifest,
        },
        Release { masp: [8, 0, 0], mast: Mast::V5, miden_vm: "1.0", tables: WithModules, digest_of: CodeAndManifest },
    ]
};

/// Fails with `Unsupported` unless some release writes this version.
pub(super) fn check_version(masp: [u8; 3]) -> Result<()> {
    ensure!(
        RELEASES.iter().any(|release| release.masp == masp),
        Unsupported,
        "the masp format is version {}, and this build reads {}",
        dotted(masp),
        listed(RELEASES.iter().map(|release| release.masp))
    );
    Ok(())
}

pub(super) fn find(masp: [u8; 3], mast: [u8; 3]) -> Result<&'static Release> {
    let candidates = || RELEASES.iter().filter(|release| release.masp == masp);
    candidates().find(|release| release.mast.number == mast).ok_or_else(|| {
        let known = listed(candidates().map(|release| release.mast.number));
        error!(
            Unsupported,
            "its MAST is version {}, and in masp {} this build reads {known}",
            dotted(mast),
            dotted(masp)
        )
    })
}

fn listed(versions: impl Iterator<Item = [u8; 3]>) -> String {
    let mut versions: Vec<_> = versions.map(dotted).collect();
    versions.dedup();
    versions.join(", ")
}
