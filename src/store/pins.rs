//! Lets a reader tell gc which streams it still needs, without writing to the repository.
//!
//! A pin is a read lock on one byte of the repository's directory, at an offset taken from
//! the stream's id. One descriptor carries any number, and they last as long as it is open.
//!
//! The kernel keeps a file's locks in a list, so each costs as much as all before it. A reader with many pins therefore
//! *defers* those of streams that a ref keeps anyway, and takes a *reader slot* to say so. gc announces a random
//! *epoch*, and waits until each reader with a slot has locked what has lost its ref and has moved its slot's lock to
//! that epoch.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, fcntl};
use parking_lot::Mutex;

use super::ObjectId;
use crate::error::{Result, ensure};

/// This many pins are locked at once, whatever keeps their streams.
const EAGER_PINS: usize = 1024;
const EPOCH_POLL: Duration = Duration::from_millis(50);
const EPOCH_TIMEOUT: Duration = Duration::from_secs(30);

/// No stream has this offset or a higher one. gc locks it while it waits for pins to go.
const COLLECTING: i64 = 1 << 62;
const EPOCHS: i64 = 1 << 30;
/// gc locks the byte of its epoch here.
const ANNOUNCEMENTS: Range<i64> = COLLECTING + EPOCHS..COLLECTING + 2 * EPOCHS;
/// A reader slot is a run of [`EPOCHS`] bytes here.
const READER_SLOTS: Range<i64> = COLLECTING + (1 << 61)..COLLECTING + (1 << 61) + EPOCHS * EPOCHS;

/// Tells whether a ref still keeps a stream.
pub(crate) type IsNamed = Arc<dyn Fn() -> bool + Send + Sync>;

pub(crate) struct Pins {
    directory: OwnedFd,
    table: Mutex<PinTable>,
}

#[derive(Default)]
struct PinTable {
    counts: HashMap<i64, PinCount>,
    has_slot: bool,
}

struct PinCount {
    users: usize,
    /// This is `None` once the pin is locked.
    deferred: Option<IsNamed>,
}

/// Keeps a stream, and all that it refers to, from gc until dropped.
pub(crate) struct Pin {
    pins: Arc<Pins>,
    offset: i64,
}

fn offset_of(stream: &ObjectId) -> i64 {
    (stream.prefix() >> 2) as i64
}

fn random_epoch() -> i64 {
    1 + (RandomState::new().hash_one(Instant::now()) % (EPOCHS as u64 - 1)) as i64
}

fn byte_lock(kind: libc::c_int, range: Range<i64>) -> libc::flock {
    let (l_start, l_len) = (range.start, range.end - range.start);
    libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start, l_len, l_pid: 0 }
}

impl Pins {
    pub(super) fn new(directory: OwnedFd) -> Arc<Self> {
        Arc::new(Self { directory, table: Mutex::default() })
    }

    /// Returns the descriptor, a copy of which keeps the pins after this process has ended.
    pub(crate) fn descriptor(&self) -> BorrowedFd<'_> {
        self.directory.as_fd()
    }

    pub(crate) fn pin(self: &Arc<Self>, stream: &ObjectId) -> Pin {
        self.add(offset_of(stream), None)
    }

    /// Pins a stream that a ref keeps. The pin holds only if the caller finds the ref there afterwards.
    pub(crate) fn pin_named(self: &Arc<Self>, stream: &ObjectId, is_named: IsNamed) -> Pin {
        self.add(offset_of(stream), Some(is_named))
    }

    /// Asks mounts, until dropped, to let go of what nobody uses any more.
    pub(crate) fn announce_gc(self: &Arc<Self>) -> Pin {
        self.add(COLLECTING, None)
    }

    pub(crate) fn gc_is_waiting(&self) -> bool {
        self.other_lock(COLLECTING..COLLECTING + 1).is_ok_and(|lock| lock.is_some())
    }

    /// Says whether a reader other than this one has pinned `stream`. Call [`Self::synchronize_readers`] first.
    pub(crate) fn is_pinned(&self, stream: &ObjectId) -> Result<bool> {
        let offset = offset_of(stream);
        Ok(self.other_lock(offset..offset + 1)?.is_some())
    }

    /// Returns once every reader has locked the streams that it needs and that have no ref now.
    pub(crate) fn synchronize_readers(self: &Arc<Self>) -> Result<()> {
        let (epoch, started) = (random_epoch(), Instant::now());
        let _announcement = self.add(ANNOUNCEMENTS.start + epoch, None);
        while !self.all_have_reached(epoch)? {
            ensure!(
                started.elapsed() < EPOCH_TIMEOUT,
                Refused,
                "a mount or another reader does not say what it still needs, and may be stopped; nothing was deleted"
            );
            std::thread::sleep(EPOCH_POLL / 2);
        }
        Ok(())
    }

    fn all_have_reached(&self, epoch: i64) -> Result<bool> {
        let slots = self.other_locks(READER_SLOTS)?;
        Ok(slots.iter().all(|lock| lock.start % EPOCHS == epoch && lock.end == lock.start + 1))
    }

    /// Returns the first byte of each stream that other readers pin, apart from the `known` ones.
    pub(crate) fn shards_of_others(&self, known: impl Iterator<Item = ObjectId>) -> Result<BTreeSet<u8>> {
        let known: HashSet<_> = known.map(|stream| offset_of(&stream)).collect();
        let offsets = self.other_locks(0..COLLECTING)?.into_iter().map(|lock| lock.start);
        Ok(offsets.filter(|offset| !known.contains(offset)).map(|offset| (offset >> 54) as u8).collect())
    }

    fn other_locks(&self, range: Range<i64>) -> Result<Vec<Range<i64>>> {
        let (mut locks, mut unsearched) = (Vec::new(), vec![range]);
        while let Some(range) = unsearched.pop() {
            let Some(lock) = self.other_lock(range.clone())? else { continue };
            // A lock of no length, which only another program takes, reaches to the end of the file.
            let end = if lock.is_empty() { range.end } else { lock.end };
            unsearched.extend([range.start..lock.start, end..range.end].into_iter().filter(|rest| !rest.is_empty()));
            locks.push(lock);
        }
        Ok(locks)
    }

    fn add(self: &Arc<Self>, offset: i64, is_named: Option<IsNamed>) -> Pin {
        let mut table = self.table.lock();
        let may_defer = is_named.is_some() && table.counts.len() >= EAGER_PINS && self.take_slot(&mut table);
        let deferred = if may_defer { is_named } else { None };
        let count = table.counts.entry(offset).or_insert_with(|| PinCount { users: 0, deferred: deferred.clone() });
        count.users += 1;
        if deferred.is_none() && (count.users == 1 || count.deferred.take().is_some()) {
            self.set(libc::F_RDLCK, offset);
        }
        Pin { pins: self.clone(), offset }
    }

    /// Says whether pins can be deferred.
    fn take_slot(self: &Arc<Self>, table: &mut PinTable) -> bool {
        if !table.has_slot {
            let (pins, slot) = (Arc::downgrade(self), READER_SLOTS.start + random_epoch() * EPOCHS);
            self.set(libc::F_RDLCK, slot);
            table.has_slot =
                std::thread::Builder::new().name("pins".into()).spawn(move || follow_epochs(&pins, slot)).is_ok();
            if !table.has_slot {
                self.set(libc::F_UNLCK, slot);
            }
        }
        table.has_slot
    }

    fn lock_unnamed(&self) {
        let deferred_of = |(offset, count): (&i64, &PinCount)| Some((*offset, count.deferred.clone()?));
        let deferred: Vec<_> = self.table.lock().counts.iter().filter_map(deferred_of).collect();
        for (offset, _) in deferred.iter().filter(|(_, is_named)| !is_named()) {
            if let Some(count) = self.table.lock().counts.get_mut(offset) {
                count.deferred = None;
                self.set(libc::F_RDLCK, *offset);
            }
        }
    }

    /// Returns one of the locks that others have within `range`.
    fn other_lock(&self, range: Range<i64>) -> Result<Option<Range<i64>>> {
        let mut probe = byte_lock(libc::F_WRLCK, range);
        fcntl(&self.directory, FcntlArg::F_OFD_GETLK(&mut probe)).map_err(std::io::Error::from)?;
        let is_locked = libc::c_int::from(probe.l_type) != libc::F_UNLCK;
        Ok(is_locked.then(|| probe.l_start..probe.l_start.saturating_add(probe.l_len)))
    }

    fn set(&self, kind: libc::c_int, offset: i64) {
        // Without locks a read may meet EIO after a gc, which is better than no read at all.
        if let Err(errno) = fcntl(&self.directory, FcntlArg::F_OFD_SETLK(&byte_lock(kind, offset..offset + 1))) {
            tracing::debug!("cannot protect open files from gc: {errno}");
        }
    }
}

fn follow_epochs(pins: &Weak<Pins>, slot: i64) {
    let mut reached = 0;
    loop {
        std::thread::sleep(EPOCH_POLL);
        let Some(pins) = pins.upgrade() else { return };
        let Ok(Some(announcement)) = pins.other_lock(ANNOUNCEMENTS) else { continue };
        let epoch = announcement.start.rem_euclid(EPOCHS);
        if epoch != reached {
            pins.lock_unnamed();
            pins.set(libc::F_RDLCK, slot + epoch);
            pins.set(libc::F_UNLCK, slot + reached);
            reached = epoch;
        }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut table = self.pins.table.lock();
        let count = table.counts.get_mut(&self.offset).expect("every pin is counted");
        count.users -= 1;
        if count.users == 0 && table.counts.remove(&self.offset).is_some_and(|count| count.deferred.is_none()) {
            self.pins.set(libc::F_UNLCK, self.offset);
        }
    }
}
