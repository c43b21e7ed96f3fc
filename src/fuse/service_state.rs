//! What the threads of a server share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::handover::{Header, Ledger};
use super::inodes::{Adoption, Inodes};
use super::notifier::Kernel;
use super::passthrough::Passthrough;
use super::prefetch::{Lister, Readahead, Visitor};
use super::workers::Shift;
use super::{Settings, Supervisor};
use crate::source::Source;

pub(super) struct State {
    pub(super) source: Arc<Source>,
    pub(super) settings: Settings,
    pub(super) supervisor: Arc<dyn Supervisor>,
    pub(super) ledger: Arc<Ledger>,
    pub(super) kernel: Arc<Kernel>,
    pub(super) inodes: Inodes,
    pub(super) adoption: Adoption,
    pub(super) passthrough: Passthrough,
    pub(super) readahead: Readahead,
    /// `None` without the privileges for it, or a second core.
    pub(super) lister: Option<Arc<Lister>>,
    pub(super) visitor: Visitor,
    pub(super) shift: Shift,
    /// How much of what this server has fetched is counted in the ledger.
    pub(super) counted_fetched: AtomicU64,
}

impl State {
    /// Bytes of files that were given to the kernel.
    pub(super) fn count_served(&self, bytes: usize) {
        self.ledger.word(Header::ServedBytes).fetch_add(bytes as u64, Relaxed);
    }

    pub(super) fn count_fetched(&self) {
        if let Some(meter) = &self.source.catalog.stores.meter {
            let fetched = meter.fetched_bytes();
            let uncounted = fetched.saturating_sub(self.counted_fetched.fetch_max(fetched, Relaxed));
            self.ledger.word(Header::FetchedBytes).fetch_add(uncounted, Relaxed);
        }
    }
}
