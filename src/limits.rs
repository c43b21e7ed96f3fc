//! Every bound on untrusted input. docs/operations.md lists the same values.

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

// Names and trees.
pub(crate) const NAME_BYTES: usize = 255;
pub(crate) const PATH_BYTES: usize = 4095;
pub(crate) const PATH_DEPTH: usize = 512;
pub(crate) const SYMLINK_HOPS: usize = 40;
/// An inode number has 24 bits for the node within its tree.
pub(crate) const TREE_NODES: usize = 1 << 24;
/// Directories that no entry names, beyond one for each entry.
pub(crate) const IMPLIED_DIRECTORIES: usize = 100_000;
/// Link targets, extended attributes and sparse maps of one tree.
pub(crate) const TREE_METADATA_BYTES: u64 = 512 * MIB;
pub(crate) const FILE_BYTES: u64 = i64::MAX as u64;

// Splitstreams.
pub(crate) const STREAM_REFS: u64 = 1 << 24;
pub(crate) const STREAM_CHUNKS: u64 = 1 << 26;
pub(crate) const STREAM_TABLE_BYTES: u64 = 64 * MIB;
pub(crate) const STREAM_COMPRESSED_BYTES: u64 = 2 * GIB;
/// A stream may inflate to this allowance plus [`STREAM_RATIO`] times its own size.
pub(crate) const STREAM_ALLOWANCE_BYTES: u64 = 256 * MIB;
pub(crate) const STREAM_RATIO: u64 = 4096;

// Tar.
/// All extension headers before one entry, together.
pub(crate) const TAR_EXTENSION_BYTES: u64 = 16 * MIB;
pub(crate) const TAR_EXTENSIONS: usize = 64;
pub(crate) const TAR_GLOBAL_BYTES: usize = 64 * KIB as usize;
pub(crate) const SPARSE_RUNS: usize = 1 << 20;
/// The window of a zstd frame or an xz stream.
pub(crate) const DECOMPRESSOR_BYTES: u64 = 256 * MIB;
/// Compressed input may inflate to this allowance plus [`IMPORT_RATIO`] times its own size.
pub(crate) const IMPORT_ALLOWANCE_BYTES: u64 = GIB;
/// Above the most that gzip can reach.
pub(crate) const IMPORT_RATIO: u64 = 2048;

// Images.
pub(crate) const JSON_BYTES: u64 = 16 * MIB;
pub(crate) const IMAGE_LAYERS: usize = 1024;
pub(crate) const INDEX_DEPTH: usize = 8;
pub(crate) const INDEX_MANIFESTS: usize = 10_000;

// Wasm.
pub(crate) const WASM_BYTES: u64 = 4 * GIB;
pub(crate) const WASM_DEPTH: usize = 128;
/// Modules and components in one binary, each use of a shared one counted.
pub(crate) const WASM_NESTED: u64 = 100_000;
/// Sections and data segments in one binary, counted in the same way.
pub(crate) const WASM_PARTS: u64 = 2_000_000;

// Remote stores.
#[cfg(feature = "remote")]
pub(crate) const CATALOGUE_BYTES: u64 = 256 * MIB;
#[cfg(feature = "remote")]
pub(crate) const MAP_BYTES: u64 = GIB;
