//! Text files as editors save them: UTF-8 or UTF-16, with or without a byte-order mark, and with any line ends.

/// The text with LF for its line ends, or else the line at fault and the cause.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, (usize, &'static str)> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err((1, "it is UTF-32")),
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
        // No text that we read begins with a NUL, so this is UTF-16 without a mark.
        [1..=0xff, 0, ..] => from_utf16(bytes, u16::from_le_bytes),
        [0, 1..=0xff, ..] => from_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map(String::from)
            .map_err(|cause| (line_at(bytes, cause.valid_up_to()), "this line is not UTF-8")),
    }?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// The line, counted from 1, that holds the byte at `offset`.
fn line_at(text: &[u8], offset: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..offset.min(text.len())]).count()
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, (usize, &'static str)> {
    let (pairs, odd) = bytes.as_chunks();
    let text: String = char::decode_utf16(pairs.iter().map(|&pair| unit(pair))).map_while(Result::ok).collect();
    if odd.is_empty() && text.encode_utf16().count() == pairs.len() {
        Ok(text)
    } else {
        Err((line_at(text.as_bytes(), text.len()), "this line is not valid UTF-16"))
    }
}
