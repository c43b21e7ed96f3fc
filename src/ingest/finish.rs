//! Commits an import or a pull, and removes what a killed one has left.

use super::report::Imported;
use super::streams::Streams;
use crate::error::Result;
use crate::store::repository::Repository;
use crate::text::escape::{escaped, escaped_path};
use crate::view::{audit_images, keep_indexes, path_of_ref};

/// Commits, says which names are replaced, and warns of what the `imported` images will not show.
pub(super) fn commit(streams: Streams, imported: &[Imported]) -> Result<()> {
    let replaced = streams.transaction.replaced_refs();
    let (repository, refs) = (streams.transaction.repository(), streams.transaction.set_refs());
    streams.commit()?;
    keep_indexes(repository.path(), &refs);
    for name in replaced {
        tracing::info!("{} is replaced; gc frees what it was before", escaped(&path_of_ref(&name)));
    }
    audit_images(repository.path(), imported.iter().map(|item| item.path.as_str()));
    Ok(())
}

/// Removes the staging folders of writers that were killed. That is certain only while there is no
/// other writer, and otherwise they are left to the next import or to gc.
pub(super) fn sweep_abandoned(repository: &Repository) {
    let found = || repository.abandoned_staging().unwrap_or_default().into_iter().filter(|path| path.is_dir());
    if found().next().is_none() || repository.check_writable().is_err() {
        return;
    }
    let Ok(Some(_lock)) = repository.try_lock_exclusive() else { return };
    for path in found() {
        if std::fs::remove_dir_all(&path).is_ok() {
            tracing::info!("removed {}, which an interrupted import had left", escaped_path(&path));
        }
    }
}
