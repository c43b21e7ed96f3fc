//! `gc`, of a repository or of a pushed store.

use std::path::PathBuf;

use clap::Args;
use indicatif::HumanBytes as Bytes;
use serde::Serialize;

use super::output::{Output, counted};
use crate::error::Result;
use crate::text::escape::escaped;
use crate::upkeep::gc::{self, GcReport};

/// Delete what no item and no running mount needs, from a repository or a pushed store
///
/// A pushed store cannot know its readers. It keeps what any catalogue needs that was replaced within --keep.
#[derive(Args)]
#[command(after_help = "Examples:\n  mpkgfs gc repo/ --dry-run\n  mpkgfs gc s3://bucket/store --keep 30d")]
pub(super) struct GcArguments {
    /// A repository, or the folder or s3:// URL of a pushed store
    repo: PathBuf,
    /// Report what would be freed, and delete nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// In a pushed store, keep what was published until this long ago, such as 12h or 0s [default: 7d]
    #[cfg(feature = "remote")]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    keep: Option<std::time::Duration>,
    #[command(flatten)]
    output: Output,
}

impl GcArguments {
    /// The report is all that a dry run is for, so `--quiet` does not hide it.
    fn show<T: Serialize>(&self, report: &T, lines: fn(&T) -> Vec<String>) -> Result<()> {
        if self.dry_run { self.output.print(report, lines) } else { self.output.report(report, lines) }
    }
}

pub(super) fn run(arguments: GcArguments) -> Result<()> {
    let repo = &arguments.repo;
    #[cfg(feature = "remote")]
    if let Some(report) = pushed_store::gc(&arguments)? {
        return arguments.show(&report, pushed_store::collected);
    }
    let mut report = gc::gc(repo, arguments.dry_run)?;
    report.kept_for = super::mount::users_of(repo, &report.pinned);
    arguments.show(&report, collected)
}

fn freed(dry_run: bool, bytes: u64) -> String {
    format!("{} {}", if dry_run { "would free" } else { "freed" }, Bytes(bytes))
}

fn collected(report: &GcReport) -> Vec<String> {
    let (objects, streams) = (counted(report.removed_objects, "object"), counted(report.removed_streams, "stream"));
    let (freed, kept) = (freed(report.dry_run, report.freed_bytes), counted(report.kept_objects, "object"));
    let mut lines = vec![format!("{freed}: {objects} and {streams}; kept {kept}")];
    if report.kept_for_images > 0 {
        let objects = counted(report.kept_for_images, "object");
        lines.push(format!("kept {objects} for cfsctl's images/ alone; `cfsctl gc` frees those it has no use for"));
    }
    if report.streams_in_use > 0 {
        lines.push(format!("kept {} still in use by a mount", counted(report.streams_in_use, "removed stream")));
    }
    lines.extend(
        report.kept_for.iter().map(|user| format!("  {} uses {}", escaped(&user.mountpoint), escaped(&user.item))),
    );
    lines
}

#[cfg(feature = "remote")]
mod pushed_store {
    use std::time::Duration;

    use super::{GcArguments, counted, freed};
    use crate::error::{Result, ensure};
    use crate::remote::gc::{self, StoreGcReport, is_pushed_store};
    use crate::store::repository::{Repository, is_url};

    const USUAL_KEEP: Duration = Duration::from_secs(7 * 24 * 3600);

    /// Returns `None` unless the arguments name a pushed store.
    pub(super) fn gc(GcArguments { repo, dry_run, keep, .. }: &GcArguments) -> Result<Option<StoreGcReport>> {
        if is_pushed_store(repo) && !Repository::exists_at(repo) {
            return gc::gc(repo.as_os_str(), keep.unwrap_or(USUAL_KEEP), *dry_run).map(Some);
        }
        ensure!(!is_url(repo), Refused, "gc takes an s3:// URL, or the folder that a web server serves");
        ensure!(
            keep.is_none() || !Repository::exists_at(repo),
            Refused,
            "--keep is for a pushed store, not a repository"
        );
        Ok(None)
    }

    pub(super) fn collected(report: &StoreGcReport) -> Vec<String> {
        let [packs, maps, catalogues, kept_packs, kept_catalogues] = [
            (report.removed_packs, "pack"),
            (report.removed_maps, "map"),
            (report.removed_catalogues, "catalogue"),
            (report.kept_packs, "pack"),
            (report.kept_catalogues, "catalogue"),
        ]
        .map(|(count, noun)| counted(count as u64, noun));
        let freed = freed(report.dry_run, report.freed_bytes);
        vec![format!("{freed}: {packs}, {maps} and {catalogues}; kept {kept_packs} for {kept_catalogues}")]
    }
}
