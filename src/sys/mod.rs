//! What is asked of the operating system and the processor directly. All of the crate's `unsafe` is
//! in the modules that allow it below.

pub(crate) mod atomic;
#[allow(unsafe_code)]
mod calls;
mod clock;
#[allow(unsafe_code)]
pub(crate) mod handover;
#[cfg(feature = "snapshotter")]
#[allow(unsafe_code)]
pub(crate) mod id_mapped;
pub(crate) mod interrupt;
pub(crate) mod parallel;
#[cfg(feature = "snapshotter")]
mod priority;
pub(crate) mod resources;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
pub(crate) mod sha_lanes;

#[cfg(feature = "snapshotter")]
pub(crate) use calls::{activated_socket, start_writeback};
pub(crate) use calls::{
    close_inherited_descriptors, enable_verity, fork, keep_heaps_small, make_no_more_heaps, measure_verity,
    release_free_memory, syslog, with_signals_unblocked,
};
pub(crate) use clock::now_millis;
#[cfg(feature = "snapshotter")]
pub(crate) use priority::at_low_priority;
