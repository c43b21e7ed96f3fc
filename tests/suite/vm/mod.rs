//! What needs a whole system, and so runs in an emulated machine.

mod kernels;
mod snapshotter;
