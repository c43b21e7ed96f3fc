//! Decides how many threads answer requests, within the limits on tasks, descriptors and memory.

use rustix::process::{Resource, getrlimit};

use crate::error::{Result, ensure};
use crate::sys::parallel;
use crate::sys::resources::{address_space_limit, spare_threads};

/// A thread that waits for the network serves nobody else, so a remote mount has many.
const REMOTE_THREADS: usize = 64;
/// A server has up to this many threads that answer no request.
const HELPER_THREADS: usize = 12;
/// fuser reserves 16 MiB for each thread, beside its stack.
const RESERVED_BYTES_PER_THREAD: u64 = 19 << 20;
/// A small budget allows fewer threads, since each has buffers of a megabyte or two.
const BUDGET_PER_THREAD: usize = 4 << 20;

/// Call it when the last server has stopped, since that one's threads count against the same limit.
pub(super) fn thread_count(may_fetch: bool, asked: Option<usize>, is_first: bool) -> Result<usize> {
    let usual = if may_fetch { REMOTE_THREADS } else { (2 * parallel::cores()).min(16) };
    let wanted = asked.unwrap_or(usual.min(crate::memory::budget() / BUDGET_PER_THREAD).max(4));
    // Each thread holds one descriptor at a time, or two with a remote source.
    let by_descriptors = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit.saturating_sub(20) / 4);
    let by_memory = address_space_limit().map_or(u64::MAX, |limit| limit / 3 / RESERVED_BYTES_PER_THREAD);
    let wanted = wanted.min(by_descriptors.min(by_memory).max(1) as usize);

    // Half of the spare tasks are left for fetching ahead, and for the next server to get ready.
    let by_tasks = spare_threads(HELPER_THREADS + 2 * wanted).saturating_sub(HELPER_THREADS) / 2;
    // A later server tries in any case, since readers depend on it.
    ensure!(
        by_tasks > 0 || !is_first,
        Io,
        "it cannot start enough threads; raise the limit on tasks (TasksMax=, ulimit -u)"
    );
    let by_tasks = by_tasks.max(1);
    if by_tasks < wanted {
        tracing::info!("a limit on tasks leaves {by_tasks} threads for requests, in place of {wanted}");
    }
    Ok(by_tasks)
}
