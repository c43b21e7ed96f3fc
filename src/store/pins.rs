//! How a reader tells gc which streams it still needs, without writing to the repository.
//!
//! A pin is a read lock on one byte of the repository's directory, at an offset taken
//! from the stream's id. One descriptor carries any number, and they end with the process.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use nix::fcntl::{FcntlArg, fcntl};
use parking_lot::Mutex;

use super::ObjectId;
use crate::error::Result;

pub(crate) struct Pins {
    directory: OwnedFd,
    counts: Mutex<HashMap<i64, usize>>,
}

/// Keeps a stream, and all that it refers to, from gc until dropped.
pub(crate) struct Pin {
    pins: Arc<Pins>,
    offset: i64,
}

/// No stream has this offset. gc locks it while it waits for pins to go.
const COLLECTING: i64 = 1 << 62;

fn offset_of(stream: &ObjectId) -> i64 {
    (stream.prefix() >> 2) as i64
}

fn byte_lock(kind: libc::c_int, offset: i64) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: offset, l_len: 1, l_pid: 0 }
}

impl Pins {
    pub(super) fn new(directory: OwnedFd) -> Arc<Self> {
        Arc::new(Self { directory, counts: Mutex::default() })
    }

    pub(crate) fn pin(self: &Arc<Self>, stream: &ObjectId) -> Pin {
        self.hold(offset_of(stream))
    }

    /// Asks mounts, until dropped, to let go of what nobody uses any more.
    pub(crate) fn announce_gc(self: &Arc<Self>) -> Pin {
        self.hold(COLLECTING)
    }

    pub(crate) fn gc_is_waiting(&self) -> bool {
        self.is_held(COLLECTING).unwrap_or(false)
    }

    fn hold(self: &Arc<Self>, offset: i64) -> Pin {
        let mut counts = self.counts.lock();
        let count = counts.entry(offset).or_default();
        *count += 1;
        if *count == 1 {
            self.set(libc::F_RDLCK, offset);
        }
        Pin { pins: self.clone(), offset }
    }

    /// Whether a reader other than this one has pinned `stream`.
    pub(crate) fn is_pinned(&self, stream: &ObjectId) -> Result<bool> {
        self.is_held(offset_of(stream))
    }

    fn is_held(&self, offset: i64) -> Result<bool> {
        let mut probe = byte_lock(libc::F_WRLCK, offset);
        fcntl(&self.directory, FcntlArg::F_OFD_GETLK(&mut probe)).map_err(std::io::Error::from)?;
        Ok(libc::c_int::from(probe.l_type) != libc::F_UNLCK)
    }

    fn set(&self, kind: libc::c_int, offset: i64) {
        // Without locks a read may meet EIO after a gc, which is better than no read at all.
        if let Err(errno) = fcntl(&self.directory, FcntlArg::F_OFD_SETLK(&byte_lock(kind, offset))) {
            tracing::debug!("cannot protect open files from gc: {errno}");
        }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut counts = self.pins.counts.lock();
        let count = counts.get_mut(&self.offset).expect("every pin is counted");
        *count -= 1;
        if *count == 0 {
            counts.remove(&self.offset);
            self.pins.set(libc::F_UNLCK, self.offset);
        }
    }
}
