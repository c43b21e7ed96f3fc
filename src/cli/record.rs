//! `unrecord`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Subcommand;

use super::output::Output;
use super::source::check_repository_first;
use crate::error::Result;
use crate::text::escape::escaped;
use crate::upkeep::record::{self, UnrecordReport};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Remove what `mount --record` noted for items
    ///
    /// An image's record is kept by layer, so other images lose it for the layers that they share.
    #[command(after_help = "Example:\n  mpkgfs unrecord repo/ demo:1")]
    Unrecord {
        repo: PathBuf,
        /// Items, such as demo:1 or files/rootfs.tar
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
}

pub(super) fn run(Command::Unrecord { repo, paths, output }: Command) -> Result<ExitCode> {
    check_repository_first(&repo, &paths)?;
    output.report(&record::unrecord(&repo, &paths)?, unrecorded)?;
    Ok(ExitCode::SUCCESS)
}

fn unrecorded(report: &UnrecordReport) -> Vec<String> {
    report.unrecorded.iter().map(|path| format!("removed the recorded start of {}", escaped(path))).collect()
}
