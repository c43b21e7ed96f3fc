//! Holds what a mount was asked to be. The holder gives it to each server, so fields may be added, and none changed.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::fuse::Audience;
use crate::registry::RegistryOptions;
use crate::signing::PublicKey;
use crate::source::{FillOptions, SourceOptions, StartMode};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct MountOptions {
    /// The path within the source that becomes the top of the mount.
    pub(crate) root: Option<OsString>,
    pub(crate) audience: Audience,
    pub(crate) passthrough: bool,
    pub(crate) share_inodes: bool,
    pub(crate) no_xattrs: bool,
    /// Reads are noted, and saved in the repository as a recorded start.
    pub(crate) record: bool,
    pub(crate) threads: Option<usize>,
    pub(crate) no_poll: bool,
    /// The budget in bytes, unless it is the usual one.
    pub(crate) memory: Option<u64>,
    /// The address at which to serve metrics.
    pub(crate) metrics: Option<String>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    pub(crate) suid: bool,
    pub(crate) dev: bool,
    pub(crate) noexec: bool,
    /// The mount is removed even if the holder is killed.
    pub(crate) auto_unmount: bool,
    /// The source as the mount table shows it.
    pub(crate) name: Option<String>,
    /// These options are passed to the kernel as they are.
    pub(crate) kernel_options: Vec<String>,
    /// Servers send debugging messages too.
    pub(crate) debug: bool,
}

impl MountOptions {
    /// Root needs no permission to use its own mount.
    pub(super) fn audience(&self) -> Audience {
        let is_moot = self.audience == Audience::OwnerAndRoot && rustix::process::geteuid().is_root();
        if is_moot { Audience::Owner } else { self.audience }
    }

    /// Root passes the kernel's checks anyway, and they save it the `access` round trips.
    pub(super) fn kernel_checks(&self) -> bool {
        self.audience != Audience::Owner || rustix::process::geteuid().is_root()
    }
}

/// Paths are `OsString`s, which need not be UTF-8 to be sent.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct MountConfig {
    /// The source and the mount point as they were typed, which only the first server can follow.
    pub(super) source: OsString,
    pub(super) at: OsString,
    /// The resolved mount point.
    pub(super) point: OsString,
    pub(super) options: MountOptions,
    skip_verification: bool,
    cache: Option<OsString>,
    cache_size: u64,
    expect: Option<Sha256Digest>,
    refresh: Duration,
    imported: Option<OsString>,
    held: Option<OsString>,
    pub(super) keys: Vec<PublicKey>,
    registry: RegistryOptions,
    platform: Option<String>,
    looked_up: Option<Sha256Digest>,
    pub(super) fill: Option<FillOptions>,
}

impl MountConfig {
    pub(super) fn new(
        source: &Path,
        at: &Path,
        point: &Path,
        opening: SourceOptions,
        options: MountOptions,
    ) -> Result<Self> {
        let absolute =
            |path: Option<PathBuf>| path.map(|path| std::path::absolute(path).map(OsString::from)).transpose();
        Ok(Self {
            source: source.into(),
            at: at.into(),
            point: point.into(),
            options,
            skip_verification: !opening.verify,
            cache: absolute(opening.cache)?,
            cache_size: opening.cache_size,
            expect: opening.expect,
            refresh: opening.refresh,
            imported: absolute(opening.imported)?,
            held: absolute(opening.held)?,
            keys: opening.keys,
            registry: opening.registry.with_absolute_paths()?,
            platform: opening.platform.map(|platform| platform.to_string()),
            looked_up: opening.looked_up,
            fill: opening.fill,
        })
    }

    pub(super) fn source_options(&self, is_first: bool) -> SourceOptions {
        let path = |path: &Option<OsString>| path.as_ref().map(PathBuf::from);
        SourceOptions {
            verify: !self.skip_verification,
            cache: path(&self.cache),
            cache_size: self.cache_size,
            expect: self.expect,
            refresh: self.refresh,
            platform: self.platform.as_ref().and_then(|platform| platform.parse().ok()),
            keys: self.keys.clone(),
            registry: self.registry.clone(),
            looked_up: self.looked_up.filter(|_| is_first),
            imported: path(&self.imported),
            held: path(&self.held),
            fill: self.fill,
            starts: Some(if self.options.record {
                StartMode::Record { is_resumed: !is_first }
            } else {
                StartMode::Replay
            }),
        }
    }
}
