//! System calls that no dependency wraps safely.

use std::ffi::CString;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;

/// Forks, and returns the child's id in the parent. Refuses once a second thread exists.
pub(crate) fn fork() -> io::Result<Option<rustix::process::Pid>> {
    if std::fs::read_dir("/proc/self/task").is_ok_and(|tasks| tasks.count() > 1) {
        return Err(io::Error::other("a process with several threads cannot detach"));
    }
    // SAFETY: with one thread, no lock can be held in the child by a thread that it lacks.
    let child = Errno::result(unsafe { libc::fork() })?;
    Ok(rustix::process::Pid::from_raw(child))
}

/// Closes what the process inherited beyond the standard streams, which a daemon would hold for
/// months. For the start of the program only: it must not have opened anything yet.
pub(crate) fn close_inherited_descriptors() {
    // SAFETY: no value owns a descriptor yet. An old kernel fails the call, which does no harm.
    unsafe { libc::syscall(libc::SYS_close_range, 3u32, u32::MAX, 0u32) };
}

/// Has the program start with no signal blocked. It would inherit our mask, and Ctrl-C would not end it.
pub(crate) fn with_signals_unblocked(command: &mut Command) -> &mut Command {
    // SAFETY: `sigemptyset` and `pthread_sigmask` are async-signal-safe, and nothing is allocated.
    unsafe { command.pre_exec(|| Ok(nix::sys::signal::SigSet::empty().thread_set_mask()?)) }
}

/// Sends one line to the system log, which the journal also reads.
pub(crate) fn syslog(priority: libc::c_int, line: &str) {
    let Ok(line) = CString::new(line) else { return };
    // SAFETY: every string ends in NUL, the name is static, and the format takes one string.
    unsafe {
        libc::openlog(c"mpkgfs".as_ptr(), libc::LOG_PID, libc::LOG_DAEMON);
        libc::syslog(priority, c"%s".as_ptr(), line.as_ptr());
    }
}

/// Has the kernel begin to write the file's data, and does not wait. A later sync reports any failure.
#[cfg(feature = "snapshotter")]
pub(crate) fn start_writeback(file: &File) {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Takes the one socket that systemd has passed to this process, if any. Call it once, before opening anything.
#[cfg(feature = "snapshotter")]
pub(crate) fn activated_socket() -> io::Result<Option<std::os::fd::OwnedFd>> {
    const FIRST_DESCRIPTOR: libc::c_int = 3;
    let number = |name| std::env::var(name).ok()?.parse::<u32>().ok();
    if number("LISTEN_PID") != Some(std::process::id()) {
        return Ok(None);
    }
    if number("LISTEN_FDS") != Some(1) {
        return Err(io::Error::other("systemd must pass exactly one socket"));
    }
    // SAFETY: the first call proves that the descriptor is open, and no value owns it yet.
    unsafe {
        Errno::result(libc::fcntl(FIRST_DESCRIPTOR, libc::F_SETFD, libc::FD_CLOEXEC))?;
        Ok(Some(std::os::fd::FromRawFd::from_raw_fd(FIRST_DESCRIPTOR)))
    }
}

/// Hands freed heap pages back to the kernel, which glibc does not do by itself.
pub(crate) fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Stops glibc from raising its thresholds, after which threads' heaps would never shrink.
pub(crate) fn keep_heaps_small() {
    #[cfg(target_env = "gnu")]
    // SAFETY: they have no preconditions.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 20);
    }
}

/// Has the threads that start from now on share the heaps that exist.
pub(crate) fn make_no_more_heaps() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no preconditions.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// `struct fsverity_enable_arg` of linux/fsverity.h, with no salt and no signature.
#[repr(C)]
struct EnableVerity {
    version: u32,
    algorithm: u32,
    block_size: u32,
    unused: [u32; 29],
}

/// `struct fsverity_digest`, with room for the longest digest.
#[repr(C)]
struct MeasuredVerity {
    algorithm: u16,
    length: u16,
    digest: [u8; 64],
}

const _: () = assert!(size_of::<EnableVerity>() == 128);

/// Turns fs-verity on. Nothing may have `file` open for writing.
pub(crate) fn enable_verity(file: &File, algorithm: u8) -> io::Result<()> {
    let argument = EnableVerity { version: 1, algorithm: algorithm.into(), block_size: 4096, unused: [0; 29] };
    let request = libc::_IOW::<EnableVerity>(b'f'.into(), 133);
    // SAFETY: the kernel reads the 128 bytes of `argument`, whose pointers are null.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), request, &raw const argument) })?;
    Ok(())
}

/// The digest that the kernel enforces on `file`, if it enforces one.
pub(crate) fn measure_verity(file: &File) -> Option<Vec<u8>> {
    let mut measured = MeasuredVerity { algorithm: 0, length: 64, digest: [0; 64] };
    // The request encodes the size of the header alone.
    let request = libc::_IOWR::<[u16; 2]>(b'f'.into(), 134);
    // SAFETY: the kernel writes the header and at most `length` bytes after it.
    let status = unsafe { libc::ioctl(file.as_raw_fd(), request, &raw mut measured) };
    (status == 0).then(|| measured.digest.get(..measured.length.into()).map(<[u8]>::to_vec))?
}
