//! The directory that an item of each kind is shown as.

mod images;
mod masp;
mod packages;
mod sharing;
mod tars;
mod wasm;
