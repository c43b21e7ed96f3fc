//! Where podman and docker keep their settings.

use std::io;
use std::path::{Path, PathBuf};

use crate::error::{Context, Result};

/// The path in an environment variable, unless it is empty.
pub(super) fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

pub(super) fn under_home(path: &str) -> Option<PathBuf> {
    variable("HOME").map(|home| home.join(path))
}

/// `path` under `$XDG_CONFIG_HOME` and under `~/.config`: podman uses the one for some files, and the other for others.
pub(super) fn under_config(path: &str) -> Vec<PathBuf> {
    let mut folders: Vec<_> = variable("XDG_CONFIG_HOME").into_iter().chain(under_home(".config")).collect();
    folders.dedup();
    folders.iter().map(|folder| folder.join(path)).collect()
}

/// `None` for what is missing, or is another user's.
fn unless_absent<T>(outcome: io::Result<T>, path: &Path) -> Result<Option<T>> {
    use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};
    match outcome {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | PermissionDenied) => Ok(None),
        outcome => outcome.map(Some).at_path(path),
    }
}

/// The text in UTF-8 with no byte-order mark. Windows' editors and PowerShell write such marks, and UTF-16.
fn as_utf8(bytes: Vec<u8>) -> Vec<u8> {
    let from_utf16 = |text: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = text.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units).into_bytes()
    };
    match &bytes[..] {
        [0xef, 0xbb, 0xbf, text @ ..] => text.to_vec(),
        [0xff, 0xfe, text @ ..] => from_utf16(text, u16::from_le_bytes),
        [0xfe, 0xff, text @ ..] => from_utf16(text, u16::from_be_bytes),
        _ => bytes,
    }
}

pub(super) fn read(path: &Path) -> io::Result<Vec<u8>> {
    std::fs::read(path).map(as_utf8)
}

pub(super) fn read_if_present(path: &Path) -> Result<Option<Vec<u8>>> {
    unless_absent(read(path), path)
}

/// The files in `folder` whose names end in `.EXTENSION`, sorted.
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
