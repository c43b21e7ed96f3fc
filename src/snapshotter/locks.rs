//! How the snapshotter's threads take the repository's lock, so that none that containerd waits for waits for it.
//!
//! | who | takes | waits for |
//! |---|---|---|
//! | `Prepare`, to make a ref | The shared lock, or the collector's own | Nothing |
//! | `Apply`, to commit | The shared lock | The collector, and briefly for another gc |
//! | The collector | The exclusive lock | The commits of `Apply`, and briefly for an import |

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use crate::error::{Result, error};
use crate::store::repository::{Repository, RepositoryLock};

const POLL: Duration = Duration::from_millis(20);
const WAIT_FOR_GC: Duration = Duration::from_secs(10);
const WAIT_FOR_WRITERS: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct RepositoryLocks {
    /// `flock` has no queue, so without this a stream of commits could keep the collector out for ever.
    turns: RwLock<()>,
    collectors: Mutex<Weak<RepositoryLock>>,
}

fn poll<T>(patience: Duration, attempt: impl Fn() -> Result<Option<T>>) -> Result<Option<T>> {
    let started = Instant::now();
    loop {
        match attempt()? {
            None if started.elapsed() < patience => std::thread::sleep(POLL),
            outcome => return Ok(outcome),
        }
    }
}

impl RepositoryLocks {
    /// Keeps every gc out but our own collector, which looks at reservations before it frees a layer.
    pub(super) fn for_ref(&self, repository: &Repository) -> Result<Arc<RepositoryLock>> {
        let collectors = self.collectors.lock();
        match collectors.upgrade() {
            Some(lock) => Ok(lock),
            None => repository.try_lock_shared()?.map(Arc::new).ok_or_else(|| error!(Io, "gc is running")),
        }
    }

    pub(super) fn committing<T>(
        &self,
        repository: &Repository,
        work: impl FnOnce(&RepositoryLock) -> Result<T>,
    ) -> Result<T> {
        let _turn = self.turns.read();
        work(&poll(WAIT_FOR_GC, || repository.try_lock_shared())?.ok_or_else(|| error!(Io, "gc is running"))?)
    }

    pub(super) fn between_commits<T>(&self, work: impl FnOnce() -> T) -> T {
        let _turn = self.turns.write();
        work()
    }

    /// Returns `None` if another program is writing to the repository.
    pub(super) fn collecting<T>(
        &self,
        repository: &Repository,
        work: impl FnOnce(&RepositoryLock) -> Result<T>,
    ) -> Result<Option<T>> {
        let _turn = self.turns.write();
        let attempt = || {
            let mut collectors = self.collectors.lock();
            Ok(repository.try_lock_exclusive()?.map(Arc::new).inspect(|lock| *collectors = Arc::downgrade(lock)))
        };
        poll(WAIT_FOR_WRITERS, attempt)?.map(|lock| work(&lock)).transpose()
    }
}
