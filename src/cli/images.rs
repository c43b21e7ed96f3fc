//! `pull` and `export`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

use super::import::imported;
use super::output::{Output, check_not_input, write_output};
use super::source::{InflationArguments, SourceArguments, Switch, check_repository_first, is_store};
use crate::error::{Result, ensure};
use crate::formats::oci::Platform;
use crate::ingest::{ImportOptions, pull};
use crate::registry;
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
        /// NAME:TAG, or images/NAME@TAG
        image: PathBuf,
        /// Where to write it; - is standard output
        #[arg(short, long, value_name = "FILE", default_value = "-")]
        output: PathBuf,
    },
}

#[derive(Args)]
pub(super) struct RegistryFlags {
    /// Speak HTTP without TLS
    #[arg(long)]
    plain_http: bool,
    /// With false, accept any certificate, or plain HTTP [default: as registries.conf says]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    tls_verify: Option<bool>,
    /// Read credentials here [default: where podman and docker keep them]
    #[arg(long, value_name = "FILE")]
    authfile: Option<PathBuf>,
    /// Trust the *.crt here, and show its *.cert and *.key [default: the registry's folder in certs.d]
    #[arg(long, value_name = "DIR")]
    cert_dir: Option<PathBuf>,
}

impl RegistryFlags {
    pub(super) fn options(&self) -> registry::RegistryOptions {
        registry::RegistryOptions {
            plain_http: self.plain_http,
            tls_verify: self.tls_verify,
            auth_file: self.authfile.clone(),
            cert_dir: self.cert_dir.clone(),
        }
    }
}

pub(super) fn run(command: Command) -> Result<()> {
    match command {
        Command::Pull { repo, image, name, platform, force, registry, inflation, output } => {
            check_repository_first(&repo, &[PathBuf::from(&image)])?;
            inflation.apply();
            let _watch = Watch::start()?;
            let options = ImportOptions { name, platform, force, ..ImportOptions::default() };
            output.report(&pull::pull(&repo, &image, &options, &registry.options())?[..], imported)
        }
        Command::Export { mut source, image, output } => {
            ensure!(
                output != Path::new("-") || !io::stdout().is_terminal(),
                Refused,
                "an archive is not for a terminal; name a file with -o, or pipe it"
            );
            check_not_input(&output, std::slice::from_ref(&source.source))?;
            // Opening a URL starts threads, so the watch of `write_output` would come too late.
            let _watch = Watch::start()?;
            // What is written before a copy is found damaged stays, so it must have been verified.
            if !is_store(&source.source) {
                source.verify = Switch::On;
            }
            source.with_source(std::slice::from_ref(&image), |source| {
                // A wrong name is to fail before the output is opened.
                source.read(|source| source.image(&image))?;
                write_output(&output, |out| out.copy_from(source, |source, out| export(&*source.image(&image)?, out)))
            })
        }
    }
}
