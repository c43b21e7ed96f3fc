//! Writes a file whole or not at all.

use std::fs::{DirBuilder, File, Permissions};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use crate::error::{Context, Result};
use crate::sys::interrupt::Unfinished;

/// The permissions of the file, and of the folders that are made for it. The value is the folders' mode.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    Private = 0o700,
    /// The umask decides the permissions.
    Usual = 0o777,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Durability {
    /// The file is on disk when the call returns.
    Synced,
    /// A crash of the machine can leave it torn or missing.
    Unsynced,
}

/// Makes `path` and its folders from what `fill` writes. An error of `fill` comes back as it is.
pub(crate) fn write(
    path: &Path,
    access: Access,
    durability: Durability,
    fill: impl FnOnce(&mut File) -> Result<()>,
) -> Result<()> {
    let mode = access as u32;
    let folder = Path::new(".").join(path.parent().unwrap_or(Path::new("")));
    DirBuilder::new().recursive(true).mode(mode).create(&folder).at_path(path)?;
    let permissions = Permissions::from_mode(mode & 0o666);
    let mut file = tempfile::Builder::new().permissions(permissions).tempfile_in(&folder).at_path(path)?;
    let _unfinished = Unfinished::at(file.path());
    fill(file.as_file_mut())?;
    if durability == Durability::Synced {
        file.as_file().sync_all().at_path(path)?;
    }
    file.persist(path).map_err(|failed| failed.error).at_path(path)?;
    if durability == Durability::Synced {
        File::open(&folder).and_then(|folder| folder.sync_all()).at_path(path)?;
    }
    Ok(())
}

/// Makes `path` from `bytes`, as [`write`] does.
pub(crate) fn write_bytes(path: &Path, access: Access, durability: Durability, bytes: &[u8]) -> Result<()> {
    write(path, access, durability, |file| std::io::Write::write_all(file, bytes).at_path(path))
}

/// Removes a file, unless it is gone already.
#[cfg(feature = "remote")]
pub(crate) fn remove_if_present(path: &Path) -> Result<()> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        removed => removed.at_path(path),
    }
}
