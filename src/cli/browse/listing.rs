//! The lines of `ls`.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use chrono::{DateTime, Datelike, Local};
use serde::Serialize;

use crate::cli::output::Output;
use crate::error::Result;
use crate::text::escape::{escaped, escaped_path, spelled};
use crate::view::{Effort, FileType, Node, Source};

#[derive(Clone, Copy)]
pub(super) struct ListStyle {
    pub(super) long: bool,
    pub(super) recursive: bool,
    pub(super) output: Output,
    /// Whether an entry that fails ends its directory's listing, so that the caller can heal the source and try again.
    pub(super) is_strict: bool,
}

#[derive(Serialize)]
pub(in crate::cli) struct ListedEntry {
    name: String,
    /// The path from the top of the source, in a recursive listing.
    #[serde(skip_serializing_if = "Option::is_none")]
    path: Option<String>,
    #[serde(rename = "type")]
    file_type: FileType,
    size: u64,
    /// The permissions, in octal.
    mode: String,
    uid: u32,
    gid: u32,
    mtime: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
    #[serde(skip)]
    shown: String,
    #[serde(skip)]
    pub(in crate::cli) long: String,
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

/// Formats a time in the local zone. A time that has no year of four digits is shown in seconds.
fn date(mtime: i64) -> String {
    match DateTime::from_timestamp(mtime, 0).filter(|time| (1..9999).contains(&time.year())) {
        Some(time) => time.with_timezone(&Local).format("%Y-%m-%d %H:%M").to_string(),
        None => mtime.to_string(),
    }
}

pub(in crate::cli) fn listed(name: &OsStr, node: &Node, effort: Effort) -> Result<ListedEntry> {
    let crate::Metadata { file_type, size, permissions, uid, gid, mtime, .. } = node.attributes(effort)?.metadata;
    let target = (file_type == FileType::Symlink).then(|| node.read_link()).transpose()?;
    let shown = escaped(name.as_encoded_bytes()).to_string();
    let arrow = target.as_ref().map(|target| format!(" -> {}", escaped_path(target))).unwrap_or_default();
    let (letters, date) = (mode_letters(file_type, permissions), date(mtime));
    let long = format!("{letters} {uid:>5} {gid:>5} {size:>12} {date:>16} {shown}{arrow}");
    let (name, mode) = (spelled(name.as_encoded_bytes()), format!("{permissions:04o}"));
    let target = target.map(|target| spelled(target.as_os_str().as_encoded_bytes()));
    Ok(ListedEntry { name, path: None, file_type, size, mode, uid, gid, mtime, target, shown, long })
}

fn is_directory(node: &Node) -> bool {
    node.attributes(Effort::Listing).is_ok_and(|found| found.metadata.is_directory())
}

impl ListStyle {
    fn effort(self) -> Effort {
        if self.long || self.output.json { Effort::Moderate } else { Effort::Listing }
    }

    /// Describes the entries of the directory at `path`. As with ls(1), one that fails is reported and left out.
    fn describe(self, path: &Path, entries: &[(OsString, Node)]) -> Result<Vec<ListedEntry>> {
        let mut described = Vec::new();
        for (name, node) in entries {
            match listed(name, node, self.effort()) {
                Ok(entry) if self.recursive => {
                    let path = Some(spelled(path.join(name).as_os_str().as_encoded_bytes()));
                    described.push(ListedEntry { path, ..entry });
                }
                Ok(entry) => described.push(entry),
                Err(error) if self.is_strict => return Err(error),
                Err(error) => tracing::error!("{error}"),
            }
        }
        Ok(described)
    }

    fn print(self, heading: &[String], entries: &[ListedEntry]) -> Result<()> {
        let lines = entries.iter().map(|entry| if self.long { &entry.long } else { &entry.shown });
        self.output.print(entries, |_| heading.iter().chain(lines).cloned().collect())
    }
}

/// Returns whether all of it could be listed.
pub(super) fn list(source: &Source, path: &Path, style: ListStyle) -> Result<bool> {
    let node = source.lookup(path)?;
    let Some(directory) = source.resolve(path).ok().filter(is_directory) else {
        let entry = listed(path.file_name().unwrap_or_default(), &node, style.effort())?;
        return style.print(&[], &[entry]).map(|()| true);
    };
    if style.recursive {
        return list_tree(directory, path, style);
    }
    let entries = directory.entries()?;
    let described = style.describe(path, &entries)?;
    style.print(&[], &described).map(|()| described.len() == entries.len())
}

/// Text has a heading for each directory, as with ls(1). JSON is one array. Symlinks are not followed.
fn list_tree(top: Node, path: &Path, style: ListStyle) -> Result<bool> {
    let (mut pending, mut all, mut complete) = (vec![(path.components().collect::<PathBuf>(), top)], Vec::new(), true);
    let mut heading = Vec::new();
    while let Some((path, directory)) = pending.pop() {
        let (described, entries) =
            match directory.entries().and_then(|entries| Ok((style.describe(&path, &entries)?, entries))) {
                Ok(found) => found,
                // Nothing has been printed for the top, so the caller can still heal the source and try again.
                Err(error) if heading.is_empty() => return Err(error),
                Err(error) => {
                    tracing::error!("{error}");
                    complete = false;
                    continue;
                }
            };
        complete &= described.len() == entries.len();
        heading.push(format!("{}:", escaped_path(if path == Path::new("") { Path::new(".") } else { &path })));
        if style.output.json {
            all.extend(described);
        } else {
            style.print(&heading, &described)?;
        }
        heading = vec![String::new()];
        let below = entries.into_iter().rev().filter(|(_, node)| is_directory(node));
        pending.extend(below.map(|(name, node)| (path.join(name), node)));
    }
    if style.output.json {
        style.print(&[], &all)?;
    }
    Ok(complete)
}
