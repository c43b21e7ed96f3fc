//! The repository: what it stores, what survives in it, and what it keeps beside its objects.

mod faults;
mod formats;
mod index_files;
mod streams;
mod wasm_deltas;
