//! What an import or a pull has done.

use serde::Serialize;

use crate::error::Error;
use crate::formats::Kind;
use crate::store::transaction::Added;

/// One item that was stored.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Imported {
    /// The path at which a mount shows the item.
    pub path: String,
    /// The item's kind.
    pub kind: Kind,
    /// The size of the original; for an image, of its layers together.
    pub size: u64,
    /// The compression that was undone, if any.
    pub decompressed: Option<&'static str>,
    /// How many of the item's objects were new, and how many shared.
    #[serde(flatten)]
    pub added: Added,
    #[serde(flatten)]
    pub(crate) savings: Option<Savings>,
}

/// What a pull has gained by an image's packed copy.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Savings {
    /// The bytes that were fetched for the layers, from the copy and as blobs.
    pub(crate) fetched_bytes: u64,
    /// So many more would have been fetched without the copy.
    pub(crate) saved_bytes: u64,
}

/// What [`import`](crate::import) did with its inputs.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ImportReport {
    /// The items that were stored. They are on disk.
    pub imported: Vec<Imported>,
    /// An error for each input that failed. Such an input leaves nothing behind.
    pub failures: Vec<Error>,
}
