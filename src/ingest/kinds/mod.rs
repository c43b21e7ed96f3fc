//! How an input of each kind is stored: one file for a kind, and [`Storers`] to reach it.
//! An image is several files, and has a module of its own.

mod file;
#[cfg(feature = "miden")]
pub(super) mod package;
pub(super) mod tar;
pub(super) mod wasm;

use std::sync::Arc;

use super::input::Input;
use super::options::ImportOptions;
use super::streams::{Stored, Streams};
use crate::error::Result;
use crate::formats::Kind;
use crate::store::repository::Repository;

/// Where and how to store one input.
pub(super) struct Request<'r> {
    pub(super) streams: &'r Streams<'r>,
    pub(super) options: &'r ImportOptions,
    /// The name that it is about to get.
    pub(super) name: &'r [u8],
    /// The input, for messages.
    pub(super) shown: &'r str,
}

pub(super) struct StoredItem {
    pub(super) stream: Stored,
    /// What it turned out to be.
    pub(super) kind: Kind,
    /// Of the original.
    pub(super) size: u64,
}

impl StoredItem {
    /// For a stream whose content is the original.
    fn new(stream: Stored, kind: Kind) -> Self {
        Self { size: stream.size, stream, kind }
    }
}

/// A storer lasts for one import, and can remember its earlier inputs.
trait Storer {
    fn store(&mut self, input: Input, request: &Request) -> Result<StoredItem>;

    /// How much it remembers.
    fn savepoint(&self) -> usize {
        0
    }

    /// Forgets what it has stored since.
    fn roll_back(&mut self, _savepoint: usize) {}
}

pub(super) struct Storers(Vec<(Kind, Box<dyn Storer>)>);

impl Storers {
    pub(super) fn new(_repository: &Arc<Repository>) -> Self {
        Self(vec![
            (Kind::Tar, Box::new(tar::Tars)),
            (Kind::Wasm, Box::new(wasm::Binaries)),
            #[cfg(feature = "miden")]
            (Kind::Package, Box::new(package::Packages::new(_repository))),
        ])
    }

    pub(super) fn savepoint(&self) -> Vec<usize> {
        self.0.iter().map(|(_, storer)| storer.savepoint()).collect()
    }

    /// To be called whenever the transaction is rolled back and goes on.
    pub(super) fn roll_back(&mut self, savepoint: Vec<usize>) {
        for ((_, storer), own) in self.0.iter_mut().zip(savepoint) {
            storer.roll_back(own);
        }
    }

    /// Stores the input's stream. Naming it is left to the caller.
    pub(super) fn store(&mut self, kind: Kind, input: Input, request: &Request) -> Result<StoredItem> {
        match self.0.iter_mut().find(|(known, _)| *known == kind) {
            Some((_, storer)) => storer.store(input, request),
            None => file::Files.store(input, request),
        }
    }
}
