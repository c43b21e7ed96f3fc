//! `pull`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Subcommand;

use super::import::imported;
use super::output::Output;
use crate::error::Result;
use crate::formats::oci::Platform;
use crate::ingest::pull::{self, PullOptions};

#[derive(Subcommand)]
pub(super) enum Command {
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
}

pub(super) fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Pull { repo, image, name, platform, plain_http, authfile, output } => {
            output.print(
                &pull::pull(&repo, &image, &PullOptions { name, platform, plain_http, auth_file: authfile })?[..],
                imported,
            )?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
