//! The lines of `ls`.

use std::ffi::OsStr;
use std::path::Path;

use serde::Serialize;

use crate::cli::output::Output;
use crate::error::Result;
use crate::escape::{escaped, escaped_path};
use crate::source::Source;
use crate::view::{Effort, FileType, Node};

#[derive(Serialize)]
pub(in crate::cli) struct Listed {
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

pub(in crate::cli) fn listed(name: &OsStr, node: &Node, effort: Effort) -> Result<Listed> {
    let crate::Metadata { file_type, size, permissions, uid, gid, mtime, .. } = node.attributes(effort)?.metadata;
    let target = (file_type == FileType::Symlink).then(|| node.read_link()).transpose()?;
    let shown = escaped(name.as_encoded_bytes()).to_string();
    let arrow = target.as_ref().map(|target| format!(" -> {}", escaped_path(target))).unwrap_or_default();
    let long = format!("{} {uid:>5} {gid:>5} {size:>12} {shown}{arrow}", mode_letters(file_type, permissions));
    let (name, target) =
        (name.to_string_lossy().into_owned(), target.map(|target| target.to_string_lossy().into_owned()));
    Ok(Listed { name, file_type, size, mode: format!("{permissions:04o}"), uid, gid, mtime, target, shown, long })
}

pub(in crate::cli) fn long_line(entry: &Listed) -> Vec<String> {
    vec![entry.long.clone()]
}

pub(in crate::cli) fn list(source: &Source, path: &Path, long: bool, output: Output) -> Result<()> {
    let effort = if long || output.json { Effort::Moderate } else { Effort::Listing };
    let node = source.lookup(path)?;
    let is_directory = |node: &Node| node.attributes(Effort::Listing).is_ok_and(|found| found.metadata.is_directory());
    let entries = match source.resolve(path).ok().filter(is_directory) {
        Some(directory) => directory.entries()?,
        None => vec![(path.file_name().unwrap_or_default().to_owned(), node)],
    };
    let entries: Vec<_> = entries.iter().map(|(name, node)| listed(name, node, effort)).collect::<Result<_>>()?;
    output.print(&entries, |entries| {
        entries.iter().map(|entry| if long { &entry.long } else { &entry.shown }.clone()).collect()
    })
}
