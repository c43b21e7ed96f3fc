//! Byte layouts: bytes in, values out, and back. Nothing here knows FUSE or the CLI.

#[cfg(feature = "miden")]
pub(crate) mod package;
