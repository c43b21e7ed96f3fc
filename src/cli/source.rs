//! The arguments of every command that reads a source, and how the source is opened.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};

use super::values::parse_size;
use crate::digest::Sha256Digest;
use crate::error::{Error, ErrorKind, Result, bail};
use crate::formats::compression;
use crate::formats::oci::Platform;
use crate::ingest::cache::{CacheOptions, CachedImport, Need};
use crate::source::{Source, SourceOptions};
use crate::store::repository::{Repository, is_url};
use crate::text::escape::escaped_path;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Switch {
    On,
    Off,
}

#[derive(Args, Clone, Copy)]
pub(super) struct InflationArguments {
    /// The most that a compressed tar may inflate to [default: 16G and 2048 times its size]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_inflated: Option<u64>,
    /// The most memory for the window of zstd or xz; `zstd --long=31` needs 2G [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_window: Option<u64>,
}

impl InflationArguments {
    pub(super) fn apply(self) {
        compression::set_limits(self.max_inflated, self.max_window);
    }
}

#[derive(Args)]
pub(super) struct SourceArguments {
    /// A repository, a folder, a file, an OCI layout, or an s3:// or http(s):// URL
    pub(super) source: PathBuf,
    /// Check every byte against its digest
    #[arg(long, default_value = "on")]
    pub(super) verify: Switch,
    /// Keep fetched data, unpacked sources and computed block hashes here [default for the first two: $XDG_CACHE_HOME/mpkgfs]
    #[arg(long, value_name = "DIR")]
    pub(super) cache: Option<PathBuf>,
    /// The most to keep of fetched data, and of unpacked sources, such as 500M
    #[arg(long, value_name = "SIZE", default_value = "10G", value_parser = parse_size)]
    pub(super) cache_size: u64,
    /// Accept only the remote catalogue with this digest, as push printed it
    #[arg(long, value_name = "DIGEST")]
    pub(super) expect: Option<Sha256Digest>,
    /// The image to show from an index in a layout or an archive, such as linux/arm64 [default: this machine's]
    #[arg(long)]
    pub(super) platform: Option<Platform>,
    #[command(flatten)]
    pub(super) inflation: InflationArguments,
}

/// A source, and its copy in the cache if it needs one.
pub(super) struct OpenSource {
    source: Source,
    cached: Option<CachedImport>,
    healed: Cell<bool>,
}

impl SourceArguments {
    pub(super) fn open(&self) -> Result<OpenSource> {
        let cached = self.import_if_needed()?;
        let source = Source::open_in_place(&self.source, &self.options_with(cached.as_ref()))?;
        Ok(OpenSource { source, cached, healed: Cell::new(false) })
    }

    /// Like [`Self::open`], for a command whose `paths` follow the source, and may have been put first.
    pub(super) fn open_before(&self, paths: &[PathBuf]) -> Result<OpenSource> {
        self.open().map_err(|error| self.explain_order(paths, error))
    }

    /// For a mount, which opens the source by itself: its options, and what must outlive it.
    pub(super) fn prepare(&self) -> Result<(SourceOptions, Option<CachedImport>)> {
        let cached = self.import_if_needed()?;
        if let Some(cached) = cached.as_ref().filter(|cached| !cached.looks_whole()) {
            cached.heal()?;
        }
        Ok((self.options_with(cached.as_ref()), cached))
    }

    /// With these, a source shows only what can be served where it lies.
    pub(super) fn options(&self) -> SourceOptions {
        let Self { cache_size, expect, .. } = *self;
        SourceOptions {
            verify: self.verify == Switch::On,
            cache: self.cache.clone(),
            cache_size,
            expect,
            ..SourceOptions::default()
        }
    }

    pub(super) fn options_with(&self, cached: Option<&CachedImport>) -> SourceOptions {
        SourceOptions { imported: cached.map(|cached| cached.repository().to_owned()), ..self.options() }
    }

    fn need(&self) -> Option<Need> {
        Need::of(&self.source).filter(|_| self.expect.is_none())
    }

    fn import(&self, need: Need) -> Result<CachedImport> {
        self.inflation.apply();
        let options =
            CacheOptions { folder: self.cache.clone(), limit: self.cache_size, platform: self.platform.clone() };
        CachedImport::open(&self.source, need, options)
    }

    /// For `fsck`: a source that has to be imported is read anew, and damage to its images is not passed over.
    pub(super) fn import_to_check(&self) -> Result<Option<CachedImport>> {
        let Some(need) = self.need() else { return Ok(None) };
        match self.import(need) {
            Ok(cached) => cached.check_source().map(|()| Some(cached)),
            Err(error) if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::NotFound) => Err(error),
            Err(error) => self.do_without_images(need, error).map(|()| None),
        }
    }

    fn import_if_needed(&self) -> Result<Option<CachedImport>> {
        let Some(need) = self.need() else { return Ok(None) };
        match self.import(need) {
            Ok(cached) => Ok(Some(cached)),
            Err(error) => self.do_without_images(need, error).map(|()| None),
        }
    }

    /// Makes a warning of `error` if the source has something else to show.
    fn do_without_images(&self, need: Need, error: Error) -> Result<()> {
        match need {
            Need::Images if !self.source.is_dir() => tracing::warn!("{error}; it is shown as a tar only"),
            Need::Images if has_loose_items(&self.source) => tracing::warn!("{error}; only its loose files are shown"),
            _ => return Err(error),
        }
        Ok(())
    }

    /// Adds to `error` if one of `paths` looks like the source, and the source does not.
    pub(super) fn explain_order(&self, paths: &[PathBuf], error: Error) -> Error {
        let is_store = |path: &Path| is_url(path) || Repository::exists_at(path);
        let source_is_missing = self.source.symlink_metadata().is_err();
        let swapped = !is_store(&self.source)
            && (source_is_missing || matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Unsupported))
            && paths.iter().any(|path| is_store(path) || (source_is_missing && path.exists()));
        if !swapped {
            return error;
        }
        Error::new(error.kind(), format_args!("{error} (the arguments seem to be swapped: the source comes first)"))
    }

    /// Fails if the source looks like a mount point, and `mountpoint` like a source.
    pub(super) fn check_order(&self, mountpoint: &Path) -> Result<()> {
        let is_empty = self.source.read_dir().is_ok_and(|mut entries| entries.next().is_none());
        if !is_empty {
            return Ok(());
        }
        let finding = if Repository::exists_at(mountpoint) {
            format!("{}: it is a repository, and the source is an empty folder", escaped_path(mountpoint))
        } else if is_url(mountpoint) || mountpoint.is_file() || Need::of(mountpoint).is_some() {
            format!("{}: it is an empty folder", escaped_path(&self.source))
        } else {
            return Ok(());
        };
        bail!(Refused, "{finding}, so the arguments seem to be swapped: the source comes first")
    }
}

fn has_loose_items(folder: &Path) -> bool {
    let snapshot =
        Source::open_in_place(folder, &SourceOptions::default()).and_then(|source| source.catalog.snapshot());
    snapshot.is_ok_and(|snapshot| !snapshot.all.is_empty())
}

/// Fails if `repository` is none, and it or the arguments after it show that they are in the wrong order.
pub(super) fn check_repository_first(repository: &Path, others: &[PathBuf]) -> Result<()> {
    if Repository::exists_at(repository) || is_url(repository) {
        return Ok(());
    }
    let shown = escaped_path(repository);
    if let Some(other) = others.iter().find(|other| Repository::exists_at(other)) {
        let other = escaped_path(other);
        bail!(
            Refused,
            "{shown}: not a repository, but {other} is; the arguments seem to be swapped: the repository comes first"
        );
    }
    if repository.metadata().is_ok_and(|meta| !meta.is_dir()) {
        bail!(Refused, "{shown}: a file, not a repository; the arguments may be swapped: the repository comes first");
    }
    Ok(())
}

impl OpenSource {
    /// Whether [`Self::healing`] may still run its work again.
    pub(super) fn can_heal(&self) -> bool {
        self.cached.is_some() && !self.healed.get()
    }

    /// Runs `work`. If it fails in a way that a damaged cache would explain, mends that and runs it once more.
    pub(super) fn healing<T>(&self, mut work: impl FnMut(&Source) -> Result<T>) -> Result<T> {
        let outcome = work(&self.source);
        let (Err(error), Some(cached)) = (&outcome, &self.cached) else { return outcome };
        let suspect = match error.kind() {
            _ if self.healed.get() => false,
            ErrorKind::Damaged => true,
            ErrorKind::NotFound => !cached.looks_whole(),
            _ => false,
        };
        if !suspect {
            return outcome;
        }
        self.healed.set(true);
        cached.heal()?;
        self.source.refresh()?;
        work(&self.source)
    }
}

impl std::ops::Deref for OpenSource {
    type Target = Source;

    fn deref(&self) -> &Source {
        &self.source
    }
}
