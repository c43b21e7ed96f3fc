//! Bytes in JSON, for `#[serde(with = "crate::text::byte_string")]`: text as it is, and the rest percent-encoded.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use serde::{Deserialize, Deserializer, Serializer};

const ENCODED: &AsciiSet = &CONTROLS.add(b'%');

pub(crate) fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&percent_encode(bytes, ENCODED))
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
    Ok(percent_decode_str(&String::deserialize(deserializer)?).collect())
}
