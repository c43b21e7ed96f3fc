//! `push`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use indicatif::HumanBytes as Bytes;

use super::output::{Output, counted};
use super::source::check_repository_first;
use crate::error::Result;
use crate::remote::publish::{PushOptions, PushReport};

/// Publish a repository to S3, or to a folder for a web server
///
/// Uploads what is missing, and prints the digest of the new catalogue. S3 takes the usual AWS_* variables
/// and the profiles in ~/.aws.
#[derive(Args)]
#[command(after_help = "Examples:\n  mpkgfs push repo/ s3://bucket/store\n  mpkgfs push repo/ /srv/www/store")]
pub(super) struct PushArguments {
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
}

pub(super) fn run(PushArguments { repo, url, prune, repair, output }: PushArguments) -> Result<()> {
    check_repository_first(&repo, &[url.clone().into()])?;
    output.report(&crate::upkeep::push::push(&repo, &url, &PushOptions { prune, repair })?, pushed)
}

fn pushed(report: &PushReport) -> Vec<String> {
    let (items, objects) = (counted(report.items as u64, "item"), counted(report.uploaded_objects as u64, "object"));
    let (size, present) = (Bytes(report.uploaded_bytes), report.present_objects);
    let mut lines = vec![format!("pushed {items}: uploaded {objects} ({size}), {present} present already")];
    if report.recorded_items > 0 {
        lines.push(format!("{} with a recorded start", counted(report.recorded_items as u64, "item")));
    }
    if report.other_items > 0 {
        let names = counted(report.other_items as u64, "name");
        lines.push(format!("kept {names} that this repository lacks; --prune withdraws them"));
    }
    lines.push(format!("catalogue {}", report.catalogue));
    lines
}
