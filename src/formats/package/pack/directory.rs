//! The directory that is being packed. Reads stay inside it and within the
//! limits, and text is decoded as editors save it.

use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use crate::error::{Context, Result, bail, ensure, error};
use crate::formats::package::names::check_path;
use crate::limits::package::{PACK_BYTES, TEXT_BYTES, ZIP_MEMBERS};
use crate::text;
use crate::text::escape::escaped_path;

pub(super) struct Directory {
    /// The path as the user wrote it, for messages.
    given: PathBuf,
    real: PathBuf,
    unread_bytes: Cell<u64>,
    pub(super) read_files: RefCell<Vec<PathBuf>>,
}

fn check_count(files: usize) -> Result<()> {
    ensure!(files as u64 <= ZIP_MEMBERS, TooLarge, "its files are over the limit of {ZIP_MEMBERS}");
    Ok(())
}

impl Directory {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let real = path.canonicalize().at_path(path)?;
        ensure!(real.is_dir(), Refused, "{}: it is not a directory", escaped_path(path));
        Ok(Self { given: path.into(), real, unread_bytes: Cell::new(PACK_BYTES), read_files: RefCell::default() })
    }

    /// Returns `path` as a message names it.
    pub(super) fn show(&self, path: &str) -> String {
        escaped_path(&self.given.join(path)).to_string()
    }

    pub(super) fn has(&self, path: &str) -> bool {
        self.real.join(path).symlink_metadata().is_ok()
    }

    /// A link to a directory counts as one.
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
            File::open(&real)?.take(size + 1).read_to_end(&mut bytes)?;
            self.read_files.borrow_mut().push(real);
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
        match text::decode(&bytes) {
            Ok(text) => Ok(text),
            Err((line, cause)) => bail!(Damaged, "{}:{line}: {cause}; save the file as UTF-8", self.show(path)),
        }
    }

    /// The sorted paths of the entries of `path`. A directory that is absent has none.
    fn entries(&self, path: &str) -> Result<Vec<String>> {
        let list = || -> Result<_> {
            let mut paths = Vec::new();
            for entry in fs::read_dir(self.resolve(path)?)? {
                let name = entry?.file_name();
                let name =
                    name.to_str().ok_or_else(|| error!(Refused, "{} is not UTF-8", escaped_path(name.as_ref())))?;
                check_count(paths.len() + 1)?;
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

    /// Returns everything at any depth below `top` that is not a directory. Links to directories are not followed.
    pub(super) fn files_below(&self, top: &str) -> Result<Vec<String>> {
        let (mut files, mut pending) = (Vec::new(), self.entries(top)?);
        while let Some(path) = pending.pop() {
            check_path(&path).with_context(|| self.show(&path))?;
            if self.real.join(&path).symlink_metadata().with_context(|| self.show(&path))?.is_dir() {
                pending.extend(self.entries(&path)?);
            } else {
                files.push(path);
            }
            check_count(files.len() + pending.len()).with_context(|| self.show(top))?;
        }
        files.sort();
        Ok(files)
    }
}
