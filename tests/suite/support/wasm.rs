//! Wasm binaries, made section by section.

pub const MODULE: &[u8] = b"\0asm\x01\0\0\0";
pub const COMPONENT: &[u8] = b"\0asm\x0d\0\x01\0";

/// `value` in at least `width` bytes.
pub fn leb128(value: usize, width: usize) -> Vec<u8> {
    let length = width.max((usize::BITS - value.leading_zeros()).div_ceil(7) as usize).max(1);
    (0..length).map(|at| ((value >> (7 * at)) & 0x7f) as u8 | if at + 1 < length { 0x80 } else { 0 }).collect()
}

pub fn sized(bytes: &[u8], width: usize) -> Vec<u8> {
    [&leb128(bytes.len(), width), bytes].concat()
}

pub fn section(id: u8, body: &[u8]) -> Vec<u8> {
    [&[id], &sized(body, 0)[..]].concat()
}

pub fn custom(name: &str, data: &[u8]) -> Vec<u8> {
    section(0, &[&sized(name.as_bytes(), 0), data].concat())
}

/// A data section of passive segments.
pub fn data(segments: &[Vec<u8>]) -> Vec<u8> {
    let body = segments.iter().flat_map(|segment| [&[1], &sized(segment, 0)[..]].concat());
    section(11, &leb128(segments.len(), 0).into_iter().chain(body).collect::<Vec<_>>())
}
