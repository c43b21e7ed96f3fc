//! `init`: makes a repository.

use std::path::Path;
use std::sync::Arc;

use super::finish::sweep_abandoned;
use crate::error::{Result, ensure};
use crate::store::repository::{Repository, RepositorySettings};
use crate::store::{HashAlgorithm, StreamFormat};
use crate::text::escape::escaped_path;

/// Makes an empty repository at `path`, which must be missing or an empty folder.
///
/// A repository that is there already is accepted if it has the same hash and format.
pub fn init(path: &Path, hash: HashAlgorithm, stream_format: StreamFormat) -> Result<()> {
    init_with(path, RepositorySettings { algorithm: hash, stream_format, sealed: false })
}

pub(crate) fn init_with(path: &Path, settings: RepositorySettings) -> Result<()> {
    if Repository::create(path, settings)? {
        return Ok(());
    }
    let (existing, shown) = (Repository::open(path)?, escaped_path(path));
    let same_format = existing.stream_format().is_none_or(|format| format == settings.stream_format);
    ensure!(
        existing.algorithm() == settings.algorithm && same_format,
        Refused,
        "{shown}: it is a repository already, with another hash or stream format"
    );
    ensure!(
        existing.is_sealed() || !settings.sealed,
        Refused,
        "{shown}: it is a repository already, without fs-verity; make a new one and import into that"
    );
    Ok(())
}

/// Opens the repository for a writer, and removes what killed writers have left in it.
pub(super) fn open_or_create(path: &Path) -> Result<Arc<Repository>> {
    Repository::create(path, RepositorySettings::default())?;
    Repository::open(path).inspect(sweep_abandoned).map(Arc::new)
}
