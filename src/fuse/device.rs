//! Opens `/dev/fuse`, and sends the few messages that fuser has no call for. The layouts are those of linux/fuse.h, in
//! the machine's byte order.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};

use crate::sys::handover::clone_fuse_device;

const PATH: &str = "/dev/fuse";
/// The kernel refuses a read into less than its largest request.
pub(super) const REQUEST_BYTES: usize = (1 << 20) + 4096;

const FORGET: u32 = 2;
const BATCH_FORGET: u32 = 42;

#[derive(Clone, Copy)]
pub(super) enum Notification {
    InvalidateInode = 2,
    InvalidateEntry = 3,
    Store = 4,
    Resend = 7,
}

pub(crate) fn open() -> io::Result<File> {
    File::options().read(true).write(true).open(PATH)
}

/// Returns another descriptor of the same connection. When it is closed, the requests that were taken through it and
/// not answered fail, which is all that a kernel before 6.9 can do for them.
pub(crate) fn clone(device: &File) -> io::Result<File> {
    let clone = open()?;
    clone_fuse_device(&clone, device)?;
    Ok(clone)
}

fn header(length: usize, error: i32, unique: u64) -> Vec<u8> {
    [&(length as u32 + 16).to_ne_bytes()[..], &error.to_ne_bytes(), &unique.to_ne_bytes()].concat()
}

pub(super) fn notify(mut device: &File, notification: Notification, fields: &[u8], data: &[u8]) -> io::Result<()> {
    let header = header(fields.len() + data.len(), notification as i32, 0);
    device.write_vectored(&[IoSlice::new(&header), IoSlice::new(fields), IoSlice::new(data)]).map(drop)
}

/// Has the kernel queue again every request that was taken and not answered. It fails before Linux 6.9.
pub(crate) fn resend(device: &File) -> io::Result<()> {
    notify(device, Notification::Resend, &[], &[])
}

/// Answers a request with an error, unless it has been answered already.
pub(super) fn refuse(mut device: &File, request: u64, errno: i32) {
    let _ = device.write(&header(0, -errno, request));
}

/// Answers every request with ENOTCONN when no server is left, until `is_done` or the connection ends.
pub(crate) fn refuse_requests(mut device: &File, mut is_done: impl FnMut() -> bool) -> io::Result<()> {
    rustix::io::ioctl_fionbio(device, true)?;
    let (mut request, pause) = (vec![0; REQUEST_BYTES], Timespec::try_from(Duration::from_millis(2)).ok());
    while !is_done() {
        match device.read(&mut request) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                rustix::event::poll(&mut [PollFd::new(device, PollFlags::IN)], pause.as_ref())?;
            }
            Err(error) => return Err(error),
            Ok(_) => {
                let opcode = u32::from_ne_bytes(*request[4..].first_chunk().expect("the buffer is large"));
                let unique = u64::from_ne_bytes(*request[8..].first_chunk().expect("the buffer is large"));
                if opcode != FORGET && opcode != BATCH_FORGET {
                    refuse(device, unique, libc::ENOTCONN);
                }
            }
        }
    }
    Ok(())
}
