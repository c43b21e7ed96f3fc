//! Turns bytes into text: files as editors save them, and names for messages and for JSON.

pub(crate) mod byte_string;
mod decode;
pub(crate) mod escape;

pub(crate) use decode::decode;
