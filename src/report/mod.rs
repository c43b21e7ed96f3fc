//! What long work tells its user on the way: warnings and progress bars.

pub(crate) mod progress;
mod warning;

pub(crate) use warning::warn_once;
