//! The snapshotter under a real containerd, which each test has to itself.
#![cfg(feature = "snapshotter")]

mod cri;
mod grpc;
mod node;
mod pods;
mod protocol;
mod restarts;
mod running;
mod trees;
