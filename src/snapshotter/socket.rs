//! The socket that containerd connects to.

use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use rustix::fs::Mode;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::error::{Context, Result, ensure};
use crate::text::escape::escaped_path;

const BACKLOG: i32 = 128;

/// Returns the socket that systemd has passed, if it is the one at `address`.
pub(super) fn from_systemd(address: &Path) -> Result<Option<UnixListener>> {
    let Some(socket) = crate::sys::activated_socket().at_path(address)?.map(UnixListener::from) else {
        return Ok(None);
    };
    let bound = socket.local_addr().ok().and_then(|bound| bound.as_pathname()?.canonicalize().ok());
    if bound.is_none() || bound != address.canonicalize().ok() {
        let shown = escaped_path(address);
        tracing::warn!("{shown}: systemd holds another socket; give mpkgfs-snapshotter.socket this address too");
        return Ok(None);
    }
    Ok(Some(socket))
}

/// Makes a socket that only root can connect to. One that a killed snapshotter left is replaced.
pub(super) fn listen(address: &Path) -> Result<UnixListener> {
    let listen = || {
        if let Ok(found) = address.symlink_metadata() {
            ensure!(found.file_type().is_socket(), Refused, "it exists, and is not a socket");
            ensure!(UnixStream::connect(address).is_err(), Refused, "another program listens there");
            std::fs::remove_file(address)?;
        }
        if let Some(folder) = address.parent() {
            std::fs::DirBuilder::new().recursive(true).mode(0o755).create(folder)?;
        }
        let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
        // The file takes its mode from the socket, so it is never open to others, even for a moment.
        rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
        rustix::net::bind(&socket, &SocketAddrUnix::new(address)?)?;
        rustix::net::listen(&socket, BACKLOG)?;
        Ok(socket.into())
    };
    listen().at_path(address)
}
