//! Finds the user's cache folder.

use std::path::{Path, PathBuf};

use crate::error::{Result, error};

/// Returns `chosen`, or else the usual folder. It is absolute, since a daemon leaves its working directory.
pub(crate) fn cache_folder(chosen: Option<&Path>) -> Result<PathBuf> {
    if let Some(chosen) = chosen {
        return Ok(std::path::absolute(chosen)?);
    }
    let bases =
        [std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from), std::env::home_dir().map(|home| home.join(".cache"))];
    match bases.into_iter().flatten().find(|base| base.is_absolute()) {
        Some(base) => Ok(base.join("mpkgfs")),
        None => Err(error!(Refused, "there is no home for a cache; name a folder with --cache")),
    }
}
