//! `info`, `rm`, `tag` and `fsck`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Subcommand;
use indicatif::HumanBytes as Bytes;

use super::browse::listing::listed;
use super::gc;
use super::output::{Output, counted, finish};
use super::source::{SourceArguments, check_repository_first};
use crate::error::Result;
use crate::ingest::cache::CopyCheck;
use crate::source::SourceOptions;
use crate::text::escape::escaped;
use crate::upkeep::details::ResolvedDependency;
use crate::upkeep::fsck::{self, FsckReport};
use crate::upkeep::info::{self, ItemInfo, StoreInfo};
use crate::upkeep::remove;
use crate::upkeep::tag::{self, Tagged};
use crate::view::{Effort, Source, Want};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show a store's sizes and savings, or one item's details
    #[command(after_help = "Examples:\n  mpkgfs info repo/\n  mpkgfs info repo/ packages/hello@0.1.0")]
    Info {
        #[command(flatten)]
        source: SourceArguments,
        /// An item: its name, or its path in a mount
        path: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
    /// Remove items; gc frees their space
    #[command(
        after_help = "Examples:\n  mpkgfs rm repo/ rootfs.tar demo:1\n  mpkgfs rm -r repo/ images/registry.example"
    )]
    Rm {
        repo: PathBuf,
        /// Items: their names, or their paths in a mount
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
        /// Take a folder of items too, and remove all that are below it
        #[arg(short, visible_short_alias = 'R', long)]
        recursive: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Give an item another name as well
    ///
    /// No data is copied. A name that exists is replaced.
    #[command(
        after_help = "Examples:\n  mpkgfs tag repo/ app:1.2 app:stable\n  mpkgfs tag repo/ rootfs.tar base/v1.tar"
    )]
    Tag {
        repo: PathBuf,
        /// An item: its name, or its path in a mount
        old: PathBuf,
        /// NAME:TAG for an image, and otherwise a name under files/
        new: OsString,
        #[command(flatten)]
        output: Output,
    },
    Gc(gc::GcArguments),
    /// Check every object, stream, ref, signature and digest
    ///
    /// Exits 1 if there is a fault. Importing the original again heals a damaged object.
    #[command(after_help = "Example:\n  mpkgfs fsck repo/")]
    Fsck {
        #[command(flatten)]
        source: SourceArguments,
        #[command(flatten)]
        output: Output,
    },
}

pub(super) fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Info { source, path, output } => {
            source.with_source(path.as_slice(), |source| {
                source.read(|source| show_info(source, path.as_deref(), output))
            })?;
        }
        Command::Tag { repo, old, new, output } => {
            check_repository_first(&repo, &[old.clone(), new.clone().into()])?;
            output.report(&tag::tag(&repo, &old, &new)?, tagged)?;
        }
        Command::Rm { repo, paths, recursive, output } => {
            check_repository_first(&repo, &paths)?;
            output.report(&remove::remove(&repo, &paths, recursive)?, |removed| {
                removed.iter().map(|path| format!("removed {}", escaped(path))).collect()
            })?;
        }
        Command::Gc(arguments) => gc::run(arguments)?,
        Command::Fsck { source, output } => {
            // It is the server that is being checked, so nothing may come from an earlier fetch.
            let scratch = crate::store::repository::is_url(&source.source).then(tempfile::tempdir).transpose()?;
            let cache = scratch.as_ref().map(|scratch| scratch.path().to_owned());
            let (options, _copy) = source.prepare(CopyCheck::Reimport, None)?;
            if !options.keys.is_empty() {
                // Only the usual cache knows whether a newer catalogue has been seen.
                Source::open_in_place(&source.source, &options)?;
            }
            let options = SourceOptions { verify: true, cache, cache_size: 512 << 20, ..options };
            let report = fsck::fsck(&Source::open_in_place(&source.source, &options)?, &source.source)?;
            let is_intact = report.faults.is_empty();
            let printed = if is_intact { output.report(&report, checked) } else { output.print(&report, checked) };
            return finish(is_intact, printed);
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn show_info(source: &Source, path: Option<&Path>, output: Output) -> Result<()> {
    let Some(path) = path else { return output.print(&info::store_info(source)?, store) };
    let full = source.full_path(path, Want::File)?;
    if source.item_at(&full)?.is_some() {
        return output.print(&info::item_info(source, path)?, item);
    }
    output.print(&listed(full.as_os_str(), &source.lookup(&full)?, Effort::Exact)?, |entry| vec![entry.long.clone()])
}

fn tagged(report: &Tagged) -> Vec<String> {
    let replaced = if report.replaced { ", which replaces another item of that name" } else { "" };
    vec![format!("{} is now also {}{replaced}", escaped(&report.from), escaped(&report.path))]
}

fn checked(report: &FsckReport) -> Vec<String> {
    let mut lines = Vec::new();
    for fault in &report.faults {
        lines.push(escaped(&fault.problem).to_string());
        lines.extend(fault.affects.is_empty().then(|| "  affects no item; `mpkgfs gc` removes it".to_owned()));
        lines.extend(fault.affects.iter().map(|path| format!("  affects {}", escaped(path))));
    }
    let (items, objects) = (counted(report.items as u64, "item"), counted(report.objects as u64, "object"));
    let faults = counted(report.faults.len() as u64, "fault");
    lines.push(format!("checked {items} and {objects} ({}): {faults}", Bytes(report.bytes)));
    lines
}

fn saving(saved: i128, logical: u64) -> String {
    let sign = if saved < 0 { "-" } else { "" };
    format!("{sign}{} ({}%)", Bytes(saved.unsigned_abs() as u64), 100 * saved / i128::from(logical.max(1)))
}

fn store(info: &StoreInfo) -> Vec<String> {
    let mut lines = vec![format!("{:>11} {:>11} {:>11}  {:<7}  PATH", "LOGICAL", "STORED", "SHARED", "KIND")];
    for item in &info.items {
        let [logical, stored, shared] =
            [item.logical_bytes, item.stored_bytes, item.shared_bytes].map(|bytes| Bytes(bytes).to_string());
        let kind = item.kind.map_or("damaged", |kind| kind.name());
        let note = if item.recorded_start.is_some() { "  (recorded start)" } else { "" };
        lines.push(format!("{logical:>11} {stored:>11} {shared:>11}  {kind:<7}  {}{note}", escaped(&item.path)));
    }
    lines.push(String::new());
    lines.push(format!("logical size  {} in {}", Bytes(info.logical_bytes), counted(info.items.len() as u64, "item")));
    lines.push(format!("stored size   {} in {}", Bytes(info.stored_bytes), counted(info.objects as u64, "object")));
    lines.push(format!("saved         {}", saving(info.saved_bytes, info.logical_bytes)));
    lines.extend(info.disk_bytes.map(|bytes| format!("on disk       {}", Bytes(bytes))));
    if info.unreferenced_bytes > 0 {
        lines.push(format!("unreferenced  {}", Bytes(info.unreferenced_bytes)));
    }
    lines
}

fn item(info: &ItemInfo) -> Vec<String> {
    let sizes = &info.sizes;
    let mut rows =
        vec![("path", sizes.path.clone()), ("kind", sizes.kind.map_or("damaged", |kind| kind.name()).to_owned())];
    rows.extend(info.details.facts.iter().map(|(key, value)| (*key, value.clone())));
    let amounts = [
        ("logical size", sizes.logical_bytes),
        ("stored size", sizes.stored_bytes),
        ("shared", sizes.shared_bytes),
        ("exclusive", sizes.exclusive_bytes),
    ];
    rows.extend(amounts.map(|(key, bytes)| (key, Bytes(bytes).to_string())));
    rows.push(("saved", saving(sizes.saved_bytes, sizes.logical_bytes)));
    if let Some(start) = &sizes.recorded_start {
        let ranges = counted(start.ranges as u64, "range");
        rows.push(("recorded", format!("a start of {} in {ranges}", Bytes(start.bytes))));
    }
    rows.extend(info.details.layers.iter().flatten().map(|layer| ("layer", layer.clone())));
    let mut lines: Vec<_> =
        rows.iter().map(|(key, value)| format!("{:<14}{}", key.replace('_', " ") + " ", escaped(value))).collect();
    if let Some(tree) = info.details.dependencies.as_ref().filter(|tree| !tree.is_empty()) {
        lines.push("dependencies".to_owned());
        dependency_lines(tree, 1, &mut lines);
    }
    lines
}

fn dependency_lines(tree: &[ResolvedDependency], depth: usize, lines: &mut Vec<String>) {
    for dependency in tree {
        let wanted = format!("{}@{}", dependency.name, dependency.version);
        let other = dependency.package.as_ref().filter(|found| **found != wanted);
        let other = other.map(|found| format!(" as {}", escaped(found))).unwrap_or_default();
        lines.push(format!("{}{}: {}{other}", "  ".repeat(depth), escaped(&wanted), dependency.status));
        dependency_lines(&dependency.dependencies, depth + 1, lines);
    }
}
