//! Every bound on untrusted input. docs/limits.md lists the same values.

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
/// A tree that is kept on disk. An import has to hold it in memory.
pub(crate) const INDEX_FILE_ENTRIES: usize = 200_000;
pub(crate) const INDEX_FILE_BYTES: u64 = 64 * MIB;

// Splitstreams.
pub(crate) const STREAM_REFS: u64 = 1 << 24;
pub(crate) const STREAM_LINKS: u64 = 1 << 20;
pub(crate) const STREAM_CHUNKS: u64 = 1 << 26;
/// A stream may have this many chunks, plus 16 for each of its own bytes.
pub(crate) const STREAM_CHUNK_ALLOWANCE: u64 = 1 << 22;
pub(crate) const STREAM_TABLE_BYTES: u64 = 128 * MIB;
pub(crate) const STREAM_COMPRESSED_BYTES: u64 = GIB;
/// A stream may inflate to this allowance plus [`STREAM_RATIO`] times its own size.
pub(crate) const STREAM_ALLOWANCE_BYTES: u64 = 256 * MIB;
pub(crate) const STREAM_RATIO: u64 = 4096;

// Tar.
/// All extension headers before one entry, together.
pub(crate) const TAR_EXTENSION_BYTES: u64 = 16 * MIB;
pub(crate) const TAR_EXTENSIONS: usize = 64;
/// Global records that bear on entries. They are applied again for each one.
pub(crate) const TAR_GLOBAL_BYTES: usize = 4 * KIB as usize;
pub(crate) const TAR_TRAILING_BYTES: u64 = GIB;
pub(crate) const SPARSE_RUNS: usize = 1 << 20;
/// The window of a zstd frame or an xz stream.
pub(crate) const DECOMPRESSOR_BYTES: u64 = 256 * MIB;
/// Compressed input may inflate to this allowance plus [`IMPORT_RATIO`] times its own size.
pub(crate) const IMPORT_ALLOWANCE_BYTES: u64 = 16 * GIB;
/// This ratio is above the most that gzip can reach.
pub(crate) const IMPORT_RATIO: u64 = 2048;

// Images.
pub(crate) const JSON_BYTES: u64 = 16 * MIB;
pub(crate) const IMAGE_LAYERS: usize = 1024;
pub(crate) const INDEX_DEPTH: usize = 8;
pub(crate) const INDEX_MANIFESTS: usize = 10_000;
/// The entries of all indexes of one layout, each use of a shared index counted.
pub(crate) const LAYOUT_ENTRIES: usize = 200_000;
/// The indexes, manifests and configs of one layout, counted in the same way.
pub(crate) const LAYOUT_JSON_BYTES: u64 = 256 * MIB;
/// This many of the newest compressed blobs are remembered for one layer.
pub(crate) const BLOBS_PER_LAYER: usize = 64;
/// The answer of a token server or a credential helper.
pub(crate) const TOKEN_BYTES: u64 = MIB;

// containerd.
/// The key and the value of a snapshot's label, together.
pub(crate) const SNAPSHOT_LABEL_BYTES: usize = 4 * KIB as usize;

// Wasm.
pub(crate) const WASM_BYTES: u64 = 4 * GIB;
pub(crate) const WASM_DEPTH: usize = 128;
/// Modules and components in one binary, each use of a shared one counted.
pub(crate) const WASM_NESTED: u64 = 100_000;
/// Sections and data segments in one binary, counted in the same way.
pub(crate) const WASM_PARTS: u64 = 2_000_000;
/// Custom sections' names and data segments' headers in one module or component.
pub(crate) const WASM_HEADER_BYTES: u64 = 64 * MIB;

// Recorded starts.
/// The recorded start of one layer or other item.
pub(crate) const RECORD_BYTES: u64 = 256 * MIB;
pub(crate) const RECORD_RANGES: usize = 65_536;
/// All that one mount records.
pub(crate) const RECORDING_BYTES: u64 = 4 * GIB;

// Mounts.
/// One line of a daemon's status.
pub(crate) const STATUS_BYTES: u64 = 64 * MIB;

// Stored Wasm. These are part of the format: the writer keeps to them too.
/// One frame, decompressed.
pub(crate) const DELTA_FRAME_BYTES: usize = 256 * KIB as usize;
/// The frames that one frame is compressed against.
pub(crate) const DELTA_BASES: usize = 4;
/// The longest chain of bases.
pub(crate) const DELTA_DEPTH: usize = 2;
/// The hashes by which one frame is found.
pub(crate) const DELTA_SKETCH: usize = 32;
pub(crate) const DELTA_FRAMES: usize = 1 << 19;
pub(crate) const DELTA_EXTENTS: usize = 1 << 20;
/// No two extents in a row are shorter.
pub(crate) const DELTA_SHORT_EXTENT_BYTES: usize = 512;

// Remote stores.
pub(crate) const CATALOGUE_BYTES: u64 = 256 * MIB;
pub(crate) const MAP_BYTES: u64 = GIB;

// Miden packages.
pub(crate) mod package {
    use super::{GIB, KIB, MIB};

    pub(crate) const FILE_BYTES: u64 = 4 * GIB;
    /// A name, a version or a version requirement.
    pub(crate) const LABEL_BYTES: u64 = KIB;
    /// Rodata segments of an mpkg, or sections of a masp.
    pub(crate) const SEGMENTS: u64 = 65_536;
    pub(crate) const DEPENDENCIES: u64 = 4096;
    pub(crate) const WIT_BYTES: u64 = 16 * MIB;
    /// A serialized forest; in a masp, everything before the sections.
    pub(crate) const MAST_BYTES: u64 = 32 * MIB;
    pub(crate) const MAST_NODES: usize = 1 << 20;
    pub(crate) const MAST_ROOTS: usize = 16_384;
    /// The text of a forest's debug info, each use of a shared string counted.
    pub(crate) const MAST_TEXT_BYTES: u64 = 128 * MIB;
    /// The nodes of all files in `lib/`, a shared node counted for each root that has it.
    pub(crate) const MAST_COPIED_NODES: usize = 1 << 20;
    /// The code, debug info and advice of all files in `lib/`, counted in the same way.
    pub(crate) const MAST_COPIED_BYTES: u64 = GIB;
    pub(crate) const EXPORTS: usize = 100_000;
    /// The serialized type of one export of a masp.
    pub(crate) const EXPORT_TYPE_BYTES: usize = 16 * KIB as usize;
    pub(crate) const EXPORT_TYPE_DEPTH: usize = 128;
    pub(crate) const ZIP_MEMBERS: u64 = 100_000;
    /// The zip's directory and its members' headers.
    pub(crate) const ZIP_INDEX_BYTES: u64 = 64 * MIB;
    /// The members may add up to this allowance plus [`ZIP_RATIO`] times the zip's own size.
    pub(crate) const ZIP_ALLOWANCE_BYTES: u64 = 256 * MIB;
    pub(crate) const ZIP_RATIO: u64 = 100;
    /// Everything that `pack` reads from a directory.
    pub(crate) const PACK_BYTES: u64 = GIB;
    /// A manifest, or WIT as text.
    pub(crate) const TEXT_BYTES: u64 = 16 * MIB;
}

/// The signatures of one manifest that are looked at, in each of cosign's forms.
pub(crate) const SIGNATURES: usize = 100;
/// A signed payload or bundle.
pub(crate) const SIGNATURE_BYTES: u64 = MIB;
/// The tags of one repository in a registry.
pub(crate) const TAGS: usize = 1_000_000;
