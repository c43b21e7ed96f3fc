//! Stands between the snapshotter and containerd's socket, and can hold a blob up halfway.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use super::node::{CONTAINERD_SOCKET, Node, with_repository};
use crate::support::engine::Containerd;
use crate::support::eventually;

const SOCKET: &str = "/run/gate.sock";
/// So much of each connection passes even while the gate is closed.
pub const FREE_BYTES: usize = 2 << 20;

pub struct Gate {
    is_closed: Arc<AtomicBool>,
}

impl Gate {
    /// Returns a node with containerd 2, whose blobs come through a gate that is closed.
    pub fn before_node() -> (Self, Node) {
        let (listener, is_closed) = (UnixListener::bind(SOCKET).unwrap(), Arc::new(AtomicBool::new(true)));
        let gate = Self { is_closed: is_closed.clone() };
        std::thread::spawn(move || {
            for ours in listener.incoming().flatten() {
                let (theirs, is_closed) = (UnixStream::connect(CONTAINERD_SOCKET).unwrap(), is_closed.clone());
                let (mut requests, mut onward) = (ours.try_clone().unwrap(), theirs.try_clone().unwrap());
                std::thread::spawn(move || (io::copy(&mut requests, &mut onward), onward.shutdown(Shutdown::Both)));
                std::thread::spawn(move || pass(theirs, ours, &is_closed));
            }
        });
        (gate, Node::start(with_repository(), Containerd::V2, &format!("repo --containerd {SOCKET}")))
    }

    pub fn open(&self) {
        self.is_closed.store(false, SeqCst);
    }
}

fn pass(mut from: UnixStream, mut to: UnixStream, is_closed: &AtomicBool) -> io::Result<()> {
    let (mut buffer, mut passed) = (vec![0; 64 << 10], 0);
    while let length @ 1.. = from.read(&mut buffer)? {
        while passed > FREE_BYTES && is_closed.load(SeqCst) {
            std::thread::sleep(Duration::from_millis(10));
        }
        to.write_all(&buffer[..length])?;
        passed += length;
    }
    Ok(())
}

/// Waits until an import has staged an object of this size.
pub fn await_staged(node: &Node, size: usize) {
    let find = format!("find repo/.staging-* -size {size}c");
    eventually("the layer is being imported", || !node.scratch.attempt_shell(&find).stdout.is_empty());
}
