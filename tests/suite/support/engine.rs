//! The versions of containerd that `scripts/test` provides, and what the manual says to give each.

use std::path::{Path, PathBuf};

const MANUAL: &str = include_str!("../../../docs/kubernetes.md");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Containerd {
    V1_6,
    V1_7,
    /// This one comes with Docker.
    V2,
}

/// Returns the first block of code after these words of the manual.
pub fn block_after(words: &str) -> &'static str {
    block_in(MANUAL, words)
}

/// Like [`block_after`], for another page.
pub fn block_in(page: &'static str, words: &str) -> &'static str {
    let (_, rest) = page.split_once(words).unwrap_or_else(|| panic!("the manual does not say {words:?}"));
    let block = rest.split("```").nth(1).unwrap();
    block.split_once('\n').unwrap().1
}

impl Containerd {
    /// Returns the folder that stands for its `/usr`.
    pub fn folder(self) -> PathBuf {
        let suite = match self {
            Self::V1_6 => return "/usr".into(),
            Self::V1_7 => "trixie",
            Self::V2 => "forky",
        };
        let cache = std::env::var("MPKGFS_DEV_CACHE").expect("scripts/test fetches this containerd");
        Path::new(&cache).join("engines").join(suite).join("usr")
    }

    pub fn config(self) -> &'static str {
        block_after(match self {
            Self::V1_6 => "For earlier versions",
            Self::V1_7 => "For containerd 1.7",
            Self::V2 => "For containerd 2",
        })
    }

    pub fn version(self) -> &'static str {
        match self {
            Self::V1_6 => "1.6.",
            Self::V1_7 => "1.7.",
            Self::V2 => "2.",
        }
    }
}
