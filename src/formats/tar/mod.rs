//! Reads tar headers as GNU tar does when it extracts.
//!
//! The `tar` crate is not used here: it knows one of the four sparse encodings, and cannot
//! pass over a member whose bytes are in another object.

mod accounts;
mod acl;
mod header;
mod pax;
mod sparse;
pub(crate) mod writer;

use std::path::{Component, Path, PathBuf};

use accounts::{AccountKind, Accounts};
use header::Header;
use pax::PaxRecords;
pub(crate) use sparse::SparseMap;

use crate::content::Cursor;
use crate::error::{Context, Result, bail, ensure};
use crate::limits;
use crate::text::escape::escaped;

pub(crate) const BLOCK: usize = 512;

/// The bytes of an archive, front to back.
pub(crate) trait Input {
    /// Reads headers or padding. Fills `buf` unless the archive ends.
    fn read(&mut self, buf: &mut [u8]) -> Result<usize>;

    /// Skips a member's data. Returns `length` unless the archive ends.
    fn pass_data(&mut self, length: u64) -> Result<u64>;
}

impl Input for Cursor {
    fn read(&mut self, buf: &mut [u8]) -> Result<usize> {
        let bytes = self.take(buf.len())?;
        buf[..bytes.len()].copy_from_slice(bytes);
        Ok(bytes.len())
    }

    fn pass_data(&mut self, length: u64) -> Result<u64> {
        let length = length.min(self.remaining());
        self.seek(self.position() + length);
        Ok(length)
    }
}

pub(crate) enum EntryKind {
    /// `size` bytes at `offset` of the archive. With a map, they are the file without its holes.
    File {
        offset: u64,
        size: u64,
        sparse: Option<SparseMap>,
    },
    HardLink(Vec<u8>),
    Symlink(Vec<u8>),
    CharDevice(u64, u64),
    BlockDevice(u64, u64),
    Directory,
    Fifo,
}

/// This maps the names of extended attributes to their values.
pub(crate) type Xattrs = std::collections::BTreeMap<Vec<u8>, Vec<u8>>;

pub(crate) struct TarEntry {
    pub(crate) path: Vec<u8>,
    pub(crate) kind: EntryKind,
    pub(crate) permissions: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    /// The modification time, in seconds since 1970 and nanoseconds after that second.
    pub(crate) mtime: (i64, u32),
    pub(crate) xattrs: Xattrs,
    /// Whether a name in it was looked up, so that another machine may give it other owners, ACLs or permissions.
    pub(crate) depends_on_host: bool,
}

/// `head` is the first blocks of a file, or all of a short one.
pub(crate) fn recognises(head: &[u8]) -> bool {
    let is_empty_archive = matches!(head.len(), 1024 | 10240) && is_zero(head);
    is_empty_archive
        || head.first_chunk().is_some_and(|block| Header(block).checksum_matches() || Header(block).has_magic())
}

/// The archive ends inside the headers of an entry. GNU tar stops there without an error.
#[derive(Debug, thiserror::Error)]
#[error("the archive is truncated in the headers of the entry at byte {entry_start}")]
pub(crate) struct Truncation {
    entry_start: u64,
}

impl Truncation {
    pub(crate) fn warn(&self, archive: impl std::fmt::Display) {
        crate::report::warn_once(format_args!("{archive}: {self}; that entry and any after it are missing"));
    }
}

/// Passes each entry to `visit`, and leaves `input` after the first block of zeros.
pub(crate) fn for_each_entry(
    input: &mut impl Input,
    mut visit: impl FnMut(TarEntry) -> Result<()>,
) -> Result<Option<Truncation>> {
    let mut scanner = Scanner::new(input);
    while let Some(entry) = scanner.next_entry()? {
        visit(entry)?;
    }
    Ok(scanner.truncation)
}

/// Like [`for_each_entry`], for an image's layer. Container engines are stricter than GNU tar, and refuse a [`Truncation`].
pub(crate) fn for_each_layer_entry(input: &mut impl Input, visit: impl FnMut(TarEntry) -> Result<()>) -> Result<()> {
    match for_each_entry(input, visit)? {
        Some(truncation) => bail!(Damaged, "{truncation}"),
        None => Ok(()),
    }
}

/// Returns the path without `.`, `..` or a leading `/`. The root is its own parent.
pub(crate) fn path_within_root(path: &Path) -> PathBuf {
    let mut within = PathBuf::new();
    for component in path.components() {
        match component {
            Component::Normal(name) => within.push(name),
            Component::ParentDir => _ = within.pop(),
            _ => {}
        }
    }
    within
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

/// Parses a number in a PAX record or a sparse map. C ends it at a NUL, and takes `-0` for 0.
fn decimal<T: TryFrom<i128>>(text: &[u8]) -> Option<T> {
    let number: i128 = str::from_utf8(until_nul(text)).ok()?.parse().ok()?;
    T::try_from(number).ok()
}

/// The extension headers that came before an entry's own header.
#[derive(Default)]
struct Extensions {
    long_name: Option<Vec<u8>>,
    long_link: Option<Vec<u8>>,
    pax: Vec<u8>,
    count: usize,
    bytes: u64,
}

pub(crate) struct Scanner<'i, I> {
    input: &'i mut I,
    position: u64,
    /// The global PAX records, which hold for all later entries.
    global: Vec<u8>,
    entries: usize,
    /// A header that has been read, and how much of it there was.
    ahead: Option<([u8; BLOCK], usize)>,
    truncation: Option<Truncation>,
    accounts: Accounts,
}

impl<'i, I: Input> Scanner<'i, I> {
    pub(crate) fn new(input: &'i mut I) -> Self {
        Self {
            input,
            position: 0,
            global: Vec::new(),
            entries: 0,
            ahead: None,
            truncation: None,
            accounts: Accounts::default(),
        }
    }

    /// Returns the next entry and skips its data. Returns `None` at the first block of zeros or the end.
    pub(crate) fn next_entry(&mut self) -> Result<Option<TarEntry>> {
        let start = self.position - self.ahead.as_ref().map_or(0, |(_, read)| *read as u64);
        self.scan_entry(start).with_context(|| format!("tar entry at byte {start}"))
    }

    fn scan_entry(&mut self, start: u64) -> Result<Option<TarEntry>> {
        let mut extensions = Extensions::default();
        loop {
            let (block, read) = self.next_block()?;
            if read < BLOCK {
                let is_extended =
                    extensions.long_name.is_some() || extensions.long_link.is_some() || !extensions.pax.is_empty();
                if is_extended || !is_zero(&block) {
                    ensure!(self.position > BLOCK as u64, Damaged, "the archive is truncated inside its first header");
                    self.truncation = Some(Truncation { entry_start: start });
                }
                return Ok(None);
            }
            if block == [0; BLOCK] {
                return Ok(None);
            }
            let header = Header(&block);
            ensure!(header.checksum_matches(), Damaged, "the header's checksum is wrong");
            let flag = header.type_flag();
            if !matches!(flag, b'L' | b'K' | b'x' | b'X' | b'g' | b'V' | b'M') {
                self.entries += 1;
                ensure!(self.entries < limits::TREE_NODES, TooLarge, "there are over {} entries", limits::TREE_NODES);
                return self.entry(&header, &extensions).map(Some);
            }

            let size = header.size()?;
            extensions.count += 1;
            let limit = limits::TAR_EXTENSIONS;
            ensure!(extensions.count <= limit, TooLarge, "it has over {limit} extension headers");
            if matches!(flag, b'V' | b'M') {
                // This is a volume label, or the rest of a file from another volume.
                self.pass_data(size)?;
                extensions = Extensions { count: extensions.count, ..Extensions::default() };
                continue;
            }
            extensions.bytes += size;
            let limit = limits::TAR_EXTENSION_BYTES;
            ensure!(extensions.bytes <= limit, TooLarge, "its extension headers take over {limit} bytes");
            let mut body = vec![0; (size as usize).next_multiple_of(BLOCK)];
            ensure!(
                self.read(&mut body)? == body.len(),
                Damaged,
                "the archive is truncated inside an extension header"
            );
            body.truncate(size as usize);
            match flag {
                b'L' => extensions.long_name = Some(until_nul(&body).to_vec()),
                b'K' => extensions.long_link = Some(until_nul(&body).to_vec()),
                b'g' => self.global = pax::inheritable(&body)?,
                _ => extensions.pax = body,
            }
        }
    }

    fn entry(&mut self, header: &Header, extensions: &Extensions) -> Result<TarEntry> {
        let mut records = PaxRecords::parse(&self.global, &extensions.pax)?;
        let path = records.path().or_else(|| extensions.long_name.clone()).unwrap_or_else(|| header.path());
        let link = records.link.clone().or_else(|| extensions.long_link.clone()).unwrap_or_else(|| header.link());
        let limit = limits::PATH_BYTES;
        ensure!(path.len().max(link.len()) <= limit, TooLarge, "its path or link is longer than {limit} bytes");
        let depth = path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b".")).count();
        ensure!(depth <= limits::PATH_DEPTH, TooLarge, "its path is over {} levels deep", limits::PATH_DEPTH);

        let describe = || {
            // Links, devices, directories and FIFOs have no data, whatever size they declare.
            let kind = match header.type_flag() {
                b'1' => EntryKind::HardLink(link),
                b'2' => EntryKind::Symlink(link),
                b'3' => header.device().map(|(major, minor)| EntryKind::CharDevice(major, minor))?,
                b'4' => header.device().map(|(major, minor)| EntryKind::BlockDevice(major, minor))?,
                b'5' => EntryKind::Directory,
                b'6' => EntryKind::Fifo,
                // Its data is the list of names that an incremental dump keeps.
                b'D' => self.file(header, &records).map(|_| EntryKind::Directory)?,
                0 | b'0' | b'7' if path.ends_with(b"/") => {
                    self.pass_directory_data(records.size.map_or_else(|| header.size(), Ok)?)?;
                    EntryKind::Directory
                }
                _ => self.file(header, &records)?,
            };
            let (mut permissions, mut xattrs) = (header.permissions()?, std::mem::take(&mut records.xattrs));
            acl::add_to(&mut xattrs, &mut permissions, &records, &mut self.accounts);
            // An id that Linux cannot hold becomes "nobody", never root.
            let id = |wide: i128| u32::try_from(wide).ok().filter(|&id| id != u32::MAX).unwrap_or(65534);
            let uid = id(records.uid.map_or_else(|| header.id(AccountKind::User, &mut self.accounts), Ok)?);
            let gid = id(records.gid.map_or_else(|| header.id(AccountKind::Group, &mut self.accounts), Ok)?);
            let mtime = records.mtime.map_or_else(|| header.mtime().map(|seconds| (seconds, 0)), Ok)?;
            let depends_on_host = std::mem::take(&mut self.accounts.was_consulted);
            Ok(TarEntry { path: Vec::new(), kind, permissions, uid, gid, mtime, xattrs, depends_on_host })
        };
        let entry: Result<TarEntry> = describe();
        let entry = entry.with_context(|| escaped(&path))?;
        Ok(TarEntry { path, ..entry })
    }

    fn file(&mut self, header: &Header, records: &PaxRecords) -> Result<EntryKind> {
        let mut size = records.size.map_or_else(|| header.size(), Ok)?;
        let sparse = if header.type_flag() == b'S' {
            Some(sparse::read_gnu(header, |block| self.read_map_block(block))?)
        } else if records.sparse.in_data {
            let map = sparse::read_from_data(&records.sparse, |block| {
                let Some(rest) = size.checked_sub(BLOCK as u64) else {
                    bail!(Damaged, "its sparse map is longer than its data")
                };
                size = rest;
                self.read_map_block(block)
            })?;
            Some(map)
        } else if let Some(real_size) = records.sparse.size_without_map().filter(|_| size > 0) {
            size = real_size;
            None
        } else {
            records.sparse.to_map()?
        };
        let sparse = sparse.map(|map| map.checked(size)).transpose()?;
        let offset = self.position;
        self.pass_data(size)?;
        Ok(EntryKind::File { offset, size, sparse })
    }

    /// For a file whose name ends in `/`, GNU tar makes a directory and expects the next header at
    /// once, whatever the size says. Where there is none it complains, and there the size was meant.
    fn pass_directory_data(&mut self, size: u64) -> Result<()> {
        if size == 0 {
            return Ok(());
        }
        let (block, read) = self.next_block()?;
        if read < BLOCK || is_zero(&block) || Header(&block).checksum_matches() {
            self.ahead = Some((block, read));
            return Ok(());
        }
        self.pass_data(size.saturating_sub(BLOCK as u64))
    }

    /// Returns the next block, padded with zeros, and how much of it the archive has.
    fn next_block(&mut self) -> Result<([u8; BLOCK], usize)> {
        if let Some(ahead) = self.ahead.take() {
            return Ok(ahead);
        }
        let mut block = [0; BLOCK];
        let read = self.read(&mut block)?;
        Ok((block, read))
    }

    fn read(&mut self, buf: &mut [u8]) -> Result<usize> {
        let read = self.input.read(buf)?;
        self.position += read as u64;
        Ok(read)
    }

    fn read_map_block(&mut self, block: &mut [u8; BLOCK]) -> Result<()> {
        ensure!(self.read(block)? == BLOCK, Damaged, "the archive is truncated inside a sparse map");
        Ok(())
    }

    /// Some writers leave out the padding of the last member, so that alone is no truncation.
    fn pass_data(&mut self, size: u64) -> Result<()> {
        if size > 0 {
            let passed = self.input.pass_data(size)?;
            ensure!(passed == size, Damaged, "the archive is truncated: {passed} of its {size} bytes are there");
            self.position += size;
            self.read(&mut [0; BLOCK][..writer::padding(size).len()])?;
        }
        Ok(())
    }
}
