//! `pull` and what it takes from a registry, and the packed copies that `push` adds there.

mod claims;
mod faults;
#[cfg(feature = "remote")]
mod packed;
mod pull;
mod settings;
