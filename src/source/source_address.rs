//! A source's address lets another process open the same source, whatever its path leads to by then.

use std::ffi::OsString;
use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::item_table::ItemTable;
use super::options::SourceOptions;
use crate::error::{Result, bail, ensure, error};
use crate::store::loose::Folder;
use crate::store::repository::{Repository, STREAMS, is_url};
use crate::text::escape::escaped_path;

/// A later release reads this when it takes over a mount.
#[derive(Serialize, Deserialize)]
pub(crate) struct SourceAddress {
    /// An absolute path, or a URL with its credentials.
    pub(crate) path: OsString,
    /// The path that the source's directory had. For a single file, that is the folder that holds it.
    directory: OsString,
    kind: SourceKind,
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum SourceKind {
    Repository,
    Folder,
    /// The source is the file of this name.
    File(OsString),
    Url,
}

impl SourceAddress {
    pub(crate) fn is_url(&self) -> bool {
        self.kind == SourceKind::Url
    }

    /// Returns the directory of a local source, for a message.
    pub(crate) fn shown(&self) -> String {
        escaped_path(Path::new(&self.directory)).to_string()
    }
}

/// Returns where an open directory is now. Asking touches no path, and so no mount that covers it.
fn current_path(directory: BorrowedFd) -> Result<PathBuf> {
    Ok(std::fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd()))?)
}

impl ItemTable {
    /// Returns the address of a source that has just been opened from `location`.
    pub(crate) fn address(&self, location: &Path) -> Result<SourceAddress> {
        let Some(directory) = self.directory() else {
            return Ok(SourceAddress { path: location.into(), directory: OsString::new(), kind: SourceKind::Url });
        };
        let kind = match location.file_name() {
            _ if !self.is_loose() => SourceKind::Repository,
            Some(name) if !location.is_dir() => SourceKind::File(name.into()),
            _ => SourceKind::Folder,
        };
        let directory = current_path(directory)?;
        // An image that was pulled whole is a repository in the cache.
        let path = if is_url(location) { directory.clone() } else { location.canonicalize()? };
        Ok(SourceAddress { path: path.into(), directory: directory.into(), kind })
    }

    /// Returns the directory of the repository that holds the imported copy of a file or folder, if there is one.
    pub(crate) fn imported_directory(&self) -> Option<BorrowedFd<'_>> {
        let imported = self.stores.repository().filter(|_| self.is_loose())?;
        Some(imported.directory())
    }

    /// Opens the source again, and reads no name. The descriptors are the earlier [`Self::directory`] and
    /// [`Self::imported_directory`].
    pub(crate) fn reopen(
        address: &SourceAddress,
        directory: Option<File>,
        imported: Option<File>,
        options: &SourceOptions,
    ) -> Result<Arc<Self>> {
        if address.is_url() {
            return super::remote::reopen(&address.path.to_string_lossy(), options);
        }
        let directory =
            OwnedFd::from(directory.ok_or_else(|| error!(NotFound, "{}: it is open no more", address.shown()))?);
        let imported = match (imported, &options.imported) {
            (Some(directory), Some(path)) => Repository::reopen(directory.as_fd(), path)?,
            _ => None,
        };
        Ok(match &address.kind {
            SourceKind::Repository => match Repository::reopen(directory.as_fd(), Path::new(&address.path))? {
                Some(repository) => Self::of_repository(repository, options),
                // The repository has been deleted. The mount stays, with nothing in it, until it is made again.
                None => Self::of_folder(Folder::from(directory), Some(STREAMS.into()), None, options),
            },
            SourceKind::File(name) => Self::of_folder(Folder::from(directory), Some(name.into()), imported, options),
            _ => Self::of_folder(Folder::from(directory).within_one_mount(), None, imported, options),
        })
    }

    /// Returns the directory that has taken the place of ours, which was deleted. An error says that ours is no longer
    /// where it was, and that nothing has to be done about it yet.
    pub(crate) fn replacement(&self, address: &SourceAddress) -> Result<Option<File>> {
        let Some(ours) = self.directory() else { return Ok(None) };
        let (now, path) = (current_path(ours)?, Path::new(&address.directory));
        if now == path {
            let was_emptied = address.kind == SourceKind::Repository && self.is_loose();
            let is_back = was_emptied && Repository::reopen(ours, path)?.is_some();
            return Ok(is_back.then(|| ours.try_clone_to_owned()).transpose()?.map(File::from));
        }
        if rustix::fs::fstat(ours)?.st_nlink > 0 {
            bail!(
                NotFound,
                "{} has been moved to {}, which the mount goes on showing",
                address.shown(),
                escaped_path(&now)
            );
        }
        let is_back = path.is_dir()
            && (address.kind != SourceKind::Repository
                || path.join(STREAMS).is_dir() && Repository::open(path).is_ok());
        ensure!(is_back, NotFound, "{} has been deleted; the mount will follow if it is made again", address.shown());
        Ok(Some(File::open(path)?))
    }
}
