//! The files of a pushed store. docs/formats.md describes them.
//!
//! An object's *blob* is its hash file followed by its bytes. Blobs are cut into *pieces*,
//! pieces are laid end to end in *packs*, and a pack is stored as zstd *chunks*.

use std::io::{Read, Write};
use std::ops::Range;

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};
use serde_json::value::RawValue;

use crate::digest::Sha256Digest;
use crate::error::{Result, ensure, error};
use crate::store::record::Record;
use crate::store::{ObjectId, verity};

pub(super) const VERSION: u32 = 1;
pub(super) const CATALOGUE: &str = "catalogue";
/// The folder with every catalogue that was published, by digest.
pub(super) const CATALOGUES: &str = "catalogues";
/// The folder with an empty file for each catalogue that a push has replaced, written at that time.
pub(super) const REPLACED: &str = "replaced";
/// The folder with a file for each push and each gc that is under way in a bucket.
pub(super) const LEASES: &str = "leases";
pub(super) const MAPS: &str = "maps";
pub(super) const PACKS: &str = "packs";
/// The folder with a map of all that each pack holds, under the pack's name. Only `push` reads these.
pub(super) const INDEXES: &str = "indexes";

pub(super) const CHUNK_BYTES: u64 = 512 << 10;
/// The most that a pack holds, and the size of every piece but a blob's last.
pub(super) const PACK_BYTES: u64 = 8 << 20;
/// Objects above this go to packs of their own kind, so that small files stay close together.
pub(super) const LARGE_OBJECT: u64 = 1 << 20;
/// The limit on a stored chunk, which is more than zstd can make of one.
const STORED_CHUNK_BYTES: u64 = 2 * CHUNK_BYTES;
const NAME_ESCAPES: &AsciiSet = &CONTROLS.add(b'%');

pub(super) fn key(folder: &str, digest: &Sha256Digest) -> String {
    format!("{folder}/{}", digest.hex())
}

#[derive(Serialize, Deserialize)]
pub(super) struct Catalogue {
    pub(super) version: u32,
    /// In a signed catalogue, this number is higher than in any before it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) serial: Option<u64>,
    /// The items, sorted by name.
    pub(super) items: Vec<CatalogueItem>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct CatalogueItem {
    /// The ref's name, percent-encoded.
    pub(super) name: String,
    pub(crate) stream: ObjectId,
    pub(crate) map: Sha256Digest,
    /// What a listing needs. The store does not look inside.
    pub(crate) summary: Box<RawValue>,
}

impl CatalogueItem {
    pub(super) fn new(ref_name: &[u8], stream: ObjectId, map: Sha256Digest, summary: Box<RawValue>) -> Self {
        Self { name: percent_encode(ref_name, NAME_ESCAPES).to_string(), stream, map, summary }
    }

    pub(crate) fn ref_name(&self) -> Vec<u8> {
        percent_encoding::percent_decode_str(&self.name).collect()
    }

    /// Returns all that the catalogue says of the name, in a form that can be compared.
    pub(super) fn value(&self) -> (ObjectId, Sha256Digest, String) {
        (self.stream, self.map, self.summary.get().to_owned())
    }
}

/// Where the objects of one item are.
#[derive(Serialize, Deserialize)]
pub(super) struct Map {
    pub(super) version: u32,
    pub(super) packs: Vec<Pack>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) starts: Vec<Start>,
}

/// The recorded start of one of an item's streams, and the packs that hold copies of what it reads.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Start {
    pub(super) stream: ObjectId,
    pub(super) record: Record,
    pub(super) packs: Vec<Pack>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Pack {
    /// The digest of the pack as it is stored.
    pub(super) name: Sha256Digest,
    /// The uncompressed size, in bytes.
    pub(super) size: u64,
    /// The pack holds streams and image documents, without which no data can be found.
    pub(super) structure: bool,
    pub(super) chunks: Vec<Chunk>,
    pub(super) pieces: Vec<Piece>,
    /// What the pack of a start holds in place of pieces, end to end.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) excerpts: Vec<Excerpt>,
}

/// A range of an object's blob.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Excerpt {
    pub(super) id: ObjectId,
    pub(super) offset: u64,
    pub(super) length: u64,
}

/// A chunk's stored size, and the digest of its uncompressed bytes.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Chunk(pub(super) u64, pub(super) Sha256Digest);

/// A piece is stored as an array of its fields, which the derived `Deserialize` reads as well.
#[derive(Clone, Copy, Deserialize)]
pub(super) struct Piece {
    pub(super) id: ObjectId,
    pub(super) object_size: u64,
    /// Which of the blob's pieces it is.
    pub(super) number: u64,
    /// The offset in the uncompressed pack.
    pub(super) offset: u64,
}

impl Serialize for Piece {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.id, self.object_size, self.number, self.offset).serialize(serializer)
    }
}

pub(super) fn hash_file_bytes(id: &ObjectId, object_size: u64) -> u64 {
    let (leaves, branches) = verity::hash_file_layout(id.algorithm(), object_size);
    leaves + branches
}

/// An empty object has one piece too, which records its size.
pub(super) fn piece_count(id: &ObjectId, object_size: u64) -> u64 {
    (hash_file_bytes(id, object_size) + object_size).div_ceil(PACK_BYTES).max(1)
}

impl Piece {
    pub(super) fn excerpt(&self) -> Excerpt {
        Excerpt { id: self.id, offset: self.number * PACK_BYTES, length: self.len() }
    }

    pub(super) fn len(&self) -> u64 {
        (hash_file_bytes(&self.id, self.object_size) + self.object_size - self.number * PACK_BYTES).min(PACK_BYTES)
    }
}

impl Pack {
    pub(super) fn chunk_len(&self, chunk: usize) -> u64 {
        (self.size - chunk as u64 * CHUNK_BYTES).min(CHUNK_BYTES)
    }

    /// Returns where a chunk starts in the stored pack.
    fn stored_offset(&self, chunk: usize) -> u64 {
        self.chunks[..chunk].iter().map(|Chunk(stored, _)| stored).sum()
    }

    /// Returns where neighbouring chunks are in the stored pack.
    pub(super) fn stored_range(&self, chunks: &Range<usize>) -> Range<u64> {
        self.stored_offset(chunks.start)..self.stored_offset(chunks.end)
    }

    /// Returns the bytes of a chunk from its stored `frame`, if they have its length. Their digest is not checked.
    pub(super) fn decode_chunk(&self, chunk: usize, frame: &[u8]) -> Option<Vec<u8>> {
        let length = self.chunk_len(chunk) as usize;
        zstd::bulk::decompress(frame, length).ok().filter(|bytes| bytes.len() == length)
    }

    pub(super) fn stored_size(&self) -> u64 {
        self.stored_offset(self.chunks.len())
    }

    fn is_consistent(&self) -> bool {
        let holds = |piece: &Piece| {
            piece.object_size <= crate::limits::FILE_BYTES
                && piece.number < piece_count(&piece.id, piece.object_size)
                && piece.offset.checked_add(piece.len()).is_some_and(|end| end <= self.size)
        };
        let copied = self.excerpts.iter().try_fold(0u64, |total, excerpt| total.checked_add(excerpt.length));
        self.size <= PACK_BYTES
            && copied.is_some_and(|copied| copied <= self.size)
            && self.chunks.len() as u64 == self.size.div_ceil(CHUNK_BYTES)
            && self.chunks.iter().all(|Chunk(stored, _)| (1..=STORED_CHUNK_BYTES).contains(stored))
            && self.pieces.iter().all(holds)
    }
}

impl Map {
    /// Returns the packs of the objects, and then those of the recorded starts.
    pub(super) fn into_packs(self) -> Vec<Pack> {
        self.packs.into_iter().chain(self.starts.into_iter().flat_map(|start| start.packs)).collect()
    }

    pub(super) fn parse(stored: &[u8]) -> Result<Self> {
        let mut map: Self = decode(stored, crate::limits::MAP_BYTES)?;
        ensure!(map.packs.iter().all(Pack::is_consistent), Damaged, "its sizes and offsets do not agree");
        map.starts.retain(|start| {
            let is_usable = start.record.check().is_ok() && start.packs.iter().all(Pack::is_consistent);
            if !is_usable {
                crate::report::warn_once(format_args!("the recorded start of stream {} is unusable", start.stream));
            }
            is_usable
        });
        Ok(map)
    }
}

impl Catalogue {
    pub(super) fn of(items: Vec<CatalogueItem>) -> Self {
        Self { version: VERSION, serial: None, items }
    }

    pub(super) fn parse(stored: &[u8]) -> Result<Self> {
        decode(stored, crate::limits::CATALOGUE_BYTES)
    }
}

/// Returns the document as JSON in a zstd frame with a checksum.
pub(super) fn encode(document: &impl Serialize) -> Result<Vec<u8>> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 3)?;
    encoder.include_checksum(true)?;
    encoder.write_all(&serde_json::to_vec(document)?)?;
    Ok(encoder.finish()?)
}

fn decode<T: DeserializeOwned>(stored: &[u8], limit: u64) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    // Digests do not compress, so no sound document comes near this ratio.
    let limit = limit.min((16 << 20) + 100 * stored.len() as u64);
    let mut json = Vec::new();
    zstd::Decoder::with_buffer(stored)?
        .take(limit + 1)
        .read_to_end(&mut json)
        .map_err(|cause| error!(Damaged, "it is damaged: {cause}"))?;
    ensure!(json.len() as u64 <= limit, TooLarge, "it inflates past the limit of {limit} bytes");
    let Versioned { version } = serde_json::from_slice(&json)?;
    ensure!(
        version == VERSION,
        Unsupported,
        "it is of version {version}, and this mpkgfs reads {VERSION}; upgrade mpkgfs"
    );
    Ok(serde_json::from_slice(&json)?)
}
