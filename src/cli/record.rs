//! `unrecord`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Subcommand;

use super::output::Output;
use crate::error::Result;
use crate::escape::escaped;
use crate::upkeep::record::{self, UnrecordReport};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Remove what `mount --record` noted for items
    ///
    /// An image's record is kept by layer, so other images lose it for the layers that they share.
    #[command(after_help = "Example:\n  mpkgfs unrecord repo/ images/demo@1")]
    Unrecord {
        repo: PathBuf,
        /// Items, as a mount shows them
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
}

pub(super) fn run(Command::Unrecord { repo, paths, output }: Command) -> Result<ExitCode> {
    output.print(&record::unrecord(&repo, &paths)?, unrecorded)?;
    Ok(ExitCode::SUCCESS)
}

fn unrecorded(report: &UnrecordReport) -> Vec<String> {
    report.unrecorded.iter().map(|path| format!("removed the recorded start of {}", escaped(path))).collect()
}
