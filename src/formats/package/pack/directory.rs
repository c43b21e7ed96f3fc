//! The directory that is being packed. Reads stay inside it and within the
//! limits, and text is decoded as editors save it.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use crate::error::{Context, Result, bail, ensure, error};
use crate::escape::escaped_path;
use crate::formats::package::names::check_path;
use crate::limits::package::{PACK_BYTES, TEXT_BYTES, ZIP_MEMBERS};

pub(super) struct Directory {
    /// As the user wrote it, for messages.
    given: PathBuf,
    real: PathBuf,
    unread_bytes: Cell<u64>,
}

impl Directory {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let real = path.canonicalize().at_path(path)?;
        ensure!(real.is_dir(), Refused, "{}: it is not a directory", escaped_path(path));
        Ok(Self { given: path.into(), real, unread_bytes: Cell::new(PACK_BYTES) })
    }

    /// `path` as a message names it.
    pub(super) fn show(&self, path: &str) -> String {
        escaped_path(&self.given.join(path)).to_string()
    }

    pub(super) fn has(&self, path: &str) -> bool {
        self.real.join(path).symlink_metadata().is_ok()
    }

    /// Also true of a link to one.
    pub(super) fn is_directory(&self, path: &str) -> bool {
        self.real.join(path).is_dir()
    }

    /// A directory from someone else must not be able to pack the user's private files.
    fn resolve(&self, path: &str) -> Result<PathBuf> {
        let real = self.real.join(path).canonicalize()?;
        ensure!(real.starts_with(&self.real), Refused, "it leads out of the package's directory; copy the file in");
        Ok(real)
    }

    pub(super) fn read(&self, path: &str, limit: u64) -> Result<Vec<u8>> {
        let read = || {
            let real = self.resolve(path)?;
            let metadata = real.metadata()?;
            let size = metadata.len();
            ensure!(metadata.is_file(), Refused, "it is not a regular file");
            ensure!(size <= limit, TooLarge, "{size} bytes is over the limit of {limit}");
            self.spend(size)?;
            let mut bytes = Vec::with_capacity(size as usize);
            File::open(real)?.take(size + 1).read_to_end(&mut bytes)?;
            ensure!(bytes.len() as u64 == size, Io, "it changed while it was read");
            Ok(bytes)
        };
        read().with_context(|| self.show(path))
    }

    /// Counts `bytes` towards the limit on the whole package.
    pub(super) fn spend(&self, bytes: u64) -> Result<()> {
        let unread = self.unread_bytes.get().checked_sub(bytes);
        self.unread_bytes
            .set(unread.ok_or_else(|| error!(TooLarge, "the package is over the limit of {PACK_BYTES} bytes"))?);
        Ok(())
    }

    /// The text of `path`, with LF for its line ends.
    pub(super) fn read_text(&self, path: &str) -> Result<String> {
        let bytes = self.read(path, TEXT_BYTES)?;
        let text = match bytes.as_slice() {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err((1, "it is UTF-32")),
            [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
            // Neither TOML nor WIT can begin with a NUL, so this is UTF-16 without a mark.
            [1..=0xff, 0, ..] => from_utf16(&bytes, u16::from_le_bytes),
            [0, 1..=0xff, ..] => from_utf16(&bytes, u16::from_be_bytes),
            _ => str::from_utf8(&bytes)
                .map(String::from)
                .map_err(|cause| (line_at(&bytes, cause.valid_up_to()), "this line is not UTF-8")),
        };
        match text {
            Ok(text) => Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")),
            Err((line, cause)) => bail!(Damaged, "{}:{line}: {cause}; save the file as UTF-8", self.show(path)),
        }
    }

    /// The sorted paths of the entries of `path`. A directory that is absent has none.
    fn entries(&self, path: &str) -> Result<Vec<String>> {
        let list = || {
            let mut paths = Vec::new();
            for entry in fs::read_dir(self.resolve(path)?)? {
                let name = entry?.file_name();
                let name =
                    name.to_str().ok_or_else(|| error!(Refused, "{} is not UTF-8", escaped_path(name.as_ref())))?;
                ensure!((paths.len() as u64) < ZIP_MEMBERS, TooLarge, "its files are over the limit of {ZIP_MEMBERS}");
                paths.push(format!("{path}/{name}"));
            }
            paths.sort();
            Ok(paths)
        };
        match self.real.join(path).symlink_metadata() {
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            _ => list().with_context(|| self.show(path)),
        }
    }

    /// The entries of `path`, less the hidden ones that editors and file managers leave.
    pub(super) fn visible_entries(&self, path: &str) -> Result<Vec<String>> {
        let mut paths = self.entries(path)?;
        paths.retain(|entry| !entry[path.len()..].starts_with("/."));
        Ok(paths)
    }

    /// Everything at any depth below `top` that is not a directory. Links to directories are not followed.
    pub(super) fn files_below(&self, top: &str) -> Result<Vec<String>> {
        let (mut files, mut pending) = (Vec::new(), self.entries(top)?);
        while let Some(path) = pending.pop() {
            check_path(&path).with_context(|| self.show(&path))?;
            if self.real.join(&path).symlink_metadata().with_context(|| self.show(&path))?.is_dir() {
                pending.extend(self.entries(&path)?);
            } else {
                files.push(path);
            }
            let count = (files.len() + pending.len()) as u64;
            ensure!(
                count <= ZIP_MEMBERS,
                TooLarge,
                "{}: its files are over the limit of {ZIP_MEMBERS}",
                self.show(top)
            );
        }
        files.sort();
        Ok(files)
    }
}

/// The line, counted from 1, that holds the byte at `offset`.
pub(super) fn line_at(text: &[u8], offset: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..offset.min(text.len())]).count()
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, (usize, &'static str)> {
    let (pairs, odd) = bytes.as_chunks();
    let text: String = char::decode_utf16(pairs.iter().map(|&pair| unit(pair))).map_while(Result::ok).collect();
    if odd.is_empty() && text.encode_utf16().count() == pairs.len() {
        Ok(text)
    } else {
        Err((line_at(text.as_bytes(), text.len()), "this line is not valid UTF-16"))
    }
}
