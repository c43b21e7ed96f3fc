//! containerd's own services, as a client sees them.

mod client;
pub(super) mod messages;

pub(super) use client::{CallOutcome, ContainerdClient};
