//! What comes into a repository: `init`, `import` and `pull`.

mod background_reader;
pub(crate) mod cache;
mod directory;
mod finish;
mod image;
mod import;
mod init;
mod input;
mod kinds;
#[cfg(feature = "snapshotter")]
pub(crate) mod layer;
mod layer_blobs;
pub(crate) mod open;
mod options;
mod package_names;
#[cfg(feature = "remote")]
mod packed_pull;
pub(crate) mod pull;
mod report;
mod streams;

pub use import::import;
pub use init::init;
pub(crate) use init::init_with;
pub use options::ImportOptions;
pub use report::{ImportReport, Imported};
