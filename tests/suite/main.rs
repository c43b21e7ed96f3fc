//! The tests that run the real binary. They are one program, so that a change in `src/` is linked once.
// The support for a feature's tests does not ask which features are on.
#![cfg_attr(not(all(feature = "miden", feature = "remote", feature = "snapshotter")), allow(dead_code))]

mod command_line;
mod engines;
mod import;
mod library;
mod mount;
mod registry;
mod remote;
mod store;
mod structure;
mod support;
mod trees;
mod vm;
