//! `pull`, and what it takes from a registry.

mod claims;
mod faults;
mod pull;
mod settings;
