//! What reaches the user beside a result: warnings, progress bars and panic messages.

pub(crate) mod panic;
pub(crate) mod progress;
mod warning;

pub(crate) use warning::warn_once;
