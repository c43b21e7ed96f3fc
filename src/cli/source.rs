//! The arguments of every command that reads a source.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::values::parse_size;
use crate::digest::Sha256Digest;
use crate::error::Result;
use crate::source::{Source, SourceOptions};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Switch {
    On,
    Off,
}

#[derive(Args)]
pub(super) struct SourceArguments {
    /// A repository, a folder, a file, or an s3:// or http(s):// URL
    pub(super) source: PathBuf,
    /// Check every byte against its digest
    #[arg(long, default_value = "on")]
    pub(super) verify: Switch,
    /// Keep fetched data and computed block hashes here [default for a URL: $XDG_CACHE_HOME/mpkgfs]
    #[arg(long, value_name = "DIR")]
    pub(super) cache: Option<PathBuf>,
    /// The most fetched data to keep, such as 500M
    #[arg(long, value_name = "SIZE", default_value = "10G", value_parser = parse_size)]
    pub(super) cache_size: u64,
    /// Accept only the remote catalogue with this digest, as push printed it
    #[arg(long, value_name = "DIGEST")]
    pub(super) expect: Option<Sha256Digest>,
}

impl SourceArguments {
    pub(super) fn open(&self) -> Result<Source> {
        Source::open(&self.source, &self.options())
    }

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
}
