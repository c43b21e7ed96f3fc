//! Where podman and docker keep their settings.

use std::io;
use std::path::{Path, PathBuf};

use crate::error::{Context, Result};

/// Returns the path in an environment variable, unless it is empty.
pub(crate) fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// Without `$HOME`, as in a system unit, the home is the one in the user database.
pub(super) fn under_home(path: &str) -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(path))
}

/// Returns `path` under `$XDG_CONFIG_HOME` and under `~/.config`, since podman uses each for some files.
pub(crate) fn under_config(path: &str) -> Vec<PathBuf> {
    let mut folders: Vec<_> = variable("XDG_CONFIG_HOME").into_iter().chain(under_home(".config")).collect();
    folders.dedup();
    folders.iter().map(|folder| folder.join(path)).collect()
}

/// Returns `None` for a file that is missing, or is another user's.
fn unless_absent<T>(outcome: io::Result<T>, path: &Path) -> Result<Option<T>> {
    use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    match outcome {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | PermissionDenied) => Ok(None),
        outcome => outcome.map(Some).at_path(path),
    }
}

/// Reads a file as UTF-8, however it was saved. What does not decode may be in a comment, and is left as it is.
pub(super) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let bytes = std::fs::read(path)?;
    Ok(crate::text::decode(&bytes).map_or(bytes, String::into_bytes))
}

pub(super) fn read_if_present(path: &Path) -> Result<Option<Vec<u8>>> {
    unless_absent(read(path), path)
}

/// Returns the files in `folder` whose names end in `.EXTENSION`, sorted.
pub(super) fn files_in(folder: &Path, extension: &str) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in unless_absent(std::fs::read_dir(folder), folder)?.into_iter().flatten() {
        let path = entry.at_path(folder)?.path();
        if path.extension().is_some_and(|found| found == extension) && !path.is_dir() {
            files.push(path);
        }
    }
    files.sort();
    Ok(files)
}
