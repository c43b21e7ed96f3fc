//! `unrecord`.

use std::path::PathBuf;

use clap::Args;

use super::output::Output;
use super::source::check_repository_first;
use crate::error::Result;
use crate::text::escape::escaped;
use crate::upkeep::record::unrecord;

/// Remove what `mount --record` noted for items
///
/// An image's record is kept by layer, so other images lose it for the layers that they share.
#[derive(Args)]
#[command(after_help = "Example:\n  mpkgfs unrecord repo/ demo:1")]
pub(super) struct UnrecordArguments {
    repo: PathBuf,
    /// Items, such as demo:1 or files/rootfs.tar
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    output: Output,
}

pub(super) fn run(UnrecordArguments { repo, paths, output }: UnrecordArguments) -> Result<()> {
    check_repository_first(&repo, &paths)?;
    output.report(&unrecord(&repo, &paths)?, |report| {
        report.unrecorded.iter().map(|path| format!("removed the recorded start of {}", escaped(path))).collect()
    })
}
