//! The holder and a server talk in packets of JSON, some of which carry descriptors.
//!
//! After a reload the holder is of an earlier release than its server. So each side passes over
//! a message or a field that it does not know, and [`VERSION`] goes up only when that will not do.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, SocketFlags, SocketType,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::mount_config::MountConfig;

pub(super) const VERSION: u32 = 1;
/// A mount with keys has this version, which a server that would pass over them refuses.
pub(super) const VERSION_WITH_KEYS: u32 = 2;
/// The holder starts a server with this one argument.
pub(crate) const SERVER_ARGUMENT: &str = "--serve-for-holder";
/// The kernel takes up to 253 descriptors in one packet.
pub(super) const DESCRIPTORS_AT_ONCE: usize = 200;
const PACKET_BYTES: usize = 128 << 10;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum ToServer {
    /// These are the names of what earlier servers had the holder keep, with a descriptor for each.
    Kept(Vec<String>),
    /// The server is to get ready, and to disturb nothing: another may be at work.
    Prepare {
        version: u32,
        plan: Box<MountConfig>,
        is_first: bool,
        #[serde(default)]
        restarts: u64,
    },
    /// The server is to serve, since no other is at work. It gets the device, and a descriptor of it for requests.
    Serve,
    /// The server gets a client's socket, on which to write a line of status.
    Report,
    /// The server gets a client's socket, to close once it has saved any recorded start.
    Save,
    /// The server gets a client's socket, on which to write the figures of its metrics.
    Measure,
    /// The server is to exit. With `drain`, another is to follow.
    Retire { drain: bool },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum ToHolder {
    Prepared(Prepared),
    Serving,
    /// The server has not died of what the last one was doing.
    Progress,
    /// The holder is to keep the descriptor that comes with this name.
    Keep(String),
    Release(String),
    /// A line of the log may come with a descriptor, to close once the line is written.
    Log {
        level: String,
        message: String,
    },
    /// The source has been made anew, and another server should open it.
    Renew,
    /// The server is about to exit for this reason.
    Failed(String),
    /// The server is about to exit, since the mount is gone.
    Ended,
}

/// Holds what a server that is ready has found out about the source.
#[derive(Serialize, Deserialize)]
pub(super) struct Prepared {
    /// The source as the mount table should show it.
    pub(super) source: String,
    pub(super) read_ahead_kb: u32,
}

pub(super) struct Channel(OwnedFd);

pub(super) enum Received<M> {
    Message(M, Vec<File>),
    /// No message is waiting.
    Nothing,
    Closed,
}

impl Channel {
    /// Returns the holder's end and the server's. A server that does not listen cannot block the holder for long.
    pub(super) fn pair() -> io::Result<(Self, OwnedFd)> {
        let (ours, theirs) =
            rustix::net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        set_socket_timeout(&ours, Timeout::Send, Some(Duration::from_secs(5)))?;
        Ok((Self(ours), theirs))
    }

    pub(super) fn send(&self, message: &impl Serialize, descriptors: &[BorrowedFd]) -> io::Result<()> {
        self.send_with(message, descriptors, SendFlags::empty())
    }

    /// Sends without waiting, and so fails if the other side is not keeping up.
    pub(super) fn offer(&self, message: &impl Serialize, descriptors: &[BorrowedFd]) -> io::Result<()> {
        self.send_with(message, descriptors, SendFlags::DONTWAIT)
    }

    fn send_with(&self, message: &impl Serialize, descriptors: &[BorrowedFd], flags: SendFlags) -> io::Result<()> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS_AT_ONCE))];
        let mut ancillary = SendAncillaryBuffer::new(&mut space);
        if !descriptors.is_empty() {
            ancillary.push(SendAncillaryMessage::ScmRights(descriptors));
        }
        let json = serde_json::to_vec(message)?;
        let send =
            || rustix::net::sendmsg(&self.0, &[IoSlice::new(&json)], &mut ancillary, flags | SendFlags::NOSIGNAL);
        Ok(rustix::io::retry_on_intr(send).map(drop)?)
    }

    /// Returns the next message that this release knows.
    pub(super) fn receive<M: DeserializeOwned>(&self, flags: RecvFlags) -> Received<M> {
        let mut packet = [0; PACKET_BYTES];
        loop {
            match receive_with_descriptors(self.0.as_fd(), &mut packet, flags) {
                Err(Errno::AGAIN) => return Received::Nothing,
                // The kernel says this once of a peer that left messages unread. Its own may still be there.
                Err(Errno::CONNRESET) => {}
                Ok((0, _)) | Err(_) => return Received::Closed,
                Ok((length, descriptors)) => {
                    if let Ok(message) = serde_json::from_slice::<M>(&packet[..length]) {
                        return Received::Message(message, descriptors);
                    }
                }
            }
        }
    }
}

pub(super) fn receive_with_descriptors(
    socket: BorrowedFd,
    buf: &mut [u8],
    flags: RecvFlags,
) -> rustix::io::Result<(usize, Vec<File>)> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(DESCRIPTORS_AT_ONCE))];
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    let receive =
        || rustix::net::recvmsg(socket, &mut [IoSliceMut::new(buf)], &mut ancillary, flags | RecvFlags::CMSG_CLOEXEC);
    let length = rustix::io::retry_on_intr(receive)?.bytes;
    let mut descriptors = Vec::new();
    for message in ancillary.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = message {
            descriptors.extend(rights.map(File::from));
        }
    }
    Ok((length, descriptors))
}

impl From<OwnedFd> for Channel {
    fn from(socket: OwnedFd) -> Self {
        Self(socket)
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_message_of_a_dead_server_is_heard_behind_an_unknown_one() {
        let (holder, theirs) = Channel::pair().unwrap();
        let server = Channel::from(theirs);
        // If this is left unread, the kernel reports a reset.
        holder.send(&ToServer::Serve, &[]).unwrap();
        server.send(&"from-a-later-release", &[]).unwrap();
        server.send(&ToHolder::Ended, &[]).unwrap();
        drop(server);
        assert!(matches!(holder.receive::<ToHolder>(RecvFlags::DONTWAIT), Received::Message(ToHolder::Ended, _)));
    }
}
