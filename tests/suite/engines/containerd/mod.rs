//! The snapshotter under a real containerd, which each test has to itself.
#![cfg(feature = "snapshotter")]

mod cri;
mod differ;
mod docker;
mod doctor;
mod freeing;
mod gate;
mod grpc;
mod lazy;
mod node;
mod pods;
mod protocol;
mod restarts;
mod running;
mod soak;
mod trees;
