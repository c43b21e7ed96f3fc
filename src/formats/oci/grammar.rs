//! The grammar that registries and engines require of the parts of an image's name.

/// The limit on a name counts all that comes before the tag.
pub(crate) const NAME_BYTES: usize = 255;
pub(crate) const TAG_BYTES: usize = 128;

pub(crate) fn is_path_part(part: &str) -> bool {
    let is_letter = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_separator = |run: &str| matches!(run, "." | "_" | "__") || run.bytes().all(|byte| byte == b'-');
    part.starts_with(is_letter) && part.ends_with(is_letter) && part.split(is_letter).all(is_separator)
}

pub(crate) fn is_tag(tag: &str) -> bool {
    let plain = tag.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    plain && (1..=TAG_BYTES).contains(&tag.len()) && !tag.starts_with(['.', '-'])
}
