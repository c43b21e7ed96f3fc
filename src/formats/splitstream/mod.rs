//! Splitstreams: a file as inline bytes and references to objects, in three dialects.
//!
//! This file reads headers and reference tables. docs/formats.md has the layouts.

mod frames;
mod relink;
mod walker;
mod writer;

use std::collections::HashMap;
use std::ops::Range;

pub(crate) use writer::StreamWriter;

use super::{Kind, tar};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result, bail, ensure, error};
use crate::limits::{self, STREAM_LINKS, STREAM_REFS};
use crate::store::verity::{BLOCK, SMALL_OBJECT};
use crate::store::{IdTable, ObjectId, Objects};
use frames::Inflater;
use walker::Walker;

const MAGIC: &[u8; 11] = b"SplitStream";
const DRAFT_MAGIC: &[u8; 7] = b"SpltStr";
const ZSTD_MAGIC: &[u8; 4] = b"\x28\xb5\x2f\xfd";
const HEADER_BYTES: u64 = 32;
const INFO_BYTES: u64 = 80;

/// The offsets of the fields in the first 32 bytes.
struct HeaderLayout {
    magic: usize,
    version: usize,
    algorithm: usize,
    block_size: usize,
    info: usize,
}

const CURRENT: HeaderLayout = HeaderLayout { magic: 0, version: 11, algorithm: 14, block_size: 15, info: 16 };
const BOOTC: HeaderLayout = HeaderLayout { magic: 18, version: 29, algorithm: 30, block_size: 31, info: 0 };

/// Eight bytes that say what a stream holds. The draft dialect has none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ContentType([u8; 8]);

impl ContentType {
    pub(crate) const LAYER: Self = Self(*b"ocilayer");
    pub(crate) const CONFIG: Self = Self(*b"ociconfg");
    pub(crate) const MANIFEST: Self = Self(*b"ocimanif");
    pub(crate) const FILE: Self = Self(*b"mpkgfile");
    /// A plain file that could be read as a package, and was asked not to be.
    pub(crate) const RAW: Self = Self(*b"mpkgrawf");
    pub(crate) const PROGRAM: Self = Self(*b"mpkgexec");
    pub(crate) const WASM: Self = Self(*b"mpkgwasm");
    pub(crate) const PACKAGE: Self = Self(*b"mpkgmidn");

    pub(crate) const ALL: [Self; 8] =
        [Self::LAYER, Self::CONFIG, Self::MANIFEST, Self::FILE, Self::RAW, Self::PROGRAM, Self::WASM, Self::PACKAGE];

    /// Returns the prefix of the stream's name in `streams/`. Its content's digest follows.
    pub(crate) fn name_prefix(self) -> &'static str {
        match self {
            Self::LAYER => "oci-layer-",
            Self::CONFIG => "oci-config-",
            Self::MANIFEST => "oci-manifest-",
            Self::RAW => "raw-",
            Self::PROGRAM => "program-",
            Self::WASM => "wasm-",
            Self::PACKAGE => "miden-",
            _ => "file-",
        }
    }
}

/// A reference by name: one of the current dialect's named refs, or a mapping of the draft's.
#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) name: String,
    pub(crate) target: ObjectId,
}

impl Link {
    /// The digest that the name ends with, as in `config:sha256:HEX`.
    pub(crate) fn digest(&self) -> Option<Sha256Digest> {
        self.name[self.name.rfind("sha256:")?..].parse().ok()
    }
}

/// The references by which a stream keeps objects and other streams from gc.
pub(crate) struct Tables {
    pub(crate) objects: IdTable,
    pub(crate) streams: IdTable,
    pub(crate) links: Vec<Link>,
}

impl Tables {
    /// The links whose names end with a digest.
    pub(crate) fn links_by_digest(&self) -> HashMap<Sha256Digest, ObjectId> {
        self.links.iter().filter_map(|link| Some((link.digest()?, link.target))).collect()
    }
}

enum Dialect {
    Current { content_type: ContentType, streams: Range<u64>, objects: Range<u64>, body: Range<u64>, names: Range<u64> },
    Draft { compressed: bool, refs: u64, mappings: u64 },
}

/// A stream whose header has been read.
pub(crate) struct Stream {
    objects: Objects,
    file: Content,
    dialect: Dialect,
    size: u64,
}

fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(*bytes[at..].first_chunk().expect("headers have a fixed size"))
}

fn range_at(bytes: &[u8], at: usize) -> Range<u64> {
    u64_at(bytes, at)..u64_at(bytes, at + 8)
}

impl Stream {
    pub(crate) fn open(objects: &Objects, id: &ObjectId) -> Result<Self> {
        let mut file = Content::object(objects, id)?;
        // A small object is checked whole at every read, so it is read once.
        if file.size() <= SMALL_OBJECT {
            file = file.read_all(SMALL_OBJECT)?.into();
        }
        Self::parse(objects, file).with_context(|| format!("stream {}", id.path()))
    }

    pub(crate) fn parse(objects: &Objects, file: Content) -> Result<Self> {
        let head = file.head(HEADER_BYTES)?;
        let holds_magic =
            |layout: &&HeaderLayout| head.len() == HEADER_BYTES as usize && head[layout.magic..].starts_with(MAGIC);
        let (algorithm, dialect, size) = if let Some(layout) = [&CURRENT, &BOOTC].into_iter().find(holds_magic) {
            let (version, block_size) = (head[layout.version], head[layout.block_size]);
            ensure!(version == 0, Unsupported, "it is a splitstream of version {version}, and this mpkgfs reads 0");
            ensure!(u32::from(block_size) == BLOCK.ilog2(), Unsupported, "its blocks are not of {BLOCK} bytes");
            let info = file.slice(range_at(&head, layout.info))?.read_vec(0, INFO_BYTES)?;
            let [streams, objects, body, names] = [0, 16, 32, 48].map(|at| range_at(&info, at));
            let content_type = ContentType(u64_at(&info, 64).to_le_bytes());
            let dialect = Dialect::Current { content_type, streams, objects, body, names };
            (head[layout.algorithm], dialect, u64_at(&info, 72))
        } else {
            let compressed = head.starts_with(ZSTD_MAGIC);
            ensure!(compressed || head.starts_with(DRAFT_MAGIC), Damaged, "it is not a splitstream");
            let head = Inflater::new(file.clone(), compressed, false)?.read_vec(HEADER_BYTES)?;
            ensure!(head.starts_with(DRAFT_MAGIC), Damaged, "it is not a splitstream");
            let [size, refs, mappings] = [8, 16, 24].map(|at| u64_at(&head, at));
            (head[7], Dialect::Draft { compressed, refs, mappings }, size)
        };
        ensure!(algorithm == objects.algorithm().number(), Damaged, "its hash algorithm is not the repository's");
        ensure!(size <= limits::FILE_BYTES, TooLarge, "it declares {size} bytes, more than a file can have");
        Ok(Self { objects: objects.clone(), file, dialect, size })
    }

    /// The size of the content.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn content_type(&self) -> Option<ContentType> {
        match self.dialect {
            Dialect::Current { content_type, .. } => Some(content_type),
            Dialect::Draft { .. } => None,
        }
    }

    /// Returns the kind, by the content type if we know it, and else by the first bytes of the content.
    pub(crate) fn kind(&self) -> Result<Kind> {
        Ok(match self.content_type() {
            Some(ContentType::LAYER) => Kind::Tar,
            Some(ContentType::WASM) => Kind::Wasm,
            Some(ContentType::PACKAGE) => Kind::Package,
            Some(other) if ContentType::ALL.contains(&other) => Kind::File,
            // The first block decides for all but an empty tar, and needs no object of a split tar.
            _ => match Kind::of(&self.head(tar::BLOCK as u64)?) {
                Kind::File if self.size <= super::HEAD_BYTES => Kind::of(&self.head(self.size)?),
                kind => kind,
            },
        })
    }

    pub(crate) fn is_program(&self) -> Result<bool> {
        self.content_type().map_or_else(
            || self.head(4).map(|head| super::is_program(&head)),
            |known| Ok(known == ContentType::PROGRAM),
        )
    }

    /// Returns up to `length` bytes from the start of the content.
    pub(crate) fn head(&self, length: u64) -> Result<Vec<u8>> {
        let mut head = vec![0; length.min(self.size) as usize];
        let read = tar::Input::read(&mut Walker::new(self, Sizes::FromObjects, false)?, &mut head)?;
        head.truncate(read);
        Ok(head)
    }

    /// The first entry of a tar.
    pub(crate) fn first_entry(&self) -> Result<Option<tar::TarEntry>> {
        tar::Scanner::new(&mut Walker::new(self, Sizes::FromHeaders, false)?).next_entry()
    }

    pub(crate) fn tables(&self) -> Result<Tables> {
        let Dialect::Current { streams, names, .. } = &self.dialect else {
            return self.open_draft(false).map(|(tables, _)| tables);
        };
        let streams = self.id_table(streams)?;
        let links = self.named_refs(names, &streams).context("its named refs")?;
        Ok(Tables { objects: self.open_body(false)?.0, streams, links })
    }

    fn id_table(&self, range: &Range<u64>) -> Result<IdTable> {
        let algorithm = self.objects.algorithm();
        let packed = self.file.slice(range.clone())?.read_all(STREAM_REFS * algorithm.digest_bytes() as u64)?;
        IdTable::from_packed(algorithm, packed).ok_or_else(|| error!(Damaged, "a table of refs ends inside an id"))
    }

    fn named_ref_records(&self, range: &Range<u64>) -> Result<Vec<u8>> {
        Inflater::new(self.file.slice(range.clone())?, true, false)?.read_rest(limits::STREAM_TABLE_BYTES)
    }

    fn named_refs(&self, range: &Range<u64>, streams: &IdTable) -> Result<Vec<Link>> {
        let text = self.named_ref_records(range)?;
        let parse = |record: &[u8]| {
            let (index, name) = str::from_utf8(record.strip_suffix(b"\0")?).ok()?.split_once(':')?;
            Some(Link { name: name.to_owned(), target: streams.get(index.parse().ok()?)? })
        };
        let records = text.split_inclusive(|&byte| byte == 0);
        ensure!(records.clone().count() as u64 <= STREAM_LINKS, TooLarge, "there are over {STREAM_LINKS}");
        records
            .map(|record| parse(record).ok_or_else(|| error!(Damaged, "a record is malformed or out of range")))
            .collect()
    }

    /// The objects that chunks refer to, and the chunks.
    fn open_body(&self, seekable: bool) -> Result<(IdTable, Inflater)> {
        match &self.dialect {
            Dialect::Current { objects, body, .. } => {
                Ok((self.id_table(objects)?, Inflater::new(self.file.slice(body.clone())?, true, seekable)?))
            }
            Dialect::Draft { .. } => self.open_draft(seekable).map(|(tables, body)| (tables.objects, body)),
        }
    }

    fn open_draft(&self, seekable: bool) -> Result<(Tables, Inflater)> {
        let Dialect::Draft { compressed, refs, mappings } = self.dialect else {
            unreachable!("callers check the dialect")
        };
        for (count, what, limit) in [(refs, "refs", STREAM_REFS), (mappings, "mappings", STREAM_LINKS)] {
            ensure!(count <= limit, TooLarge, "it declares {count} {what}, over the limit of {limit}");
        }
        let algorithm = self.objects.algorithm();
        let width = algorithm.digest_bytes();
        let mut body = Inflater::new(self.file.clone(), compressed, seekable)?;
        body.read_vec(HEADER_BYTES)?;
        // The refs are checked as they come, so that a run of zeros is refused before it is held.
        let mut packed = Vec::new();
        for _ in 0..refs {
            let id = body.read_vec(width as u64)?;
            ensure!(packed[packed.len().saturating_sub(width)..] < id[..], Damaged, "its refs are not sorted");
            packed.extend_from_slice(&id);
        }
        let objects = IdTable::from_packed(algorithm, packed).expect("whole ids were read");
        let (mut links, mut previous) = (Vec::new(), None);
        for _ in 0..mappings {
            let mapping = body.read_vec(40)?;
            let digest = Sha256Digest(*mapping.first_chunk().expect("40 bytes were read"));
            ensure!(previous.replace(digest) <= Some(digest), Damaged, "its mappings are not sorted");
            let Some(target) = usize::try_from(u64_at(&mapping, 32)).ok().and_then(|index| objects.get(index)) else {
                bail!(Damaged, "a mapping's index is out of range");
            };
            links.push(Link { name: digest.to_string(), target });
        }
        let streams = IdTable::from_packed(algorithm, Vec::new()).expect("it is empty");
        Ok((Tables { objects, streams, links }, body))
    }

    /// The content, at the sizes that the objects have.
    pub(crate) fn content(&self) -> Result<Content> {
        Walker::new(self, Sizes::FromObjects, true)?.finish()
    }

    /// The content of a tar, with each entry passed to `visit` on the way.
    pub(crate) fn scan_tar(&self, sizes: Sizes, visit: impl FnMut(tar::TarEntry) -> Result<()>) -> Result<Content> {
        let mut walker = Walker::new(self, sizes, true)?;
        tar::for_each_entry(&mut walker, visit)?;
        walker.finish()
    }

    /// Passes each entry of a tar to `visit`, and fails if an image may not have the tar as a layer.
    pub(crate) fn scan_layer(&self, sizes: Sizes, visit: impl FnMut(tar::TarEntry) -> Result<()>) -> Result<()> {
        let mut walker = Walker::new(self, sizes, true)?;
        tar::for_each_layer_entry(&mut walker, visit)?;
        walker.finish().map(drop)
    }

    /// The content of a tar, whether or not it is well formed.
    pub(crate) fn tar_content(&self) -> Result<Content> {
        match self.scan_tar(Sizes::FromHeaders, |_| Ok(())) {
            Err(error) if error.kind() != ErrorKind::Io => self.content(),
            outcome => outcome,
        }
    }
}

/// The source from which a pass learns the sizes of objects, which no dialect records.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sizes {
    /// The sizes come from the tar's headers. This touches no object, so it is quick, and a missing
    /// object spoils one member only.
    FromHeaders,
    FromObjects,
}

impl Sizes {
    /// Runs `pass` the quick way. If a tar was not split by member, the sizes do not add up,
    /// and it runs again.
    pub(crate) fn try_both<T>(mut pass: impl FnMut(Self) -> Result<T>) -> Result<T> {
        match pass(Self::FromHeaders) {
            Err(error) if error.kind() == ErrorKind::Damaged => pass(Self::FromObjects),
            outcome => outcome,
        }
    }
}
