//! `etc/`: the zip at the end of an mpkg, as a list of files that cannot leave
//! that directory, and the way to write one.

mod member;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::io::{self, BufReader, Cursor, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use zip::read::{ArchiveOffset, Config, ZipFile};
use zip::result::ZipError;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, DateTime, System, ZipArchive, ZipWriter};

pub(super) use member::check;

use super::guard::malformed;
use super::manifest::Extras;
use super::names::check_path;
use crate::content::{Content, Reader};
use crate::error::{Context, Error, Result, bail, ensure, error};
use crate::limits::IMPLIED_DIRECTORIES;
use crate::limits::package::{ZIP_ALLOWANCE_BYTES, ZIP_INDEX_BYTES, ZIP_MEMBERS, ZIP_RATIO};
use crate::text::escape::escaped;

pub(super) const PREFIX: &str = "etc/";

pub(super) struct Member {
    /// The path within the package, which begins with [`PREFIX`].
    pub(super) path: String,
    pub(super) content: Content,
    /// The range of its data in the package's file.
    pub(super) stored_at: Range<u64>,
}

impl From<ZipError> for Error {
    fn from(error: ZipError) -> Self {
        match error {
            ZipError::Io(cause) => cause.into(),
            other => malformed(other),
        }
    }
}

pub(super) fn is_docs(path: &str) -> bool {
    path.starts_with("etc/docs/")
}

pub(super) fn is_debug(path: &str) -> bool {
    path.starts_with("etc/debug/") || path == "etc/component.sourcemap"
}

/// Fails unless the files hold what `extras` promises.
pub(super) fn check_extras<'a>(extras: Extras, mut paths: impl Iterator<Item = &'a str> + Clone) -> Result<()> {
    let has_docs = paths.clone().any(|path| path == "etc/docs/index.html");
    ensure!(has_docs || !extras.docs, Damaged, "the package declares docs, but has no etc/docs/index.html");
    ensure!(
        !extras.debug || paths.any(is_debug),
        Damaged,
        "the package declares debug info, but has neither etc/debug/ nor etc/component.sourcemap"
    );
    Ok(())
}

/// The files in the zip that runs from `start` to the end of `file`. Reads no member's data.
pub(super) fn read(file: &Content, start: u64) -> Result<Vec<Member>> {
    let zip = file.slice(start..file.size())?;
    if zip.size() == 0 {
        return Ok(Vec::new());
    }
    check_declared_count(&zip)?;
    let reader = Metered { reader: BufReader::with_capacity(4096, zip.reader()), remaining: ZIP_INDEX_BYTES };
    let mut archive = ZipArchive::with_config(Config { archive_offset: ArchiveOffset::Known(0) }, reader)?;
    ensure!(!archive.has_duplicate_names(), Damaged, "two members have the same name");

    let limit = ZIP_ALLOWANCE_BYTES + ZIP_RATIO * zip.size();
    let (mut members, mut total) = (Vec::new(), 0u64);
    for index in 0..archive.len() {
        let entry = archive.by_index_raw(index)?;
        // Many writers use UTF-8 without setting the flag that says so.
        let name = match str::from_utf8(entry.name_raw()) {
            Ok(name) => name.to_owned(),
            Err(_) => entry.name()?.into_owned(),
        };
        if name.ends_with('/') {
            continue;
        }
        total = total.saturating_add(entry.size());
        ensure!(total <= limit, TooLarge, "its members add up to more than the limit of {limit} bytes");
        members.push(describe(&entry, &name, file, start).with_context(|| format!("`{}`", escaped(&name)))?);
    }
    members.sort_by_key(|member| (member.stored_at.start, member.stored_at.end));
    if let Some(pair) = members.windows(2).find(|pair| pair[0].stored_at.end > pair[1].stored_at.start) {
        bail!(Damaged, "{} and {} share their bytes", escaped(&pair[0].path), escaped(&pair[1].path));
    }
    check_tree(&members)?;
    Ok(members)
}

fn describe(entry: &ZipFile<Metered>, name: &str, file: &Content, zip_start: u64) -> Result<Member> {
    let path = format!("{PREFIX}{}", name.trim_start_matches("./"));
    check_path(&path)?;
    ensure!(!entry.is_symlink(), Unsupported, "it is a symbolic link");
    ensure!(!entry.encrypted(), Unsupported, "it is encrypted");
    let start = entry.data_start().ok_or_else(|| error!(Damaged, "it has no data"))?.saturating_add(zip_start);
    let stored_at = start..start.saturating_add(entry.compressed_size());
    let data = file.slice(stored_at.clone())?;
    let declared = member::DeclaredMember { path: path.clone(), size: entry.size(), crc: entry.crc32() };
    let content = match entry.compression() {
        CompressionMethod::Stored => member::stored(data, declared)?,
        CompressionMethod::Deflated => member::deflated(data, declared)?,
        _ => bail!(Unsupported, "it is neither stored nor deflated"),
    };
    Ok(Member { path, content, stored_at })
}

/// The `zip` crate allocates for the count in a ZIP64 record before it reads an entry.
fn check_declared_count(zip: &Content) -> Result<()> {
    const TAIL_BYTES: u64 = (1 << 16) + 64;
    let field = |bytes: &[u8], at: usize| Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
    let tail = zip.slice(zip.size().saturating_sub(TAIL_BYTES)..zip.size())?.head(TAIL_BYTES)?;
    for locator in memchr::memmem::find_iter(&tail, b"PK\x06\x07") {
        let Some(offset) = field(&tail, locator + 8).filter(|&offset| offset < zip.size()) else { continue };
        let record = zip.slice(offset..zip.size())?.head(40)?;
        let count = field(&record, 24).max(field(&record, 32)).filter(|_| record.starts_with(b"PK\x06\x06"));
        let count = count.unwrap_or(0);
        ensure!(count <= ZIP_MEMBERS, TooLarge, "{count} members is over the limit of {ZIP_MEMBERS}");
    }
    Ok(())
}

/// Fails unless the paths make a tree of a bounded size.
fn check_tree(members: &[Member]) -> Result<()> {
    let (mut files, mut directories) = (BTreeSet::new(), BTreeSet::new());
    for Member { path, .. } in members {
        ensure!(files.insert(path.as_str()), Damaged, "two members have the name {}", escaped(path));
        for (end, _) in path.rmatch_indices('/') {
            if !directories.insert(&path[..end]) {
                break;
            }
        }
        let limit = IMPLIED_DIRECTORIES;
        ensure!(directories.len() <= limit, TooLarge, "its directories are over the limit of {limit}");
    }
    match files.intersection(&directories).next() {
        Some(path) => bail!(Damaged, "{} is both a file and a directory", escaped(path)),
        None => Ok(()),
    }
}

/// A reader that fails once the zip's directory is too large to hold.
struct Metered {
    reader: BufReader<Reader>,
    remaining: u64,
}

impl Read for Metered {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let length = self.reader.read(buf)?;
        self.remaining = (self.remaining.checked_sub(length as u64))
            .ok_or_else(|| error!(TooLarge, "its directory is over the limit of {ZIP_INDEX_BYTES} bytes"))?;
        Ok(length)
    }
}

impl Seek for Metered {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.reader.seek(to)
    }

    fn stream_position(&mut self) -> io::Result<u64> {
        self.reader.stream_position()
    }
}

/// Zips files, given by their paths in the package, with no trace of time, owner or mode. No files give no bytes.
pub(super) fn write<'a>(files: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Result<Vec<u8>> {
    let mut files = files.into_iter().peekable();
    if files.peek().is_none() {
        return Ok(Vec::new());
    }
    let options =
        SimpleFileOptions::default().last_modified_time(DateTime::DEFAULT).system(System::Unix).unix_permissions(0o644);
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    for (path, data) in files {
        // A vendored package is read at random offsets.
        let is_stored = data.is_empty() || path.starts_with("etc/vendor/");
        let method = if is_stored { CompressionMethod::Stored } else { CompressionMethod::Deflated };
        zip.start_file(path.strip_prefix(PREFIX).unwrap_or(path), options.compression_method(method))?;
        zip.write_all(data)?;
    }
    Ok(zip.finish()?.into_inner())
}
