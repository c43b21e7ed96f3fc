//! What an import or a pull has done.

use serde::Serialize;

use crate::error::Error;
use crate::formats::Kind;
use crate::store::transaction::Added;

/// One item that was stored.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Imported {
    /// Where a mount shows it.
    pub path: String,
    /// What it is.
    pub kind: Kind,
    /// The size of the original; for an image, of its layers together.
    pub size: u64,
    /// The compression that was undone, if any.
    pub decompressed: Option<&'static str>,
    /// What was new, and what was shared.
    #[serde(flatten)]
    pub added: Added,
}

/// What [`import`](crate::import) did with its inputs.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ImportReport {
    /// These are on disk.
    pub imported: Vec<Imported>,
    /// One for each input that failed. Such an input leaves nothing behind.
    pub failures: Vec<Error>,
}
