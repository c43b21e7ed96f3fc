//! `ls`, `cat` and `extract`: what a mount would show, without mounting.

pub(super) mod listing;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Subcommand;

use super::output::{Output, stdout};
use super::source::SourceArguments;
use crate::error::Result;
use crate::view;

#[derive(Subcommand)]
pub(super) enum Command {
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
}

pub(super) fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Ls { source, path, long, output } => {
            listing::list(&source.open()?, &path.unwrap_or_default(), long, output)?
        }
        Command::Cat { source, path } => source.open()?.resolve(path)?.write_to(&mut stdout()?)?,
        Command::Extract { source, path, dest } => {
            let source = source.open()?;
            // `images/x/layers/0` means the layer, and a link to a file means the link.
            let node =
                source.resolve(&path).ok().filter(|node| node.metadata().is_ok_and(|metadata| metadata.is_directory()));
            view::extract::extract(&node.map_or_else(|| source.lookup(&path), Ok)?, &dest)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
