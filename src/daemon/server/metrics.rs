//! Keeps a mount's counts and its metrics socket through one server after another.

use std::collections::HashMap;
use std::fs::File;
use std::net::TcpListener;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::MemfdFlags;

use crate::error::Result;
use crate::fuse::{HandoverState, HolderLink};
use crate::metrics::{self, Figure, WORDS};
use crate::store::Meter;
use crate::sys::handover::map_shared_words;

// These name descriptors that the holder keeps, and so must not change between releases.
const COUNTS: &str = "metrics-words";
const SOCKET: &str = "metrics-socket";

/// Goes on with the counts of earlier servers, or begins them.
pub(super) fn inherit_counts(kept: &mut HashMap<String, File>, holder: &dyn HolderLink) -> Result<()> {
    let file = match kept.remove(COUNTS) {
        Some(file) => file,
        None => {
            let file = File::from(rustix::fs::memfd_create("mpkgfs-metrics", MemfdFlags::CLOEXEC)?);
            file.set_len((WORDS * size_of::<u64>()) as u64)?;
            holder.keep(COUNTS, file.as_fd());
            file
        }
    };
    metrics::count_in(map_shared_words(&file, 0, WORDS)?);
    Ok(())
}

/// The holder keeps the socket, so a scrape waits while one server follows another.
pub(super) fn listener(
    address: &str,
    kept: &mut HashMap<String, File>,
    holder: &dyn HolderLink,
) -> Result<TcpListener> {
    match kept.remove(SOCKET) {
        Some(socket) => Ok(OwnedFd::from(socket).into()),
        None => metrics::listen(address).inspect(|listener| holder.keep(SOCKET, listener.as_fd())),
    }
}

/// Returns the mount's figures. A companion has no `meter`, since its cache and its fills are the first mount's.
pub(super) fn figures(handover: &HandoverState, meter: Option<&dyn Meter>) -> Vec<u64> {
    Figure::ServedBytes.set(handover.served_bytes());
    let cache = meter.and_then(Meter::cache_use);
    Figure::CacheUsed.set(cache.as_ref().map_or(0, |cache| cache.bytes));
    Figure::CacheLimit.set(cache.map_or(0, |cache| cache.limit));
    let mut fills = meter.map(Meter::fills).unwrap_or_default();
    fills.retain(|fill| fill.layer.is_some() || fill.progress.done_bytes < fill.total_bytes);
    Figure::PendingFills.set(fills.len() as u64);
    let missing = fills.iter().map(|fill| fill.total_bytes.saturating_sub(fill.progress.done_bytes));
    Figure::PendingFillBytes.set(missing.fold(0, u64::saturating_add));
    metrics::figures()
}
