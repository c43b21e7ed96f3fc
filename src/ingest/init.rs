//! `init`: makes a repository.

use std::path::Path;
use std::sync::Arc;

use crate::error::{Result, ensure};
use crate::escape::escaped_path;
use crate::store::repository::Repository;
use crate::store::{HashAlgorithm, StreamFormat};

/// Makes an empty repository at `path`, which must be missing or an empty folder.
///
/// A repository that is there already is accepted if it has the same hash and format.
pub fn init(path: &Path, hash: HashAlgorithm, stream_format: StreamFormat) -> Result<()> {
    if !Repository::create(path, hash, stream_format)? {
        let existing = Repository::open(path)?;
        let same =
            existing.algorithm() == hash && existing.stream_format().is_none_or(|format| format == stream_format);
        ensure!(
            same,
            Refused,
            "{}: it is a repository already, with another hash or stream format",
            escaped_path(path)
        );
    }
    Ok(())
}

pub(super) fn open_or_create(path: &Path) -> Result<Arc<Repository>> {
    Repository::create(path, HashAlgorithm::default(), StreamFormat::default())?;
    Repository::open(path).map(Arc::new)
}
