//! Lets commands reach a mount's holder through an abstract socket. They send one line, and get lines of JSON back.
//!
//! Anyone can take an abstract name or connect to one. So the name ends with a random part and is
//! found in `/proc/net/unix`, and each side checks who the other is.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::mount_table::MountEntry;
use crate::error::{Result, bail, ensure};

const PREFIX: &str = "mpkgfs/";
/// A holder or a server may take this long over what needs no work.
pub(super) const REPLY_TIMEOUT: Duration = Duration::from_secs(2);
const REQUEST_BYTES: u64 = 256;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum ControlRequest {
    /// The reply is a line from the holder, and then one from the server.
    Status,
    /// The reply is a `Result<(), String>`, once the new server answers or has failed.
    Reload,
    /// The reply is a line at once, and the connection ends when the server has saved any recorded start.
    Save,
    /// The reply is the server's figures, for a snapshotter's metrics.
    Metrics,
    /// The holder is to end now, though the mount may be in use.
    Abort,
}

fn peer_uid(socket: impl AsFd) -> Option<u32> {
    rustix::net::sockopt::socket_peercred(socket).ok().map(|peer| peer.uid.as_raw())
}

pub(super) fn write_line(mut socket: impl Write, value: &impl Serialize) {
    // A client that has left has lost interest.
    let _ = serde_json::to_string(value).map(|line| socket.write_all((line + "\n").as_bytes()));
}

pub(super) fn listen(mounted: &MountEntry) -> io::Result<UnixListener> {
    let name = format!("{PREFIX}{}/{:016x}", mounted.device, RandomState::new().hash_one(std::process::id()));
    let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// Returns the next client that may ask, and its request. Others are disconnected before anything is read.
pub(super) fn accept(listener: &UnixListener) -> Option<(ControlRequest, UnixStream)> {
    let (client, _) = listener.accept().ok()?;
    let uid = peer_uid(&client)?;
    if uid != 0 && uid != rustix::process::geteuid().as_raw() {
        return None;
    }
    client.set_read_timeout(Some(REPLY_TIMEOUT / 2)).and(client.set_write_timeout(Some(REPLY_TIMEOUT))).ok()?;
    let mut line = String::new();
    BufReader::new((&client).take(REQUEST_BYTES)).read_line(&mut line).ok()?;
    Some((serde_json::from_str(&line).ok()?, client))
}

/// A connection to a holder.
pub(super) struct ControlClient(BufReader<UnixStream>);

/// Returns the names of the sockets that begin with `prefix`, each once.
fn names_under(prefix: &str) -> Vec<String> {
    let table = std::fs::read("/proc/net/unix").unwrap_or_default();
    let name_in = |line: &str| Some(line.split_once(" @")?.1.to_owned()).filter(|name| name.starts_with(prefix));
    let names: std::collections::BTreeSet<_> = String::from_utf8_lossy(&table).lines().filter_map(name_in).collect();
    names.into_iter().collect()
}

/// Connects without waiting for a listener that takes no connections.
fn connect(name: &str) -> io::Result<UnixStream> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = UnixStream::from(rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?);
    rustix::net::connect(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    socket.set_nonblocking(false)?;
    Ok(socket)
}

impl ControlClient {
    /// Returns `None` if the holder is dead, of a release that had none, or in another network namespace.
    pub(super) fn of(mounted: &MountEntry, request: ControlRequest) -> Option<Self> {
        let names = names_under(&format!("{PREFIX}{}/", mounted.device));
        let mut sockets = names.iter().filter_map(|name| connect(name).ok());
        let socket = sockets.find(|socket| peer_uid(socket).is_some_and(|uid| uid == mounted.owner || uid == 0))?;
        Some(Self::asking(socket, request))
    }

    /// Connects like [`Self::of`], and says why there is no holder.
    pub(super) fn required(mounted: &MountEntry, request: ControlRequest) -> Result<Self> {
        let uid = rustix::process::geteuid().as_raw();
        ensure!(uid == 0 || uid == mounted.owner, Refused, "only its owner (user {}) and root may ask", mounted.owner);
        match Self::of(mounted, request) {
            Some(client) => Ok(client),
            None => bail!(
                NotFound,
                "its daemon is dead, is too old to be asked, or is in another network namespace; `mpkgfs unmount` clears a dead mount"
            ),
        }
    }

    /// Connects to every holder that we may ask, in whatever mount namespace it is.
    pub(super) fn all(request: ControlRequest) -> impl Iterator<Item = Self> {
        let ours = rustix::process::geteuid().as_raw();
        let sockets = names_under(PREFIX).into_iter().filter_map(|name| connect(&name).ok());
        sockets
            .filter(move |socket| ours == 0 || peer_uid(socket) == Some(ours))
            .map(move |socket| Self::asking(socket, request))
    }

    fn asking(socket: UnixStream, request: ControlRequest) -> Self {
        write_line(&socket, &request);
        Self(BufReader::new(socket))
    }

    /// Reads the next line. `UnexpectedEof` means that the other side has closed, and `WouldBlock` that it is silent.
    pub(super) fn read<T: DeserializeOwned>(&mut self, timeout: Duration) -> io::Result<T> {
        let (started, mut line) = (Instant::now(), Vec::new());
        while line.last() != Some(&b'\n') {
            // Anyone can be at the other end, and send slowly or without end.
            let time_left = timeout.saturating_sub(started.elapsed());
            if time_left.is_zero() || line.len() as u64 > crate::limits::STATUS_BYTES {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            self.0.get_ref().set_read_timeout(Some(time_left))?;
            let piece =
                self.0.fill_buf()?.split_inclusive(|&byte| byte == b'\n').next().ok_or(io::ErrorKind::UnexpectedEof)?;
            line.extend_from_slice(piece);
            let taken = piece.len();
            self.0.consume(taken);
        }
        Ok(serde_json::from_slice(&line)?)
    }
}
