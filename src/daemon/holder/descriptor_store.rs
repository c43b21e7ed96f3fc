//! Keeps descriptors for the holder's servers, without knowing what they are.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};

#[derive(Default)]
pub(super) struct DescriptorStore {
    /// Each descriptor has the count of additions at the time of its own.
    by_name: HashMap<String, (u64, File)>,
    additions: u64,
}

impl DescriptorStore {
    pub(super) fn insert(&mut self, name: String, descriptor: File) {
        self.additions += 1;
        self.by_name.insert(name, (self.additions, descriptor));
    }

    pub(super) fn remove(&mut self, name: &str) {
        self.by_name.remove(name);
    }

    pub(super) fn additions(&self) -> u64 {
        self.additions
    }

    /// Returns the descriptors that have come since [`Self::additions`] was `seen`.
    pub(super) fn since(&self, seen: u64) -> Vec<(String, BorrowedFd<'_>)> {
        let newer = self.by_name.iter().filter(|(_, (added, _))| *added > seen);
        newer.map(|(name, (_, descriptor))| (name.clone(), descriptor.as_fd())).collect()
    }
}
