//! What `import` takes, and what it refuses.

mod artifacts;
mod inputs;
mod layouts;
mod library;
mod limits;
