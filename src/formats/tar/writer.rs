//! Writes an entry's headers: ustar, with PAX records for what that cannot hold.
//!
//! The bytes depend on the entry alone. Owners are numbers, and no time but mtime is kept.

use tar::{EntryType, Header};

use super::{BLOCK, EntryKind, TarEntry};
use crate::error::Result;

/// These two blocks follow the last entry.
pub(crate) const END: [u8; 2 * BLOCK] = [0; 2 * BLOCK];

const NAME_BYTES: usize = 100;
const LARGEST_ID: u64 = 0o7777777;
/// The largest size or time that a header's field can hold.
const LARGEST_LONG: u64 = 0o77777777777;

/// Returns the zeros that follow `size` bytes of data.
pub(crate) fn padding(size: u64) -> &'static [u8] {
    &END[..(size.wrapping_neg() % BLOCK as u64) as usize]
}

#[derive(Default)]
struct PaxWriter(Vec<u8>);

impl PaxWriter {
    fn push(&mut self, key: &[u8], value: &[u8]) {
        // The length counts its own digits.
        let rest = key.len() + value.len() + " =\n".len();
        let mut length = rest;
        while length != rest + length.to_string().len() {
            length += 1;
        }
        self.0.extend([length.to_string().as_bytes(), b" ", key, b"=", value, b"\n"].concat());
    }

    /// Returns what the header's field is to hold. A number that is too large for it gets a record.
    fn number(&mut self, key: &[u8], number: u64, largest: u64) -> u64 {
        if number > largest {
            self.push(key, number.to_string().as_bytes());
        }
        number.min(largest)
    }

    fn name(&mut self, key: &[u8], name: &[u8], field: &mut [u8; NAME_BYTES]) {
        if name.len() > NAME_BYTES {
            self.push(key, name);
        }
        let length = name.len().min(NAME_BYTES);
        field[..length].copy_from_slice(&name[..length]);
    }

    fn time(&mut self, (seconds, nanos): (i64, u32)) -> u64 {
        let field = (seconds.max(0) as u64).min(LARGEST_LONG);
        if nanos > 0 || field as i64 != seconds {
            // Before 1970 the fraction counts backwards.
            let total = i128::from(seconds) * 1_000_000_000 + i128::from(nanos);
            let (sign, total) = (if total < 0 { "-" } else { "" }, total.abs());
            self.push(b"mtime", format!("{sign}{}.{:09}", total / 1_000_000_000, total % 1_000_000_000).as_bytes());
        }
        field
    }

    fn xattr(&mut self, name: &[u8], value: &[u8]) {
        let mut key = super::pax::XATTR_PREFIX.to_vec();
        for &byte in name {
            match byte {
                b'=' => key.extend(b"%3D"),
                b'%' => key.extend(b"%25"),
                _ => key.push(byte),
            }
        }
        self.push(&key, value);
    }

    /// Returns the extension header and its records, or nothing if there are no records.
    fn into_blocks(self) -> Vec<u8> {
        if self.0.is_empty() {
            return self.0;
        }
        let mut header = Header::new_ustar();
        header.as_old_mut().name[..3].copy_from_slice(b"pax");
        header.set_entry_type(EntryType::XHeader);
        header.set_mode(0o644);
        header.set_size(self.0.len() as u64);
        header.set_cksum();
        [header.as_bytes(), &self.0[..], padding(self.0.len() as u64)].concat()
    }
}

/// Returns all that comes before the entry's data. A file's offset and sparse map are ignored.
pub(crate) fn headers(entry: &TarEntry) -> Result<Vec<u8>> {
    let (mut header, mut records) = (Header::new_ustar(), PaxWriter::default());
    records.name(b"path", &entry.path, &mut header.as_old_mut().name);
    header.set_entry_type(match entry.kind {
        EntryKind::File { .. } => EntryType::Regular,
        EntryKind::HardLink(_) => EntryType::Link,
        EntryKind::Symlink(_) => EntryType::Symlink,
        EntryKind::CharDevice(..) => EntryType::Char,
        EntryKind::BlockDevice(..) => EntryType::Block,
        EntryKind::Directory => EntryType::Directory,
        EntryKind::Fifo => EntryType::Fifo,
    });
    header.set_size(0);
    match &entry.kind {
        &EntryKind::File { size, .. } => header.set_size(records.number(b"size", size, LARGEST_LONG)),
        EntryKind::HardLink(target) | EntryKind::Symlink(target) => {
            records.name(b"linkpath", target, &mut header.as_old_mut().linkname);
        }
        // Linux has 12 and 20 bits for device numbers, which fit the fields.
        &(EntryKind::CharDevice(major, minor) | EntryKind::BlockDevice(major, minor)) => {
            header.set_device_major(major as u32)?;
            header.set_device_minor(minor as u32)?;
        }
        EntryKind::Directory | EntryKind::Fifo => {}
    }
    header.set_mode(entry.permissions.into());
    header.set_uid(records.number(b"uid", entry.uid.into(), LARGEST_ID));
    header.set_gid(records.number(b"gid", entry.gid.into(), LARGEST_ID));
    header.set_mtime(records.time(entry.mtime));
    for (name, value) in &entry.xattrs {
        records.xattr(name, value);
    }
    header.set_cksum();
    let mut blocks = records.into_blocks();
    blocks.extend(header.as_bytes());
    Ok(blocks)
}
