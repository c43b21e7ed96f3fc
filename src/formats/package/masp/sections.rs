//! The named sections that end a masp. Their bytes stay in the file and are not looked into.

use std::collections::BTreeSet;
use std::ops::Range;

use miden_core::serde::ByteReader;

use super::header::read_label;
use crate::content::Content;
use crate::error::{Result, ensure};
use crate::formats::package::mast::WireReader;
use crate::limits::package::{LABEL_BYTES, SEGMENTS};
use crate::text::escape::escaped;

/// A section's name and the numbers around it fit in this much.
const HEADER_BYTES: u64 = LABEL_BYTES + 32;
/// This limit leaves room in a file name for a suffix that makes it distinct.
const NAME_CHARS: usize = 200;

pub(super) struct Section {
    pub(super) name: String,
    /// A path that is safe, and distinct from that of every other section.
    pub(super) path: String,
    pub(super) data: Range<u64>,
}

/// The sections from `position` to the end of `file`, in their order.
pub(super) fn read(file: &Content, mut position: u64) -> Result<Vec<Section>> {
    let window_at = |position| file.slice(position..file.size())?.head(HEADER_BYTES);
    let window = window_at(position)?;
    let mut reader = WireReader::new(&window);
    let count = reader.count("sections", SEGMENTS)?;
    position += reader.position() as u64;

    let (mut sections, mut names) = (Vec::new(), BTreeSet::new());
    for index in 0..count {
        let window = window_at(position)?;
        let mut reader = WireReader::new(&window);
        let (name, size) = (read_label(&mut reader)?, reader.read_usize()? as u64);
        let start = position + reader.position() as u64;
        ensure!(size <= file.size() - start, Damaged, "`{}` runs past the end of the file", escaped(&name));
        position = start + size;
        // A valid name has no `~`, so a cleaned name cannot meet one that came as it is.
        let path = if is_valid(&name) && names.insert(name.clone()) {
            format!("sections/{name}")
        } else {
            let cleaned: String = name.chars().take(NAME_CHARS).map(|c| if is_plain(c) { c } else { '_' }).collect();
            format!("sections/{cleaned}~{index}")
        };
        sections.push(Section { name, path, data: start..position });
    }
    ensure!(position == file.size(), Damaged, "{} stray bytes follow them", file.size() - position);
    Ok(sections)
}

fn is_valid(name: &str) -> bool {
    name.len() <= NAME_CHARS
        && name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(is_plain)
}

fn is_plain(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_')
}
