//! The container engines that run from a mount or load what we export.

mod containerd;
mod export;
mod podman;
mod podman_rootless;
mod real_inputs;
mod record;
mod stacks;
