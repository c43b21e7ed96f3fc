//! Holds what the threads of a server share.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::handover::{HandoverState, HeaderWord};
use super::inodes::{InodeTable, OrphanEvictor};
use super::notifier::Notifier;
use super::passthrough::Passthrough;
use super::prefetch::{CacheWarmer, DirectoryPrefetcher, FilePrefetcher};
use super::workers::RequestTracker;
use super::{HolderLink, ServiceConfig};
use crate::view::Source;

pub(super) struct ServiceState {
    pub(super) source: Arc<Source>,
    pub(super) config: ServiceConfig,
    pub(super) holder: Arc<dyn HolderLink>,
    pub(super) handover: Arc<HandoverState>,
    pub(super) notifier: Arc<Notifier>,
    pub(super) inodes: InodeTable,
    pub(super) orphan_evictor: OrphanEvictor,
    pub(super) passthrough: Passthrough,
    pub(super) file_prefetcher: FilePrefetcher,
    /// The mount has none without the privileges for it, or without a second core.
    pub(super) directory_prefetcher: Option<Arc<DirectoryPrefetcher>>,
    pub(super) cache_warmer: Option<Arc<CacheWarmer>>,
    pub(super) requests: RequestTracker,
    /// The bytes that this server has fetched and has added to the handover state's count.
    pub(super) counted_fetched: AtomicU64,
}

impl ServiceState {
    /// Counts bytes of files that were given to the kernel.
    pub(super) fn count_served(&self, bytes: usize) {
        self.handover.word(HeaderWord::ServedBytes).fetch_add(bytes as u64, Relaxed);
    }

    pub(super) fn count_fetched(&self) {
        if let Some(meter) = &self.source.item_table.stores.meter {
            let fetched = meter.fetched_bytes();
            let uncounted = fetched.saturating_sub(self.counted_fetched.fetch_max(fetched, Relaxed));
            self.handover.word(HeaderWord::FetchedBytes).fetch_add(uncounted, Relaxed);
        }
    }
}
