//! Makes names from files safe to print: nothing in them can steer a terminal
//! or forge a line of a log.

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

#[cfg(test)]
mod tests {
    use super::escaped;

    #[test]
    fn control_characters_and_stray_bytes_are_spelled_out() {
        assert_eq!(escaped(b"a\x1b[2J\n\xff").to_string(), r"a\u{1b}[2J\n\xff");
        assert_eq!(escaped("café 日本").to_string(), "café 日本");
    }
}
