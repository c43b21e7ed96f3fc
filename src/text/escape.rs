//! Makes names from files safe to print: nothing in them can steer a terminal
//! or forge a line of a log. Also spells a name that is not UTF-8 for JSON, and reads that back.

use std::fmt::{self, Display, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub(crate) struct Escaped<'a>(&'a [u8]);

pub(crate) fn escaped<T: AsRef<[u8]> + ?Sized>(name: &T) -> Escaped<'_> {
    Escaped(name.as_ref())
}

pub(crate) fn escaped_path(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_bytes())
}

fn reorders_text(c: char) -> bool {
    matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                if c.is_control() || reorders_text(c) {
                    write!(f, "{}", c.escape_default())?;
                } else {
                    f.write_char(c)?;
                }
            }
            for byte in chunk.invalid() {
                write!(f, "\\x{byte:02x}")?;
            }
        }
        Ok(())
    }
}

/// The byte that `text` begins with the spelling of: `\x80` to `\xff`, or `\x5c` for a backslash.
fn spelled_byte(text: &[u8]) -> Option<u8> {
    let digits = text.strip_prefix(b"\\x")?.get(..2)?;
    let mut byte = [0];
    hex::decode_to_slice(digits, &mut byte).ok()?;
    let is_ours = !digits.iter().any(u8::is_ascii_uppercase) && (byte[0] >= 0x80 || byte[0] == b'\\');
    is_ours.then_some(byte[0])
}

/// A name as text. Different names stay different, and nearly every UTF-8 name stays as it is:
/// only a backslash that would be taken for a spelling is spelled out too.
pub(crate) fn spelled(name: &[u8]) -> String {
    let mut text = String::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        for (position, c) in chunk.valid().char_indices() {
            match spelled_byte(&chunk.valid().as_bytes()[position..]) {
                Some(_) => text.push_str("\\x5c"),
                None => text.push(c),
            }
        }
        for byte in chunk.invalid() {
            text.push_str(&format!("\\x{byte:02x}"));
        }
    }
    text
}

/// The name that [`spelled`] made `text` of.
pub(crate) fn unspelled(mut text: &[u8]) -> Vec<u8> {
    let mut name = Vec::with_capacity(text.len());
    while let Some(&first) = text.first() {
        let (byte, length) = spelled_byte(text).map_or((first, 1), |byte| (byte, 4));
        name.push(byte);
        text = &text[length..];
    }
    name
}

#[cfg(test)]
mod tests {
    use super::{escaped, spelled, unspelled};

    #[test]
    fn a_spelled_name_reads_back_as_itself() {
        assert_eq!(spelled(b"x\xfe"), r"x\xfe");
        assert_eq!(spelled(br"x\xfe"), r"x\x5cxfe");
        assert_eq!(spelled(r"café\x2d.mount".as_bytes()), r"café\x2d.mount");
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let parts: [&[u8]; 8] = [b"\\", b"\\x", b"x", b"5c", b"fe", b"\xfe", b"\xc3", b"\xa9"];
            let name: Vec<u8> = (0..6).flat_map(|_| parts[random.usize(..parts.len())]).copied().collect();
            assert_eq!(unspelled(spelled(&name).as_bytes()), name);
        }
    }

    #[test]
    fn control_characters_and_stray_bytes_are_spelled_out() {
        assert_eq!(escaped(b"a\x1b[2J\n\xff").to_string(), r"a\u{1b}[2J\n\xff");
        assert_eq!(escaped("café 日本").to_string(), "café 日本");
    }
}
