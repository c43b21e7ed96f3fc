//! The command line. Its doc comments are the help, the manual pages and the completions.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum, ValueHint};

use crate::digest::Sha256Digest;
use crate::formats::oci::Platform;
use crate::formats::wasm::DEFAULT_INLINE_BELOW;
use crate::view::SourceOptions;

/// Mount a content-addressed store of container layers, Wasm binaries and Miden packages
#[derive(Parser)]
#[command(
    name = "mpkgfs",
    version,
    after_help = "Example:\n  mpkgfs import repo/ rootfs.tar app.wasm hello.mpkg\n  mpkgfs mount repo/ /mnt"
)]
pub(super) struct Cli {
    /// The least severe messages to show [default: info]
    #[arg(long, global = true, value_name = "LEVEL")]
    pub(super) log_level: Option<LogLevel>,
    #[command(subcommand)]
    pub(super) command: Command,
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum LogLevel {
    Off,
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Switch {
    On,
    Off,
}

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

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show a source as a read-only filesystem
    ///
    /// Returns once the mount answers, and leaves a daemon. SIGINT or SIGTERM unmounts.
    #[command(
        after_help = "Examples:\n  mpkgfs mount repo/ /mnt\n  mpkgfs mount repo/ /mnt --root images/debian@12/rootfs"
    )]
    Mount(Mount),
    /// Remove a mount, also one whose daemon died
    #[command(visible_alias = "umount", after_help = "Example:\n  mpkgfs unmount /mnt")]
    Unmount {
        #[arg(value_hint = ValueHint::DirPath)]
        mountpoint: PathBuf,
        /// Detach it even if it is in use; open files keep working
        #[arg(short, long)]
        lazy: bool,
        /// Detach it and end the daemon; open files fail
        #[arg(short, long, conflicts_with = "lazy")]
        force: bool,
    },
    /// Make an empty repository
    #[command(after_help = "Example:\n  mpkgfs init repo/ --hash sha512")]
    Init {
        repo: PathBuf,
        /// The hash that names objects
        #[arg(long, default_value = "sha256")]
        hash: Hash,
        /// The splitstream dialect to write
        #[arg(long, default_value = "current")]
        stream_format: Dialect,
    },
    /// Store files, making the repository if need be
    ///
    /// Tars, OCI images, Wasm binaries and Miden packages are split by their structure, and any
    /// other file is stored whole. A compressed tar is stored decompressed. A name that exists is replaced.
    #[command(
        after_help = "Examples:\n  mpkgfs import repo/ rootfs.tar app.wasm hello.mpkg\n  docker save debian:12 | mpkgfs import repo/ -"
    )]
    Import {
        repo: PathBuf,
        /// Files or OCI layouts; - is standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// The name for a single input; NAME:TAG for an image
        #[arg(long)]
        name: Option<OsString>,
        /// The image to take from an index, such as linux/arm64 [default: this machine's]
        #[arg(long)]
        platform: Option<Platform>,
        /// Let a package replace a different one with its name and version
        #[arg(long)]
        force: bool,
        /// Store the bytes as they are, whatever their structure
        #[arg(long)]
        raw: bool,
        /// The folder with blobs/sha256/ for split Wasm [default: the file's folder]
        #[arg(long, value_name = "DIR")]
        store: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
    /// Fetch an image from an OCI registry
    #[command(after_help = "Example:\n  mpkgfs pull repo/ registry.example/team/app:1.2")]
    Pull {
        repo: PathBuf,
        image: String,
        /// NAME:TAG to store it under [default: its full name]
        #[arg(long)]
        name: Option<String>,
        /// The image to take from an index, such as linux/arm64 [default: this machine's]
        #[arg(long)]
        platform: Option<Platform>,
        /// Speak HTTP without TLS
        #[arg(long)]
        plain_http: bool,
        /// Read credentials here [default: where podman and docker keep them]
        #[arg(long, value_name = "FILE")]
        authfile: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
    /// Publish a repository to S3, or to a folder for a web server
    ///
    /// Uploads what is missing, and prints the digest of the new catalogue. S3 takes the usual AWS_* variables.
    #[cfg(feature = "remote")]
    #[command(after_help = "Examples:\n  mpkgfs push repo/ s3://bucket/store\n  mpkgfs push repo/ /srv/www/store")]
    Push {
        repo: PathBuf,
        /// s3://BUCKET/PREFIX, or a folder
        url: OsString,
        /// Withdraw the names that the repository does not have, other pushers' too
        #[arg(long)]
        prune: bool,
        /// Download and check what is there, and upload again what is damaged
        #[arg(long)]
        repair: bool,
        #[command(flatten)]
        output: Output,
    },
    /// List a directory of a source, without mounting
    #[command(after_help = "Example:\n  mpkgfs ls -l repo/ layers/rootfs.tar/etc")]
    Ls {
        #[command(flatten)]
        source: SourceArguments,
        /// As a mount shows it [default: the top]
        path: Option<PathBuf>,
        /// Show modes, owners and sizes
        #[arg(short, long)]
        long: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Write a file of a source to standard output
    #[command(after_help = "Example:\n  mpkgfs cat repo/ packages/hello@0.1.0/manifest.toml")]
    Cat {
        #[command(flatten)]
        source: SourceArguments,
        /// As a mount shows it
        path: PathBuf,
    },
    /// Copy a file or a directory of a source to disk
    #[command(after_help = "Example:\n  mpkgfs extract repo/ packages/hello@0.1.0 hello/")]
    Extract {
        #[command(flatten)]
        source: SourceArguments,
        /// As a mount shows it
        path: PathBuf,
        /// Becomes PATH; it must be new, or an empty folder
        dest: PathBuf,
    },
    /// Show a store's sizes and savings, or one item's details
    #[command(after_help = "Examples:\n  mpkgfs info repo/\n  mpkgfs info repo/ packages/hello@0.1.0")]
    Info {
        #[command(flatten)]
        source: SourceArguments,
        /// An item, as a mount shows it
        path: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
    /// Remove items; gc frees their space
    #[command(after_help = "Example:\n  mpkgfs rm repo/ files/rootfs.tar images/demo@1")]
    Rm {
        repo: PathBuf,
        /// Items, as a mount shows them
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
    /// Delete what no item and no running mount needs
    #[command(after_help = "Example:\n  mpkgfs gc repo/ --dry-run")]
    Gc {
        repo: PathBuf,
        /// Report what would be freed, and delete nothing
        #[arg(short = 'n', long)]
        dry_run: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Check every object, stream, ref, signature and digest
    ///
    /// Exits 1 if there is a fault. Importing the original again heals a damaged object.
    #[command(after_help = "Example:\n  mpkgfs fsck repo/")]
    Fsck {
        #[command(flatten)]
        source: SourceArguments,
        #[command(flatten)]
        output: Output,
    },
    /// Make a Miden package from a directory
    #[cfg(feature = "miden")]
    #[command(after_help = "Example:\n  mpkgfs pack hello/ -o hello.mpkg")]
    Pack {
        /// Holds manifest.toml, the WIT and lib/
        dir: PathBuf,
        /// The .mpkg to write; - is standard output
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
    },
    /// Split, splice or digest a Wasm binary
    #[command(subcommand, after_help = "Example:\n  mpkgfs wasm split app.wasm -o app.split.wasm")]
    Wasm(Wasm),
    /// Print shell completions
    #[command(after_help = "Example:\n  mpkgfs completions bash > ~/.local/share/bash-completion/completions/mpkgfs")]
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages to a folder
    #[command(after_help = "Example:\n  mpkgfs manpages ~/.local/share/man/man1")]
    Manpages { dir: PathBuf },
}

#[derive(Subcommand)]
pub(super) enum Wasm {
    /// Move custom sections, data segments and nested binaries into fragments
    #[command(after_help = "Example:\n  mpkgfs wasm split app.wasm -o out/app.split.wasm")]
    Split {
        #[command(flatten)]
        files: WasmFiles,
        /// Leave smaller parts in place; 0 gives the canonical form
        #[arg(long, value_name = "BYTES", default_value_t = DEFAULT_INLINE_BELOW, value_parser = parse_size)]
        inline_below: u64,
    },
    /// Put a split binary together again
    #[command(after_help = "Example:\n  mpkgfs wasm splice out/app.split.wasm -o app.wasm")]
    Splice(WasmFiles),
    /// Print the digest that all forms of a binary share
    #[command(after_help = "Example:\n  mpkgfs wasm digest app.wasm")]
    Digest {
        file: PathBuf,
        /// Accepted and not needed: a digest reads no fragment
        #[arg(long, hide = true)]
        store: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Args)]
pub(super) struct WasmFiles {
    pub(super) file: PathBuf,
    /// The file to write; - is standard output
    #[arg(short, long, value_name = "OUT")]
    pub(super) output: PathBuf,
    /// The folder with blobs/sha256/ [default: the split file's folder]
    #[arg(long, value_name = "DIR")]
    pub(super) store: Option<PathBuf>,
}

#[derive(Args, Clone, Copy)]
pub(super) struct Output {
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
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

#[derive(Args)]
pub(super) struct Mount {
    #[command(flatten)]
    pub(super) source: SourceArguments,
    #[arg(value_hint = ValueHint::DirPath)]
    pub(super) mountpoint: PathBuf,
    /// Stay attached, and log to standard error
    #[arg(short, long)]
    pub(super) foreground: bool,
    /// Let other users in; the kernel then enforces owners, modes and ACLs
    #[arg(long)]
    pub(super) allow_other: bool,
    /// Mount only this path of the source
    #[arg(long, value_name = "PATH")]
    pub(super) root: Option<PathBuf>,
    /// Let the kernel read large files directly; needs root, and fs-verity or --verify off
    #[arg(long)]
    pub(super) passthrough: bool,
    /// How often to ask a URL for new names
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = parse_seconds)]
    pub(super) refresh: Duration,
    /// How many requests to serve at once [default: by the number of cores]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub(super) threads: Option<u16>,
    /// Once mounted, log to this file and not to the system log
    #[arg(long, value_name = "FILE")]
    pub(super) log_file: Option<PathBuf>,
    /// Options as in fstab: any flag above (allow_other, verify=off), and suid, dev, noexec, fsname=NAME
    #[arg(short = 'o', value_name = "OPTIONS")]
    pub(super) options: Vec<String>,
}

/// `4096`, `64K`, `1.5GiB`. Every unit is a power of 1024.
fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let power = ["", "K", "M", "G", "T"]
        .iter()
        .position(|known| ["", "B", "IB"].iter().any(|tail| unit == format!("{known}{tail}")));
    let bytes = number.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024f64.powi(power as i32));
    bytes
        .filter(|bytes| (0.0..=i64::MAX as f64).contains(bytes))
        .map(|bytes| bytes as u64)
        .ok_or_else(|| "expected a size such as 4096, 500M or 10G".into())
}

fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.trim_end_matches('s').parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or_else(|| "expected a number of seconds".into())
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_an_example() {
        let mut pending = vec![Cli::command()];
        while let Some(command) = pending.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(help.contains("Example") && help.contains("mpkgfs "), "{}", command.get_name());
            pending.extend(command.get_subcommands().cloned());
        }
    }

    #[test]
    fn sizes_take_binary_units() {
        assert_eq!(
            ["0", "12B", "64k", "1.5MiB", "2 GB"].map(|text| parse_size(text).unwrap()),
            [0, 12, 65536, 3 << 19, 2 << 30]
        );
        assert!(["", "-1", "1X", "9999999999T"].iter().all(|text| parse_size(text).is_err()));
    }
}
