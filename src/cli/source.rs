//! The arguments of every command that reads a source, and how the source is opened.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{Args, ValueEnum};

use super::registry_flags::{RegistryFlags, read_keys};
use super::values::{parse_memory, parse_size};
use crate::digest::Sha256Digest;
use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::formats::compression;
use crate::formats::oci::Platform;
use crate::ingest::cache::{CachedImport, CopyCheck, ImportReason};
use crate::ingest::open::{HealingSource, import_if_needed};
use crate::registry::is_image_url;
use crate::source::{Item, SourceOptions};
use crate::store::repository::{Repository, is_url};
use crate::sys::interrupt::Watch;
use crate::text::escape::escaped_path;
use crate::view::Source;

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
    /// A repository, a folder, a file, an OCI layout, or a docker://, s3:// or http(s):// URL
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
    /// The memory for trees and decoded data [default: 512M, or a third of what the cgroup or rlimit allows]
    #[arg(long, value_name = "SIZE", value_parser = parse_memory)]
    pub(super) memory: Option<u64>,
    /// Accept only the remote catalogue with this digest, as push printed it
    #[arg(long, value_name = "DIGEST")]
    pub(super) expect: Option<Sha256Digest>,
    /// Accept from a URL or a registry only what this public key has signed; may be repeated
    #[arg(long, value_name = "PUB.pem")]
    pub(super) key: Vec<PathBuf>,
    /// The image to show from an index, such as linux/arm64 [default: this machine's]
    #[arg(long)]
    pub(super) platform: Option<Platform>,
    #[command(flatten)]
    pub(super) registry: RegistryFlags,
    #[command(flatten)]
    inflation: InflationArguments,
}

/// Whether `path` is a repository or a URL.
pub(super) fn is_store(path: &Path) -> bool {
    is_url(path) || Repository::exists_at(path)
}

impl SourceArguments {
    /// Returns the options that the flags give, and sets the process's limits on decompression and memory.
    pub(super) fn options(&self) -> Result<SourceOptions> {
        self.inflation.apply();
        crate::memory::set_budget(self.memory);
        Ok(SourceOptions {
            keys: read_keys(&self.key)?,
            registry: self.registry.options(),
            verify: self.verify == Switch::On,
            cache: self.cache.clone(),
            cache_size: self.cache_size,
            expect: self.expect,
            platform: self.platform.clone(),
            ..SourceOptions::default()
        })
    }

    /// Makes a signal remove what an import into the cache has left unfinished.
    fn watch(&self) -> Result<Option<Watch>> {
        (!is_store(&self.source) || is_image_url(&self.source)).then(Watch::start).transpose()
    }

    /// Runs `command` on the source. `paths` follow the source on the command line, and may have been put first.
    pub(super) fn with_source<T>(
        &self,
        paths: &[PathBuf],
        command: impl FnOnce(&mut HealingSource) -> Result<T>,
    ) -> Result<T> {
        let _watch = self.watch()?;
        let outcome = HealingSource::open(&self.source, self.options()?).and_then(|mut source| command(&mut source));
        outcome.map_err(|error| self.explain_order(paths, error))
    }

    /// Returns the options for a command that opens the source in place, and the copy that must outlive the source.
    pub(super) fn prepare(
        &self,
        check: CopyCheck,
        held: Option<PathBuf>,
    ) -> Result<(SourceOptions, Option<CachedImport>)> {
        let _watch = self.watch()?;
        import_if_needed(&self.source, SourceOptions { held, ..self.options()? }, check)
    }

    /// Exits with the usage unless an image is named, or the source is one.
    pub(super) fn check_image_is_named(&self, image: Option<&Path>) {
        if image.is_none() && !is_image_url(&self.source) {
            let message = "<IMAGE> is required, unless the source is a docker:// URL\n";
            clap::Error::raw(clap::error::ErrorKind::MissingRequiredArgument, message).exit();
        }
    }

    /// Adds to `error` if one of `paths` looks like the source, and the source does not.
    pub(super) fn explain_order(&self, paths: &[PathBuf], error: Error) -> Error {
        let source_is_missing = self.source.symlink_metadata().is_err();
        let swapped = !is_store(&self.source)
            && (source_is_missing || matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Unsupported))
            && paths.iter().any(|path| is_store(path) || (source_is_missing && path.exists()));
        if !swapped {
            return error;
        }
        Error::new(error.kind(), format_args!("{error} (the arguments seem to be swapped: the source comes first)"))
            .with_source(error)
    }

    /// Fails if the source looks like a mount point, and `mountpoint` like a source.
    pub(super) fn check_order(&self, mountpoint: &Path) -> Result<()> {
        let is_empty = self.source.read_dir().is_ok_and(|mut entries| entries.next().is_none());
        if !is_empty {
            return Ok(());
        }
        let finding = if Repository::exists_at(mountpoint) {
            format!("{}: it is a repository, and the source is an empty folder", escaped_path(mountpoint))
        } else if is_url(mountpoint) || mountpoint.is_file() || ImportReason::of(mountpoint).is_some() {
            format!("{}: it is an empty folder", escaped_path(&self.source))
        } else {
            return Ok(());
        };
        bail!(Refused, "{finding}, so the arguments seem to be swapped: the source comes first")
    }
}

/// Returns the image that is named, or else the source's only one.
pub(super) fn image_in(source: &Source, named: Option<&Path>) -> Result<Arc<Item>> {
    let Some(named) = named else {
        return source
            .item_table
            .snapshot()?
            .images
            .values()
            .next()
            .cloned()
            .ok_or_else(|| error!(Refused, "the source is not an image"));
    };
    source.image(named)
}

/// Fails if `repository` is none, and it or the arguments after it show that they are in the wrong order.
pub(super) fn check_repository_first(repository: &Path, others: &[PathBuf]) -> Result<()> {
    if is_store(repository) {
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
