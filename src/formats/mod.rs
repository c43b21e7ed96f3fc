//! Byte layouts: bytes in, values out, and back. Nothing here knows FUSE or the CLI.

pub(crate) mod compression;
pub(crate) mod delta;
pub(crate) mod oci;
#[cfg(feature = "miden")]
pub(crate) mod package;
pub(crate) mod splitstream;
pub(crate) mod tar;
pub(crate) mod tar_split;
pub(crate) mod wasm;

use serde::{Deserialize, Serialize};

/// [`Kind::of`] needs this much of a file.
pub(crate) const HEAD_BYTES: u64 = 12 << 10;

/// Returns whether the kernel could execute a file that begins with `head`.
pub(crate) fn is_program(head: &[u8]) -> bool {
    head.starts_with(b"\x7fELF") || head.starts_with(b"#!")
}

/// The format of a file, recognised by its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Kind {
    /// A file with no structure that mpkgfs knows.
    File,
    /// A tar archive.
    Tar,
    /// A Wasm module or component.
    Wasm,
    /// A Miden package.
    Package,
    /// An OCI image.
    Image,
}

impl Kind {
    /// `head` is the first [`HEAD_BYTES`] of the file, or all of a shorter one.
    pub(crate) fn of(head: &[u8]) -> Self {
        // A tar begins with a name, which can spell any magic number.
        if tar::recognises(head) {
            return Self::Tar;
        }
        #[cfg(feature = "miden")]
        if package::recognises(head) {
            return Self::Package;
        }
        if wasm::recognises(head) { Self::Wasm } else { Self::File }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Tar => "tar",
            Self::Wasm => "wasm",
            Self::Package => "package",
            Self::Image => "image",
        }
    }
}
