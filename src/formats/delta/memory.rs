//! Frames kept in memory, for tests and fuzzing.

use std::collections::HashMap;

use super::FrameStore;
use crate::content::Content;
use crate::error::{Result, error};
use crate::store::{HashAlgorithm, ObjectId, verity};

#[derive(Clone, Default)]
pub(crate) struct MemoryStore(pub(super) HashMap<ObjectId, Vec<u8>>);

impl FrameStore for MemoryStore {
    fn open(&self, id: &ObjectId) -> Result<Content> {
        Ok(self.0.get(id).ok_or_else(|| error!(NotFound, "it is missing"))?.clone().into())
    }

    fn put(&mut self, frame: &[u8]) -> Result<ObjectId> {
        let id = verity::id_of(HashAlgorithm::Sha256, frame);
        self.0.insert(id, frame.to_vec());
        Ok(id)
    }
}
