//! A content-addressed store of container layers, Wasm binaries and Miden packages, read as
//! ordinary files. The `mpkgfs` command mounts it; this library reads and fills it without FUSE.
//!
//! Every call blocks until its work is done, so asynchronous code should make it on a thread that may block. No call
//! prints anything or handles a signal; warnings go to [`tracing`]. The folder `examples/` has two short programs.
//!
//! ```
//! # fn main() -> mpkgfs::Result<()> {
//! # let scratch = tempfile::tempdir()?;
//! # let (repo, notes) = (scratch.path().join("repo"), scratch.path().join("notes.txt"));
//! # std::fs::write(&notes, "hello")?;
//! let report = mpkgfs::import(&repo, &[notes], &Default::default())?;
//! assert!(report.failures.is_empty());
//!
//! let source = mpkgfs::Source::open(&repo, &Default::default())?;
//! let mut text = Vec::new();
//! source.lookup("files/notes.txt")?.write_to(&mut text)?;
//! assert_eq!(text, b"hello");
//! # Ok(())
//! # }
//! ```

// Modules below a feature's own do not ask which features are on.
#![cfg_attr(not(all(feature = "miden", feature = "remote", feature = "snapshotter")), allow(dead_code, unused_imports))]

mod cli;
mod content;
mod daemon;
mod digest;
mod doctor;
mod error;
mod formats;
mod fuse;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod ingest;
mod limits;
mod memory;
mod metrics;
mod network;
mod recording;
mod registry;
#[cfg(feature = "remote")]
mod remote;
mod report;
mod signing;
#[cfg(feature = "snapshotter")]
mod snapshotter;
mod source;
mod store;
mod sys;
mod text;
mod upkeep;
mod view;
pub mod wasm;

#[doc(hidden)]
pub use cli::main;
pub use digest::Sha256Digest;
pub use error::{Error, ErrorKind, Result};
pub use formats::Kind;
pub use formats::oci::Platform;
#[cfg(feature = "miden")]
pub use formats::package::pack;
pub use ingest::{ImportOptions, ImportReport, Imported, import, init};
pub use source::SourceOptions;
pub use store::transaction::Added;
pub use store::{HashAlgorithm, StreamFormat};
pub use view::{FileType, Metadata, Node, NodeReader, Source};
