//! The system calls by which one process takes over another's mount.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;

use nix::errno::Errno;
use rustix::mm::{MapFlags, ProtFlags};

/// The ioctl type of `/dev/fuse`, in linux/fuse.h.
const FUSE_IOCTL: u32 = 229;

/// Maps `words` words of `file` from byte `offset`, for good. The file must have them, and never shrink.
pub(crate) fn map_shared_words(file: &File, offset: u64, words: usize) -> io::Result<&'static [AtomicU64]> {
    let (bytes, access) = (words * size_of::<AtomicU64>(), ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: the mapping is new, aligned to a page, and never unmapped. Any bits are a valid
    // atomic, and atomics may be changed by another process.
    unsafe {
        let start = rustix::mm::mmap(std::ptr::null_mut(), bytes, access, MapFlags::SHARED, file, offset)?;
        Ok(std::slice::from_raw_parts(start.cast(), words))
    }
}

/// Gives this thread a descriptor table of its own, with only `kept` in it.
///
/// From then on the thread must use no other descriptor, and drop nothing that owns one.
pub(crate) fn keep_only_in_this_thread(kept: BorrowedFd) -> io::Result<()> {
    let kept = kept.as_raw_fd();
    // SAFETY: other threads keep the table that they had, so what is closed below are copies.
    Errno::result(unsafe { libc::unshare(libc::CLONE_FILES) })?;
    let close_range = |first: RawFd, last: RawFd| {
        // SAFETY: as above.
        first > last || unsafe { libc::syscall(libc::SYS_close_range, first, last, 0) } == 0
    };
    if close_range(0, kept - 1) && close_range(kept + 1, RawFd::MAX) {
        return Ok(());
    }
    // Linux has had close_range since 5.9.
    let names: Vec<_> = std::fs::read_dir("/proc/thread-self/fd")?.flatten().map(|entry| entry.file_name()).collect();
    for number in names.iter().filter_map(|name| name.to_str()?.parse().ok()).filter(|&number| number != kept) {
        // SAFETY: as above.
        unsafe { libc::close(number) };
    }
    Ok(())
}

/// The path by which this program was started, with its symlinks unresolved.
pub(crate) fn program_path() -> io::Result<PathBuf> {
    // SAFETY: the kernel's AT_EXECFN is absent, or a string that lasts as long as the process.
    let path = unsafe {
        let start = libc::getauxval(libc::AT_EXECFN) as *const libc::c_char;
        (!start.is_null()).then(|| std::ffi::CStr::from_ptr(start))
    };
    let absolute = path.and_then(|path| std::path::absolute(std::ffi::OsStr::from_bytes(path.to_bytes())).ok());
    absolute.map_or_else(std::env::current_exe, Ok)
}

fn fuse_ioctl(device: &File, number: u32, reads: bool, argument: u32) -> io::Result<()> {
    let request = if reads { libc::_IOR::<u32>(FUSE_IOCTL, number) } else { libc::_IOW::<u32>(FUSE_IOCTL, number) };
    // SAFETY: both of the calls below read one u32.
    Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), request, &raw const argument) })?;
    Ok(())
}

/// Joins `unused`, a newly opened `/dev/fuse`, to the connection of `device`.
pub(crate) fn clone_fuse_device(unused: &File, device: &File) -> io::Result<()> {
    fuse_ioctl(unused, 0, true, device.as_raw_fd() as u32)
}

pub(crate) fn close_backing_file(device: &File, id: u32) -> io::Result<()> {
    fuse_ioctl(device, 2, false, id)
}

/// Answers an `open` with a backing file that the caller has registered, and keeps open.
pub(crate) fn reply_with_backing_file(reply: fuser::ReplyOpen, handle: u64, flags: fuser::FopenFlags, id: u32) {
    // SAFETY: the id is open, and the wrapper is taken apart again before it could close it.
    let backing = unsafe { reply.wrap_backing(id) };
    reply.opened_passthrough(fuser::FileHandle(handle), flags, &backing);
    backing.into_raw();
}

/// Makes `place` a copy of `with`. Its owner goes on with another file under the same number.
pub(crate) fn replace_descriptor(place: BorrowedFd, with: BorrowedFd) -> io::Result<()> {
    // SAFETY: both are open, and `place` stays open throughout, so its owner still owns it.
    Errno::result(unsafe { libc::dup3(with.as_raw_fd(), place.as_raw_fd(), libc::O_CLOEXEC) })?;
    Ok(())
}
