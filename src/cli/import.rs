//! `import`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use indicatif::HumanBytes as Bytes;

use super::output::{Output, counted, finish};
use super::source::{InflationArguments, check_repository_first};
use super::usage_error;
use crate::error::{Result, ensure};
use crate::formats::oci::Platform;
use crate::ingest::{self, ImportOptions, Imported};
use crate::store::repository::{Repository, STAGING_PREFIX};
use crate::sys::interrupt::Watch;
use crate::text::escape::{escaped, escaped_path};

/// Store files, making the repository if need be
///
/// Tars, OCI images, Wasm binaries and Miden packages are split by their structure, and any
/// other file is stored whole. A compressed tar is stored decompressed, and a directory as a tar.
/// A name that exists is replaced.
#[derive(Args)]
#[command(
    after_help = "Examples:\n  mpkgfs import repo/ rootfs.tar app.wasm hello.mpkg\n  docker save debian:12 | mpkgfs import repo/ -"
)]
pub(super) struct ImportArguments {
    repo: PathBuf,
    /// Files, directories or OCI layouts; - is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The name for a single input; NAME:TAG for an image
    #[arg(long)]
    name: Option<OsString>,
    /// The image to take from an index, such as linux/arm64 [default: this machine's]
    #[arg(long)]
    platform: Option<Platform>,
    /// Let a package replace a different one with its name and version
    #[arg(long)]
    force: bool,
    /// Store the bytes as they are, whatever their structure
    #[arg(long)]
    raw: bool,
    /// The folder with blobs/sha256/ for split Wasm [default: the file's folder]
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,
    #[command(flatten)]
    inflation: InflationArguments,
    #[command(flatten)]
    output: Output,
}

pub(super) fn run(arguments: ImportArguments) -> Result<ExitCode> {
    let ImportArguments { repo, files, name, platform, force, raw, store, inflation, output } = arguments;
    if name.is_some() && files.len() > 1 {
        usage_error("--name can be given with one FILE only");
    }
    check_order(&repo, &files)?;
    inflation.apply();
    let _watch = Watch::start()?;
    let report = ingest::import(&repo, &files, &ImportOptions { name, platform, force, raw, fragments: store })?;
    report.failures.iter().for_each(|failure| tracing::error!("{failure}"));
    finish(report.failures.is_empty(), output.report(&report.imported[..], imported))
}

fn check_order(repo: &Path, files: &[PathBuf]) -> Result<()> {
    check_repository_first(repo, files)?;
    let is_ours =
        |name: OsString| name == "lost+found" || name.as_encoded_bytes().starts_with(STAGING_PREFIX.as_bytes());
    let is_full = repo.read_dir().is_ok_and(|entries| entries.flatten().any(|entry| !is_ours(entry.file_name())));
    let last_is_new = files.last().is_some_and(|last| last != Path::new("-") && !last.exists());
    ensure!(
        !is_full || !last_is_new || Repository::exists_at(repo),
        Refused,
        "{}: it is neither a repository nor empty; the arguments may be swapped: the repository comes first",
        escaped_path(repo)
    );
    Ok(())
}

pub(super) fn imported(items: &[Imported]) -> Vec<String> {
    items.iter().map(imported_line).collect()
}

fn imported_line(item: &Imported) -> String {
    let (path, kind, size, added) = (escaped(&item.path), item.kind.name(), Bytes(item.size), &item.added);
    let how = item.decompressed.map(|format| format!(", stored decompressed from {format}")).unwrap_or_default();
    let new = format!("{} ({})", counted(added.new_objects, "new object"), Bytes(added.new_bytes));
    let healed = if added.healed_objects > 0 { format!(", {} healed", added.healed_objects) } else { String::new() };
    let shared = format!("{} shared ({})", added.shared_objects, Bytes(added.shared_bytes));
    let savings = item.savings.map(|savings| {
        format!("; fetched {}, and its packed copy saved {}", Bytes(savings.fetched_bytes), Bytes(savings.saved_bytes))
    });
    format!("{path}: {kind}, {size}{how}; {new}{healed}, {shared}{}", savings.unwrap_or_default())
}
