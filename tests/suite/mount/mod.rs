//! How a mount behaves, from its start through crashes and changes to its end.

mod daemon;
mod failover;
mod filesystem;
mod live;
mod metrics;
mod recorded_starts;
mod resources;
mod walks;
