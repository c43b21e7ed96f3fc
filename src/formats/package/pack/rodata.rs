//! Read-only data, from `[rodata]` or from `rodata/`, as whole words of field
//! elements in order of address.

use miden_core::Felt;
use miden_core::serde::Deserializable;

use super::directory::Directory;
use crate::error::{Context, Result, bail, ensure, error};
use crate::limits::package::PACK_BYTES;
use crate::text::escape::escaped;

const ELEMENT_BYTES: usize = 8;
const WORD_BYTES: usize = 4 * ELEMENT_BYTES;

#[derive(Clone, Copy, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Encoding {
    /// Every four bytes become one element.
    Bytes,
    /// Every eight bytes are one element already.
    Words,
}

pub(super) struct Segment {
    base: u32,
    data: Vec<u8>,
    /// The line or the file that it came from.
    origin: String,
}

impl Segment {
    pub(super) fn new(base: u32, data: Vec<u8>, encoding: Encoding, origin: String) -> Result<Self> {
        let segment = Self { base, data: to_words(data, encoding).context(&origin)?, origin };
        ensure!(segment.end() <= 1 << u32::BITS, Damaged, "{}: it runs past the last address", segment.origin);
        Ok(segment)
    }

    /// Addresses count words, so padding ends where the last word of data does and never causes an overlap.
    fn end(&self) -> u64 {
        u64::from(self.base) + (self.data.len() / WORD_BYTES) as u64
    }
}

pub(super) fn parse_address(text: &str) -> Result<u32> {
    (text.strip_prefix("0x").or(text.strip_prefix("0X")))
        .filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
        .and_then(|digits| u32::from_str_radix(digits, 16).ok())
        .ok_or_else(|| error!(Damaged, "`{}` is not an address from 0x0 to 0xffffffff", escaped(text)))
}

/// Returns each segment's base and data.
pub(super) fn read(directory: &Directory, declared: Option<Vec<Segment>>) -> Result<Vec<(u32, Vec<u8>)>> {
    let is_declared = declared.is_some();
    let mut segments = match declared {
        Some(declared) => declared,
        None => {
            directory.visible_entries("rodata")?.iter().map(|path| load_file(directory, path)).collect::<Result<_>>()?
        }
    };
    segments.sort_by_key(|segment| segment.base);
    for (first, second) in segments.iter().zip(segments.iter().skip(1)) {
        let (here, there, base) = (&second.origin, &first.origin, first.base);
        ensure!(base != second.base, Damaged, "{here}: the address {base:#x} is also given by {there}");
        // Files in rodata/ come from a tool, which may mean them to overlap.
        if is_declared && first.end() > second.base.into() {
            bail!(Damaged, "{here}: it overlaps the words {base:#x} to {:#x} of {there}", first.end() - 1);
        }
    }
    Ok(segments.into_iter().map(|segment| (segment.base, segment.data)).collect())
}

fn load_file(directory: &Directory, path: &str) -> Result<Segment> {
    let origin = directory.show(path);
    let address = path.strip_prefix("rodata/").and_then(|name| name.strip_suffix(".bin"));
    let Some(Ok(base)) = address.map(parse_address) else {
        bail!(Damaged, "{origin}: name it for its address, as in 0x1f.bin, or list it in [rodata]");
    };
    Segment::new(base, directory.read(path, PACK_BYTES)?, Encoding::Words, origin)
}

fn to_words(data: Vec<u8>, encoding: Encoding) -> Result<Vec<u8>> {
    let mut elements = match encoding {
        Encoding::Bytes => {
            let mut elements = vec![0; data.len().div_ceil(4) * ELEMENT_BYTES];
            for (element, chunk) in elements.chunks_mut(ELEMENT_BYTES).zip(data.chunks(4)) {
                element[..chunk.len()].copy_from_slice(chunk);
            }
            elements
        }
        Encoding::Words => {
            let (elements, rest) = data.as_chunks::<ELEMENT_BYTES>();
            ensure!(rest.is_empty(), Damaged, "{} bytes is not a whole number of 8-byte field elements", data.len());
            if let Some(index) = elements.iter().position(|element| Felt::read_from_bytes(element).is_err()) {
                let (offset, value) = (index * ELEMENT_BYTES, u64::from_le_bytes(elements[index]));
                bail!(Damaged, "the value {value:#x} at byte {offset} is too large for a field element");
            }
            data
        }
    };
    elements.resize(elements.len().next_multiple_of(WORD_BYTES), 0);
    Ok(elements)
}
