//! The fields of one 512-byte header block: v7, ustar or GNU.

use std::ops::Range;

use super::accounts::{AccountKind, Accounts};
use super::{BLOCK, until_nul};
use crate::error::{Result, error};
use crate::limits;

const NAME: Range<usize> = 0..100;
const MODE: Range<usize> = 100..108;
const UID: Range<usize> = 108..116;
const GID: Range<usize> = 116..124;
const SIZE: Range<usize> = 124..136;
const MTIME: Range<usize> = 136..148;
const CHECKSUM: Range<usize> = 148..156;
const TYPE_FLAG: usize = 156;
const LINK: Range<usize> = 157..257;
const MAGIC: Range<usize> = 257..265;
const OWNER_NAME: Range<usize> = 265..297;
const GROUP_NAME: Range<usize> = 297..329;
const DEVICE_MAJOR: Range<usize> = 329..337;
const DEVICE_MINOR: Range<usize> = 337..345;
const PREFIX: Range<usize> = 345..500;

const USTAR_MAGIC: &[u8] = b"ustar\0";
const GNU_MAGIC: &[u8] = b"ustar  \0";

pub(super) struct Header<'b>(pub(super) &'b [u8; BLOCK]);

/// A number is octal text or, with the top bit set, big-endian two's complement.
fn parse_number(field: &[u8]) -> Option<i128> {
    if field[0] & 0x80 != 0 {
        let first = i128::from((field[0] << 1) as i8 >> 1);
        return Some(field[1..].iter().fold(first, |number, &byte| (number << 8) | i128::from(byte)));
    }
    let text = field.strip_prefix(b"\0").unwrap_or(field).trim_ascii_start();
    let mut digits = text.iter().take_while(|&&byte| byte != 0 && !byte.is_ascii_whitespace());
    let octal = digits
        .try_fold(0u64, |number, digit| matches!(digit, b'0'..=b'7').then(|| (number << 3) | u64::from(digit & 7)));
    octal.map(i128::from)
}

fn number<T: TryFrom<i128>>(field: &[u8], name: &str) -> Result<T> {
    let number = parse_number(field).ok_or_else(|| error!(Damaged, "its {name} is not a number"))?;
    T::try_from(number).map_err(|_| error!(Damaged, "its {name}, {number}, is out of range"))
}

/// Parses a size or an offset.
pub(super) fn length(field: &[u8], name: &str) -> Result<u64> {
    Some(number(field, name)?)
        .filter(|&length| length <= limits::FILE_BYTES)
        .ok_or_else(|| error!(TooLarge, "its {name} is more than a file can have"))
}

impl Header<'_> {
    pub(super) fn has_magic(&self) -> bool {
        matches!(&self.0[MAGIC], b"ustar\x0000" | GNU_MAGIC)
    }

    /// Old programs summed signed bytes, so either sum counts.
    pub(super) fn checksum_matches(&self) -> bool {
        let field = &self.0[CHECKSUM];
        // The sum never wraps, but a wrapping sum lets the loop be vectorised.
        let total =
            |bytes: &[u8], part: u8| bytes.iter().fold(0i32, |sum, &byte| sum.wrapping_add((byte & part).into()));
        let sum = |part| i128::from(total(self.0, part) - total(field, part));
        let unsigned = sum(0xff) + 8 * i128::from(b' ');
        parse_number(field)
            .is_some_and(|stored| stored != 0 && (stored == unsigned || stored == unsigned - 2 * sum(0x80)))
    }

    pub(super) fn type_flag(&self) -> u8 {
        self.0[TYPE_FLAG]
    }

    pub(super) fn path(&self) -> Vec<u8> {
        let (name, prefix) = (until_nul(&self.0[NAME]), until_nul(&self.0[PREFIX]));
        if self.0[MAGIC].starts_with(USTAR_MAGIC) && !prefix.is_empty() {
            [prefix, b"/", name].concat()
        } else {
            name.to_vec()
        }
    }

    pub(super) fn link(&self) -> Vec<u8> {
        until_nul(&self.0[LINK]).to_vec()
    }

    pub(super) fn size(&self) -> Result<u64> {
        length(&self.0[SIZE], "size")
    }

    pub(super) fn permissions(&self) -> Result<u16> {
        number(&self.0[MODE], "mode").map(|mode: i128| (mode & 0o7777) as u16)
    }

    /// GNU tar reads an id only if it does not know the name, so some archives have rubbish there.
    pub(super) fn id(&self, kind: AccountKind, accounts: &mut Accounts) -> Result<i128> {
        let (field, name, what) = match kind {
            AccountKind::User => (&self.0[UID], &self.0[OWNER_NAME], "owner"),
            AccountKind::Group => (&self.0[GID], &self.0[GROUP_NAME], "group"),
        };
        let mut by_name = || accounts.id_of(kind, str::from_utf8(until_nul(name)).ok()?).map(i128::from);
        if field.trim_ascii().is_empty() {
            return Ok(by_name().unwrap_or(0));
        }
        number(field, what).or_else(|error| by_name().ok_or(error))
    }

    pub(super) fn mtime(&self) -> Result<i64> {
        number(&self.0[MTIME], "time")
    }

    pub(super) fn device(&self) -> Result<(u64, u64)> {
        // A v7 header ends before these fields.
        if !self.0[MAGIC].starts_with(b"ustar") {
            return Ok((0, 0));
        }
        Ok((number(&self.0[DEVICE_MAJOR], "device number")?, number(&self.0[DEVICE_MINOR], "device number")?))
    }
}

#[cfg(test)]
mod tests {
    use super::parse_number;

    #[test]
    fn numbers_are_octal_or_base_256() {
        assert_eq!(parse_number(b"  0644 \0"), Some(0o644));
        assert_eq!(parse_number(&[0; 8]), Some(0));
        assert_eq!(parse_number(b"0000009\0"), None);
        assert_eq!(parse_number(&[0x80, 0, 0, 2, 0, 0, 0, 1]), Some((2 << 32) + 1));
        assert_eq!(parse_number(&[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xfe]), Some(-2));
    }
}
