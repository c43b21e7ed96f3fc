//! Keeps a gc of a pushed store apart from pushes, which may run side by side.
//!
//! A folder has a lock. In a bucket, each writes a *lease* and then looks for those of the other kind, so at least one
//! of two sees the other. A lease is renewed all the time, and so that of a killed command lapses.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::layout::{LEASES, PACKS};
use super::s3::Bucket;
use super::target::PushTarget;
use crate::error::{Context, Result, ensure, error};

const RENEWAL_PERIOD: Duration = Duration::from_secs(4);
/// Others pass over a lease that is this old. Its holder relies on it for half as long.
const LEASE_LIFE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Push,
    Gc,
}

impl Role {
    fn name(self) -> &'static str {
        if self == Self::Push { "push" } else { "gc" }
    }

    fn rival(self) -> Self {
        if self == Self::Push { Self::Gc } else { Self::Push }
    }

    fn say_that_it_waits(self) {
        tracing::info!("waiting for a {} of the store to end", self.rival().name());
    }
}

pub(super) enum StoreLock {
    Folder { _locked: File },
    Bucket(Lease),
}

impl StoreLock {
    /// Waits until no command of the other kind is at work.
    pub(super) fn acquire(target: &PushTarget, role: Role) -> Result<Self> {
        let path = match target {
            PushTarget::Bucket(bucket, _) => return Lease::acquire(bucket, role).map(Self::Bucket),
            PushTarget::Folder(root) => root.join(PACKS),
        };
        let folder = File::open(&path).at_path(&path)?;
        if (if role == Role::Gc { folder.try_lock() } else { folder.try_lock_shared() }).is_err() {
            role.say_that_it_waits();
            (if role == Role::Gc { folder.lock() } else { folder.lock_shared() }).at_path(&path)?;
        }
        Ok(Self::Folder { _locked: folder })
    }

    /// Fails once a rival may have begun. A request that is made after a success ends before one can.
    pub(super) fn check(&self) -> Result<()> {
        let Self::Bucket(lease) = self else { return Ok(()) };
        ensure!(
            is_fresh(*lease.renewed_at.lock()),
            Io,
            "the store's lease could not be renewed; run the command again"
        );
        Ok(())
    }
}

/// The time of day goes on while a machine is suspended, unlike the monotonic clock.
fn is_fresh(renewed_at: SystemTime) -> bool {
    renewed_at.elapsed().unwrap_or_default() < LEASE_LIFE / 2
}

pub(super) struct Lease {
    bucket: Arc<Bucket>,
    name: String,
    /// When the last renewal began. It stays so once the lease has lapsed.
    renewed_at: Arc<Mutex<SystemTime>>,
    /// Dropping the sender ends the thread.
    renewer: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

fn key(name: &str) -> String {
    format!("{LEASES}/{name}")
}

impl Lease {
    fn acquire(bucket: &Arc<Bucket>, role: Role) -> Result<Self> {
        let (mut lease, mut has_waited) = (Self::write(bucket, role)?, false);
        while lease.has_rival(role)? {
            if !std::mem::replace(&mut has_waited, true) {
                role.say_that_it_waits();
            }
            if role == Role::Gc {
                // Of two that see each other, the gc gives way.
                drop(lease);
                std::thread::sleep(3 * POLL);
                lease = Self::write(bucket, role)?;
            } else {
                std::thread::sleep(POLL);
            }
        }
        Ok(lease)
    }

    fn write(bucket: &Arc<Bucket>, role: Role) -> Result<Self> {
        let name = format!("{}-{:016x}", role.name(), RandomState::new().hash_one(std::process::id()));
        let renewed_at = Arc::new(Mutex::new(SystemTime::now()));
        bucket.put(&key(&name), Vec::new())?;
        let mut lease = Self { bucket: bucket.clone(), name, renewed_at: renewed_at.clone(), renewer: None };
        let (bucket, key, (stop, stopped)) = (bucket.clone(), key(&lease.name), mpsc::channel());
        let renewer = std::thread::Builder::new().name("lease".into()).spawn(move || {
            while stopped.recv_timeout(RENEWAL_PERIOD) == Err(RecvTimeoutError::Timeout) {
                let began = SystemTime::now();
                if bucket.put(&key, Vec::new()).is_ok() && is_fresh(*renewed_at.lock()) {
                    *renewed_at.lock() = began;
                }
            }
        })?;
        lease.renewer = Some((stop, renewer));
        Ok(lease)
    }

    /// Ages are taken from our own lease, so that only the server's clock counts. A gc deletes those that have lapsed.
    fn has_rival(&self, role: Role) -> Result<bool> {
        let leases = self.bucket.list(LEASES)?;
        let own = leases.iter().find(|lease| lease.name == self.name);
        let now = own
            .ok_or_else(|| error!(Io, "the server does not list {}, which it has just taken", key(&self.name)))?
            .modified;
        let (live, lapsed): (Vec<_>, Vec<_>) = leases.iter().partition(|lease| lease.modified + LEASE_LIFE > now);
        if role == Role::Gc {
            lapsed.iter().try_for_each(|lease| self.bucket.delete(&key(&lease.name), || Ok(())))?;
        }
        Ok(live.iter().any(|lease| lease.name.starts_with(role.rival().name())))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((stop, renewer)) = self.renewer.take() {
            drop(stop);
            let _ = renewer.join();
        }
        // A pusher need not have the right to delete.
        if let Err(error) = self.bucket.delete(&key(&self.name), || Ok(())) {
            tracing::debug!("{error}; it lapses by itself");
        }
    }
}
