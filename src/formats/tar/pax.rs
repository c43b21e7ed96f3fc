//! PAX extended headers: records of the form `LENGTH KEY=VALUE\n`.

use super::sparse::SparseRecords;
use super::{Xattrs, decimal, until_nul};
use crate::error::{Result, ensure, error};
use crate::limits;
use crate::text::escape::escaped;

pub(super) const XATTR_PREFIX: &[u8] = b"SCHILY.xattr.";

/// The values that PAX records give in place of an entry's header fields.
#[derive(Default)]
pub(super) struct PaxRecords {
    path: Option<Vec<u8>>,
    sparse_path: Option<Vec<u8>>,
    pub(super) link: Option<Vec<u8>>,
    pub(super) size: Option<u64>,
    pub(super) uid: Option<i128>,
    pub(super) gid: Option<i128>,
    pub(super) mtime: Option<(i64, u32)>,
    pub(super) xattrs: Xattrs,
    pub(super) access_acl: Option<Vec<u8>>,
    pub(super) default_acl: Option<Vec<u8>>,
    pub(super) sparse: SparseRecords,
}

fn skip_blanks(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count()..]
}

/// Returns the digits at the start of `text`, and what follows them.
fn split_digits(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count())
}

struct PaxRecord<'t> {
    whole: &'t [u8],
    key: &'t [u8],
    value: &'t [u8],
}

/// GNU tar allows any number of blanks around the length.
fn first_record(text: &[u8]) -> Option<PaxRecord<'_>> {
    let (length, after_length) = split_digits(skip_blanks(text));
    let key_start = text.len() - skip_blanks(after_length).len();
    if key_start == text.len() - after_length.len() {
        return None;
    }
    let whole = text.get(..decimal(length)?)?;
    let pair = whole.get(key_start..)?.strip_suffix(b"\n")?;
    let equals = memchr::memchr(b'=', pair)?;
    Some(PaxRecord { whole, key: &pair[..equals], value: &pair[equals + 1..] })
}

/// A NUL where a record should begin ends the records.
fn for_each_record(mut text: &[u8], mut visit: impl FnMut(PaxRecord) -> Result<()>) -> Result<()> {
    while !matches!(skip_blanks(text), [] | [0, ..]) {
        let record = first_record(text).ok_or_else(|| error!(Damaged, "a PAX record is malformed"))?;
        text = &text[record.whole.len()..];
        visit(record)?;
    }
    Ok(())
}

/// Returns the records of a global header that can affect later entries.
pub(super) fn inheritable(text: &[u8]) -> Result<Vec<u8>> {
    let mut kept = Vec::new();
    for_each_record(text, |PaxRecord { whole, key, .. }| {
        if matches!(key, b"path" | b"linkpath" | b"size" | b"uid" | b"gid" | b"mtime") || key.starts_with(b"SCHILY.") {
            kept.extend_from_slice(whole);
        }
        Ok(())
    })?;
    let limit = limits::TAR_GLOBAL_BYTES;
    ensure!(kept.len() <= limit, TooLarge, "its global records take over {limit} bytes");
    Ok(kept)
}

/// GNU tar ignores whatever follows the number, such as the exponent that Python writes for a tiny one.
fn parse_time(text: &[u8]) -> Option<(i64, u32)> {
    let sign = usize::from(matches!(text, [b'-' | b'+', ..]));
    let (digits, rest) = split_digits(&text[sign..]);
    let seconds: i64 = decimal(&text[..sign + digits.len()])?;
    let (fraction, _) = split_digits(rest.strip_prefix(b".").unwrap_or_default());
    let nanos = fraction.iter().chain(&[b'0'; 9]).take(9).fold(0, |nanos, digit| nanos * 10 + u32::from(digit - b'0'));
    if !text.starts_with(b"-") {
        return Some((seconds, nanos));
    }
    // Before 1970 the fraction counts backwards, and rounding goes towards the past.
    match nanos + u32::from(fraction.iter().skip(9).any(|&digit| digit != b'0')) {
        0 => Some((seconds, 0)),
        nanos => Some((seconds.checked_sub(1)?, 1_000_000_000 - nanos)),
    }
}

/// GNU tar escapes `=` and `%` in the names of extended attributes, and nothing else.
fn xattr_name(mut key: &[u8]) -> Vec<u8> {
    let mut name = Vec::with_capacity(key.len());
    while let Some((&first, rest)) = key.split_first() {
        let (byte, rest) = match (first, rest) {
            (b'%', [b'3', b'D', rest @ ..]) => (b'=', rest),
            (b'%', [b'2', b'5', rest @ ..]) => (b'%', rest),
            plain => plain,
        };
        name.push(byte);
        key = rest;
    }
    name
}

impl PaxRecords {
    pub(super) fn parse(global: &[u8], own: &[u8]) -> Result<Self> {
        let mut records = Self::default();
        for text in [global, own] {
            for_each_record(text, |PaxRecord { key, value, .. }| {
                records
                    .set(key, value)
                    .ok_or_else(|| error!(Damaged, "the PAX record {} has a bad value", escaped(key)))
            })?;
        }
        Ok(records)
    }

    pub(super) fn path(&self) -> Option<Vec<u8>> {
        self.sparse_path.as_ref().or(self.path.as_ref()).cloned()
    }

    /// Returns `None` for a malformed value. An empty value leaves the header's field in force.
    fn set(&mut self, key: &[u8], value: &[u8]) -> Option<()> {
        fn unless_empty<T>(value: &[u8], parse: impl FnOnce(&[u8]) -> Option<T>) -> Option<Option<T>> {
            if value.is_empty() { Some(None) } else { parse(value).map(Some) }
        }
        let text = || (!value.is_empty()).then(|| until_nul(value).to_vec());
        match key {
            b"path" => self.path = text(),
            b"GNU.sparse.name" => self.sparse_path = text(),
            b"linkpath" => self.link = text(),
            b"size" => {
                self.size = unless_empty(value, |text| decimal(text).filter(|&size| size <= limits::FILE_BYTES))?
            }
            b"uid" => self.uid = unless_empty(value, decimal)?,
            b"gid" => self.gid = unless_empty(value, decimal)?,
            b"mtime" => self.mtime = unless_empty(value, parse_time)?,
            b"SCHILY.acl.access" => self.access_acl = text(),
            b"SCHILY.acl.default" => self.default_acl = text(),
            _ => {
                if let Some(name) = key.strip_prefix(XATTR_PREFIX) {
                    self.xattrs.insert(xattr_name(name), value.to_vec());
                } else if let Some(field) = key.strip_prefix(b"GNU.sparse.") {
                    self.sparse.set(field, value)?;
                }
            }
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::parse_time;

    #[test]
    fn times_keep_nanoseconds_on_both_sides_of_1970() {
        assert_eq!(parse_time(b"12.25"), Some((12, 250_000_000)));
        assert_eq!(parse_time(b"1.1234567899"), Some((1, 123_456_789)));
        assert_eq!(parse_time(b"-0.25"), Some((-1, 750_000_000)));
        assert_eq!(parse_time(b"-1.9999999999"), Some((-2, 0)));
        assert_eq!(parse_time(b"-7"), Some((-7, 0)));
    }

    #[test]
    fn a_time_ends_at_the_first_byte_that_is_no_part_of_it() {
        assert_eq!(parse_time(b"1e-05"), Some((1, 0)));
        assert_eq!(parse_time(b"1.5.3"), Some((1, 500_000_000)));
        assert_eq!(parse_time(b"1.x"), Some((1, 0)));
        assert_eq!(parse_time(b"x1"), None);
    }
}
