//! `pull` and `export`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use clap::Subcommand;

use super::import::imported;
use super::output::{Output, check_not_input, write_output};
use super::registry_flags::{RegistryFlags, read_keys};
use super::source::{InflationArguments, SourceArguments, Switch, check_repository_first, image_in, is_store};
use crate::error::{Result, ensure};
use crate::formats::oci::Platform;
use crate::ingest::ImportOptions;
use crate::ingest::pull::{PullOptions, pull};
use crate::registry::is_image_url;
use crate::sys::interrupt::Watch;
use crate::upkeep::export::export;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Fetch an image, Wasm or a package from an OCI registry
    ///
    /// Logins, certificates, mirrors and short names are those that podman and docker have on this machine.
    #[command(after_help = "Example:\n  mpkgfs pull repo/ registry.example/team/app:1.2")]
    Pull {
        repo: PathBuf,
        image: String,
        /// NAME:TAG to store it under [default: its full name]
        #[arg(long)]
        name: Option<OsString>,
        /// The image to take from an index, such as linux/arm64 [default: this machine's]
        #[arg(long)]
        platform: Option<Platform>,
        /// Let a package replace a different one with its name and version
        #[arg(long)]
        force: bool,
        /// Accept only what this public key has signed, as with `cosign sign --key`; may be repeated
        #[arg(long, value_name = "PUB.pem")]
        key: Vec<PathBuf>,
        /// Fetch whole layers, even if the image has a packed copy from which less would do
        #[arg(long)]
        no_packed: bool,
        #[command(flatten)]
        registry: RegistryFlags,
        #[command(flatten)]
        inflation: InflationArguments,
        #[command(flatten)]
        output: Output,
    },
    /// Write an image as an archive for podman load, docker load or skopeo
    #[command(
        after_help = "Examples:\n  mpkgfs export repo/ app:1 -o app.tar\n  mpkgfs export repo/ app:1 | podman load"
    )]
    Export {
        #[command(flatten)]
        source: SourceArguments,
        /// NAME:TAG, or images/NAME@TAG; it may be left out for a docker:// source
        image: Option<PathBuf>,
        /// Where to write it; - is standard output
        #[arg(short, long, value_name = "FILE", default_value = "-")]
        output: PathBuf,
    },
}

pub(super) fn run(command: Command) -> Result<()> {
    match command {
        Command::Pull { repo, image, name, platform, force, key, no_packed, registry, inflation, output } => {
            check_repository_first(&repo, &[PathBuf::from(&image)])?;
            inflation.apply();
            let _watch = Watch::start()?;
            let import = ImportOptions { name, platform, force, ..ImportOptions::default() };
            let options = PullOptions { import, registry: registry.options(), keys: read_keys(&key)?, no_packed };
            output.report(&pull(&repo, &image, &options)?[..], imported)
        }
        Command::Export { mut source, image, output } => {
            ensure!(
                output != Path::new("-") || !io::stdout().is_terminal(),
                Refused,
                "an archive is not for a terminal; name a file with -o, or pipe it"
            );
            source.check_image_is_named(image.as_deref());
            check_not_input(&output, std::slice::from_ref(&source.source))?;
            // Opening a URL starts threads, so the watch of `write_output` would come too late.
            let _watch = Watch::start()?;
            // What is written before a copy is found damaged stays, so it must have been verified.
            if !is_store(&source.source) || is_image_url(&source.source) {
                source.verify = Switch::On;
            }
            source.with_source(image.as_slice(), |source| {
                // A wrong name is to fail before the output is opened.
                source.read(|source| image_in(source, image.as_deref()))?;
                write_output(&output, |out| {
                    out.copy_from(source, |source, out| export(&*image_in(source, image.as_deref())?, out))
                })
            })
        }
    }
}
