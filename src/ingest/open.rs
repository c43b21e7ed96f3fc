//! Opens any source. This is in `ingest` because some sources have to be imported into the cache first.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use rustix::fs::FlockOperation;

use super::cache::{CachedImport, CopyCheck, ImportReason};
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result};
use crate::registry::is_image_url;
use crate::source::SourceOptions;
use crate::view::Source;

impl Source {
    /// Opens a path, which is told apart by its content, or a `docker://`, `s3://`, `http://` or `https://` URL.
    ///
    /// A compressed tar, an OCI layout, an image archive, or an image in a registry that has no packed copy is imported into [the cache](SourceOptions::cache) unless
    /// it is there already, and the call blocks until that is done. The copy stays for as long as the source or any
    /// of its nodes lives. If the images cannot be imported, an archive is shown as a tar, and a layout as its loose
    /// files, with a warning through `tracing`.
    pub fn open(location: impl AsRef<OsStr>, options: &SourceOptions) -> Result<Self> {
        let location = Path::new(location.as_ref());
        let (options, copy) = import_if_needed(location, options.clone(), CopyCheck::Size)?;
        let source = Self::open_in_place(location, &options)?;
        // Whatever reads the copy holds this descriptor, and the cache removes no copy that is locked.
        if let Some(directory) = copy.as_ref().and(source.item_table.stores.repository()).map(|copy| copy.directory()) {
            rustix::fs::flock(directory, FlockOperation::LockShared).at_path(location)?;
        }
        Ok(source)
    }
}

/// Returns the options with which [`Source::open_in_place`] shows all of `location`, and the copy that they name.
pub(crate) fn import_if_needed(
    location: &Path,
    options: SourceOptions,
    check: CopyCheck,
) -> Result<(SourceOptions, Option<CachedImport>)> {
    // A snapshotter's mount serves only packed copies, and must start while the registry is down.
    let reason = if is_image_url(location) && options.held.is_none() {
        match look_up(&location.to_string_lossy(), &options)? {
            Ok(catalogue) => return Ok((SourceOptions { looked_up: Some(catalogue), ..options }, None)),
            Err(digest) => Some(ImportReason::Unpacked(digest)),
        }
    } else {
        ImportReason::of(location).filter(|_| options.expect.is_none() && options.keys.is_empty())
    };
    let Some(reason) = reason else { return Ok((options, None)) };
    let error = match CachedImport::open(location, reason, options.clone()) {
        Ok(copy) => {
            copy.check(check)?;
            return Ok((SourceOptions { imported: Some(copy.repository.clone()), ..options }, Some(copy)));
        }
        Err(error) => error,
    };
    let is_a_finding = check == CopyCheck::Reimport && matches!(error.kind(), ErrorKind::Damaged | ErrorKind::NotFound);
    match reason {
        _ if is_a_finding => return Err(error),
        ImportReason::Images if !location.is_dir() => tracing::warn!("{error}; it is shown as a tar only"),
        ImportReason::Images if has_loose_items(location) => tracing::warn!("{error}; only its loose files are shown"),
        _ => return Err(error),
    }
    Ok((options, None))
}

/// Returns the digest of the catalogue for an image's packed copy, or else that of the image, which has none to use.
#[cfg(feature = "remote")]
fn look_up(url: &str, options: &SourceOptions) -> Result<Result<Sha256Digest, Sha256Digest>> {
    let mut remote = crate::source::open_remote(url, options)?;
    Ok(remote.look_up_image()?.map_err(|crate::remote::Unpacked { digest, why }| {
        tracing::warn!("{}: {why}; so it is pulled whole into the cache", remote.shown_url());
        digest
    }))
}

#[cfg(not(feature = "remote"))]
fn look_up(_: &str, _: &SourceOptions) -> Result<Result<Sha256Digest, Sha256Digest>> {
    crate::error::bail!(Unsupported, "this mpkgfs was built without the feature \"remote\", which URLs need")
}

fn has_loose_items(folder: &Path) -> bool {
    let source = Source::open_in_place(folder, &SourceOptions::default());
    source.and_then(|source| source.item_table.snapshot()).is_ok_and(|snapshot| !snapshot.all.is_empty())
}

/// A source whose copy in the cache is imported again, once, if a read finds it damaged.
pub(crate) struct HealingSource {
    source: Source,
    location: PathBuf,
    options: SourceOptions,
    copy: Option<CachedImport>,
    has_healed: bool,
}

impl HealingSource {
    pub(crate) fn open(location: &Path, options: SourceOptions) -> Result<Self> {
        let (options, copy) = import_if_needed(location, options, CopyCheck::Metadata)?;
        let source = Source::open_in_place(location, &options)?;
        Ok(Self { source, location: location.to_owned(), options, copy, has_healed: false })
    }

    /// Whether [`Self::read`] may still run its work a second time.
    pub(crate) fn can_heal(&self) -> bool {
        self.copy.is_some() && !self.has_healed
    }

    /// Runs `work`. If it fails in a way that a damaged copy would explain, heals the copy and runs it once more.
    pub(crate) fn read<T>(&mut self, mut work: impl FnMut(&Source) -> Result<T>) -> Result<T> {
        let outcome = work(&self.source);
        let (Err(error), Some(copy), false) = (&outcome, &self.copy, self.has_healed) else { return outcome };
        match error.kind() {
            ErrorKind::Damaged => {}
            ErrorKind::NotFound if !copy.has_its_size() => {}
            _ => return outcome,
        }
        self.has_healed = true;
        copy.heal()?;
        // The earlier source has cached its failures.
        self.source = Source::open_in_place(&self.location, &self.options)?;
        work(&self.source)
    }
}
