//! `push`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Subcommand;
use indicatif::HumanBytes as Bytes;

use super::output::{Output, counted};
use super::source::check_repository_first;
use crate::error::Result;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Publish a repository to S3, or to a folder for a web server
    ///
    /// Uploads what is missing, and prints the digest of the new catalogue. S3 takes the usual AWS_* variables
    /// and the profiles in ~/.aws.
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
}

pub(super) fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Push { repo, url, prune, repair, output } => {
            check_repository_first(&repo, &[url.clone().into()])?;
            let options = crate::remote::publish::PushOptions { prune, repair };
            output.report(&crate::upkeep::push::push(&repo, &url, &options)?, pushed)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn pushed(report: &crate::remote::publish::PushReport) -> Vec<String> {
    let (items, objects) = (counted(report.items as u64, "item"), counted(report.uploaded_objects as u64, "object"));
    let mut lines = vec![format!(
        "pushed {items}: uploaded {objects} ({}), {} present already",
        Bytes(report.uploaded_bytes),
        report.present_objects
    )];
    if report.recorded_items > 0 {
        lines.push(format!("{} with a recorded start", counted(report.recorded_items as u64, "item")));
    }
    if report.other_items > 0 {
        lines.push(format!(
            "kept {} that this repository lacks; --prune withdraws them",
            counted(report.other_items as u64, "name")
        ));
    }
    lines.push(format!("catalogue {}", report.catalogue));
    lines
}
