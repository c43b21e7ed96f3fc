//! Reports, for people and as JSON.

use std::ffi::OsStr;
use std::io::{BufWriter, Write};
use std::path::Path;

use indicatif::HumanBytes as Bytes;
use serde::Serialize;

use super::arguments::Output;
use crate::error::{Context, Result};
use crate::escape::{escaped, escaped_path};
use crate::ingest::dependencies::Resolved;
use crate::ingest::fsck::FsckReport;
use crate::ingest::gc::GcReport;
use crate::ingest::import::Imported;
use crate::ingest::info::{ItemInfo, StoreInfo};
use crate::view::{Effort, FileType, Node, Source};

impl Output {
    /// Prints `value` as JSON, or the lines that `text` makes of it.
    pub(super) fn print<T: Serialize + ?Sized>(self, value: &T, text: impl FnOnce(&T) -> Vec<String>) -> Result<()> {
        let lines = if self.json { vec![serde_json::to_string_pretty(value)?] } else { text(value) };
        let mut out = BufWriter::new(std::io::stdout().lock());
        lines.iter().try_for_each(|line| writeln!(out, "{line}")).and_then(|()| out.flush()).context("standard output")
    }
}

fn counted(count: u64, noun: &str) -> String {
    match count {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

pub(super) fn imported(items: &[Imported]) -> Vec<String> {
    let line = |item: &Imported| {
        let added = &item.added;
        let how = item
            .decompressed
            .map(|compression| format!(", stored decompressed from {compression}"))
            .unwrap_or_default();
        let healed =
            if added.healed_objects > 0 { format!(", {} healed", added.healed_objects) } else { String::new() };
        let (new, shared) = (counted(added.new_objects, "new object"), added.shared_objects);
        let (path, kind, size) = (escaped(&item.path), item.kind.name(), Bytes(item.size));
        format!(
            "{path}: {kind}, {size}{how}; {new} ({}){healed}, {shared} shared ({})",
            Bytes(added.new_bytes),
            Bytes(added.shared_bytes)
        )
    };
    items.iter().map(line).collect()
}

#[cfg(feature = "remote")]
pub(super) fn pushed(report: &crate::store::remote::publish::PushReport) -> Vec<String> {
    let (items, objects) = (counted(report.items as u64, "item"), counted(report.uploaded_objects as u64, "object"));
    let mut lines = vec![format!(
        "pushed {items}: uploaded {objects} ({}), {} present already",
        Bytes(report.uploaded_bytes),
        report.present_objects
    )];
    if report.other_items > 0 {
        lines.push(format!(
            "kept {} that this repository lacks; --prune withdraws them",
            counted(report.other_items as u64, "name")
        ));
    }
    lines.push(format!("catalogue {}", report.catalogue));
    lines
}

pub(super) fn collected(report: &GcReport) -> Vec<String> {
    let (objects, streams) = (counted(report.removed_objects, "object"), counted(report.removed_streams, "stream"));
    let verb = if report.dry_run { "would free" } else { "freed" };
    let mut lines = vec![format!(
        "{verb} {}: {objects} and {streams}; kept {}",
        Bytes(report.freed_bytes),
        counted(report.kept_objects, "object")
    )];
    if report.kept_for_images > 0 {
        lines.push(format!(
            "kept {} for cfsctl's images/ alone; `cfsctl gc` frees those it has no use for",
            counted(report.kept_for_images, "object")
        ));
    }
    if report.streams_in_use > 0 {
        lines.push(format!("kept {} still in use by a mount", counted(report.streams_in_use, "removed stream")));
    }
    lines
}

pub(super) fn checked(report: &FsckReport) -> Vec<String> {
    let mut lines = Vec::new();
    for fault in &report.faults {
        lines.push(escaped(&fault.problem).to_string());
        lines.extend(fault.affects.is_empty().then(|| "  affects no item; `mpkgfs gc` removes it".to_owned()));
        lines.extend(fault.affects.iter().map(|path| format!("  affects {}", escaped(path))));
    }
    let (items, objects) = (counted(report.items as u64, "item"), counted(report.objects as u64, "object"));
    lines.push(format!(
        "checked {items} and {objects} ({}): {}",
        Bytes(report.bytes),
        counted(report.faults.len() as u64, "fault")
    ));
    lines
}

fn saving(saved: i128, logical: u64) -> String {
    let sign = if saved < 0 { "-" } else { "" };
    format!("{sign}{} ({}%)", Bytes(saved.unsigned_abs() as u64), 100 * saved / i128::from(logical.max(1)))
}

pub(super) fn store(info: &StoreInfo) -> Vec<String> {
    let mut lines = vec![format!("{:>11} {:>11} {:>11}  {:<7}  PATH", "LOGICAL", "STORED", "SHARED", "KIND")];
    for item in &info.items {
        let [logical, stored, shared] =
            [item.logical_bytes, item.stored_bytes, item.shared_bytes].map(|bytes| Bytes(bytes).to_string());
        let kind = item.kind.map_or("damaged", |kind| kind.name());
        lines.push(format!("{logical:>11} {stored:>11} {shared:>11}  {kind:<7}  {}", escaped(&item.path)));
    }
    lines.push(String::new());
    lines.push(format!("logical size  {} in {}", Bytes(info.logical_bytes), counted(info.items.len() as u64, "item")));
    lines.push(format!("stored size   {} in {}", Bytes(info.stored_bytes), counted(info.objects as u64, "object")));
    lines.push(format!("saved         {}", saving(info.saved_bytes, info.logical_bytes)));
    if info.unreferenced_bytes > 0 {
        lines.push(format!("unreferenced  {}", Bytes(info.unreferenced_bytes)));
    }
    lines
}

pub(super) fn item(info: &ItemInfo) -> Vec<String> {
    let sizes = &info.sizes;
    let mut rows =
        vec![("path", sizes.path.clone()), ("kind", sizes.kind.map_or("damaged", |kind| kind.name()).to_owned())];
    rows.extend(info.details.iter().map(|(key, value)| (*key, value.clone())));
    let amounts = [
        ("logical size", sizes.logical_bytes),
        ("stored size", sizes.stored_bytes),
        ("shared", sizes.shared_bytes),
        ("exclusive", sizes.exclusive_bytes),
    ];
    rows.extend(amounts.map(|(key, bytes)| (key, Bytes(bytes).to_string())));
    rows.push(("saved", saving(sizes.saved_bytes, sizes.logical_bytes)));
    rows.extend(info.layers.iter().flatten().map(|layer| ("layer", layer.clone())));
    let mut lines: Vec<_> =
        rows.iter().map(|(key, value)| format!("{:<14}{}", key.replace('_', " ") + " ", escaped(value))).collect();
    if let Some(tree) = info.dependencies.as_ref().filter(|tree| !tree.is_empty()) {
        lines.push("dependencies".to_owned());
        dependency_lines(tree, 1, &mut lines);
    }
    lines
}

fn dependency_lines(tree: &[Resolved], depth: usize, lines: &mut Vec<String>) {
    for dependency in tree {
        let wanted = format!("{}@{}", dependency.name, dependency.version);
        let other = dependency
            .package
            .as_ref()
            .filter(|found| **found != wanted)
            .map(|found| format!(" as {}", escaped(found)));
        lines.push(format!(
            "{}{}: {}{}",
            "  ".repeat(depth),
            escaped(&wanted),
            dependency.status,
            other.unwrap_or_default()
        ));
        dependency_lines(&dependency.dependencies, depth + 1, lines);
    }
}

#[derive(Serialize)]
pub(super) struct Listed {
    name: String,
    #[serde(rename = "type")]
    file_type: FileType,
    size: u64,
    /// In octal.
    mode: String,
    uid: u32,
    gid: u32,
    mtime: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
    #[serde(skip)]
    shown: String,
    #[serde(skip)]
    long: String,
}

fn mode_letters(file_type: FileType, permissions: u16) -> String {
    let mut letters = String::from(match file_type {
        FileType::File => '-',
        FileType::Directory => 'd',
        FileType::Symlink => 'l',
        FileType::CharDevice => 'c',
        FileType::BlockDevice => 'b',
        FileType::Fifo => 'p',
    });
    for (class, runs) in [['-', 'x', 'S', 's'], ['-', 'x', 'S', 's'], ['-', 'x', 'T', 't']].into_iter().enumerate() {
        let (bits, special) = (permissions >> (6 - 3 * class), (permissions >> (11 - class)) & 1);
        letters.extend([
            if bits & 4 != 0 { 'r' } else { '-' },
            if bits & 2 != 0 { 'w' } else { '-' },
            runs[usize::from((bits & 1) + 2 * special)],
        ]);
    }
    letters
}

pub(super) fn listed(name: &OsStr, node: &Node, effort: Effort) -> Result<Listed> {
    let (crate::Metadata { file_type, size, permissions, uid, gid, mtime, .. }, _) = node.attributes(effort)?;
    let target = (file_type == FileType::Symlink).then(|| node.read_link()).transpose()?;
    let shown = escaped(name.as_encoded_bytes()).to_string();
    let arrow = target.as_ref().map(|target| format!(" -> {}", escaped_path(target))).unwrap_or_default();
    let long = format!("{} {uid:>5} {gid:>5} {size:>12} {shown}{arrow}", mode_letters(file_type, permissions));
    let (name, target) =
        (name.to_string_lossy().into_owned(), target.map(|target| target.to_string_lossy().into_owned()));
    Ok(Listed { name, file_type, size, mode: format!("{permissions:04o}"), uid, gid, mtime, target, shown, long })
}

pub(super) fn long_line(entry: &Listed) -> Vec<String> {
    vec![entry.long.clone()]
}

pub(super) fn list(source: &Source, path: &Path, long: bool, output: Output) -> Result<()> {
    let effort = if long || output.json { Effort::Moderate } else { Effort::Listing };
    let node = source.lookup(path)?;
    let is_directory =
        |node: &Node| node.attributes(Effort::Listing).is_ok_and(|(metadata, _)| metadata.is_directory());
    let entries = match source.resolve(path).ok().filter(is_directory) {
        Some(directory) => directory.entries()?,
        None => vec![(path.file_name().unwrap_or_default().to_owned(), node)],
    };
    let entries: Vec<_> = entries.iter().map(|(name, node)| listed(name, node, effort)).collect::<Result<_>>()?;
    output.print(&entries, |entries| {
        entries.iter().map(|entry| if long { &entry.long } else { &entry.shown }.clone()).collect()
    })
}
