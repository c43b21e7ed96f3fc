//! Keeps pods' logins for a node, so that they outlive the snapshotter and every server, and reach no disk.
//!
//! The holder has the socket and a file in memory, without knowing what they are. So a request waits while one server
//! follows another, and a holder of an earlier release does as well.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::kept_values;
use crate::error::Result;
use crate::fuse::HolderLink;
use crate::registry::{LoginSocket, LoginTable};

// These name descriptors that the holder keeps, and so must not change between releases.
const SOCKET: &str = "login-socket";
const TABLE: &str = "login-table";

/// A failure to accept, such as a lack of descriptors, would come again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Answers requests on a thread, from now on. `held` is the snapshotter's folder.
pub(super) fn serve(held: &Path, kept: &mut HashMap<String, File>, holder: Arc<dyn HolderLink>) -> Result<()> {
    let listener = match kept.remove(SOCKET) {
        Some(socket) => UnixListener::from(OwnedFd::from(socket)),
        None => LoginSocket::beside(held).listen().inspect(|listener| holder.keep(SOCKET, listener.as_fd()))?,
    };
    let mut table = kept_values::take(kept, TABLE).unwrap_or_else(|_| LoginTable::default());
    std::thread::Builder::new().name("logins".into()).spawn(move || {
        for client in listener.incoming() {
            let Ok(client) = client else {
                std::thread::sleep(ACCEPT_PAUSE);
                continue;
            };
            let peer = rustix::net::sockopt::socket_peercred(&client);
            if peer.is_ok_and(|peer| peer.uid == rustix::process::geteuid()) {
                // The client reports a request that fails.
                let _ = table.answer(&client, |table| kept_values::keep(&*holder, TABLE, table));
            }
        }
    })?;
    Ok(())
}
