//! `init`.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use crate::error::Result;
use crate::store::repository::RepositorySettings;
use crate::store::{HashAlgorithm, StreamFormat};

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Hash {
    Sha256,
    Sha512,
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Dialect {
    /// What cfsctl reads and writes
    Current,
    /// The earlier draft, which cfsctl cannot read
    Draft,
}

/// Make an empty repository
#[derive(Args)]
#[command(after_help = "Examples:\n  mpkgfs init repo/ --hash sha512\n  mpkgfs init repo/ --verity")]
pub(super) struct InitArguments {
    repo: PathBuf,
    /// The hash that names objects
    #[arg(long, default_value = "sha256")]
    hash: Hash,
    /// The splitstream dialect to write
    #[arg(long, default_value = "current")]
    stream_format: Dialect,
    /// Have the kernel check every read of the stored data, with fs-verity (ext4, f2fs or btrfs)
    #[arg(long)]
    verity: bool,
}

pub(super) fn run(InitArguments { repo, hash, stream_format, verity }: InitArguments) -> Result<()> {
    let algorithm = match hash {
        Hash::Sha256 => HashAlgorithm::Sha256,
        Hash::Sha512 => HashAlgorithm::Sha512,
    };
    let stream_format = match stream_format {
        Dialect::Current => StreamFormat::Current,
        Dialect::Draft => StreamFormat::Draft,
    };
    crate::ingest::init_with(&repo, RepositorySettings { algorithm, stream_format, sealed: verity })
}
