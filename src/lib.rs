//! A read-only filesystem over a content-addressed store.

mod content;
mod digest;
mod error;
mod escape;
mod formats;
mod limits;

pub use digest::Sha256Digest;
pub use error::{Error, ErrorKind, Result};
