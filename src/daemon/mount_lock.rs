//! Keeps two `mount` commands from changing one mount point at once. The kernel would stack their mounts.
//!
//! The lock is the name of an abstract socket, so it needs no file to write to, and ends with its process.

use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::time::{Duration, Instant};

use crate::digest::Sha256Digest;
use crate::text::escape::escaped_path;

/// Any user can take an abstract name, and that must not keep others from mounting.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Runs `change` under the lock of the resolved path `point`.
pub(super) fn with_lock<T>(point: &Path, change: impl FnOnce() -> T) -> T {
    let name = format!("mpkgfs-mounting/{}", Sha256Digest::of(point.as_os_str().as_encoded_bytes()).hex());
    let started = Instant::now();
    let lock = loop {
        match SocketAddr::from_abstract_name(&name).and_then(|address| UnixDatagram::bind_addr(&address)) {
            Err(error) if error.kind() == ErrorKind::AddrInUse && started.elapsed() < TIMEOUT => {
                std::thread::sleep(Duration::from_millis(2));
            }
            outcome => break outcome,
        }
    };
    if let Err(error) = &lock {
        tracing::warn!("{}: going on without the lock on this mount point: {error}", escaped_path(point));
    }
    change()
}
