//! The names of a live directory, in the order of the cookies by which a reader resumes a listing.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use parking_lot::Mutex;

/// The cookies and names of a directory, sorted. No cookie is 0.
pub(super) type Listing = Arc<[(u64, Vec<u8>)]>;

/// Hashes the name, so that a listing that spans a change neither skips nor repeats an entry that stayed.
fn cookie_of(name: &[u8]) -> u64 {
    (BuildHasherDefault::<DefaultHasher>::default().hash_one(name) >> 2) + 1
}

/// Keeps the listings of one state of a source, by the directory's path.
#[derive(Default)]
pub(super) struct Listings(Mutex<HashMap<Vec<u8>, Listing>>);

impl Listings {
    /// Returns the listing of `path`, which the first call makes from `names`. A name may come more than once.
    pub(super) fn get(&self, path: &[u8], names: impl FnOnce() -> Vec<Vec<u8>>) -> Listing {
        if let Some(listing) = self.0.lock().get(path) {
            return listing.clone();
        }
        let mut listing: Vec<_> = names().into_iter().map(|name| (cookie_of(&name), name)).collect();
        listing.sort_unstable();
        listing.dedup();
        self.0.lock().entry(path.to_vec()).or_insert(listing.into()).clone()
    }
}
