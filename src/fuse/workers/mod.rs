//! The threads that answer requests.
//!
//! fuser starts them, and each reads the device in a loop. A handler holds a guard from the request
//! tracker, and dropping that guard is where the pool parks the thread, or has it busy-poll.

mod busy_poll;
mod callers;
mod pool;
mod request_tracker;

pub(super) use busy_poll::BusyPoll;
pub(super) use callers::{CallerWatch, claim_reply};
pub(super) use pool::{RequestCost, WorkerPool};
pub(super) use request_tracker::RequestTracker;
