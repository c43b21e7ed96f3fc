//! The socket that containerd connects to.

use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use rustix::fs::Mode;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::error::{Context, Result, ensure};

const BACKLOG: i32 = 128;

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
