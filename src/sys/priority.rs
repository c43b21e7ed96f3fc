//! The scheduler's priority for work in the background.

const LOWEST: i32 = 19;

/// Lets all other work go before this thread, and before those that it starts. That cannot be undone, so the thread
/// must hold no lock that others wait for.
pub(crate) fn lower_thread_priority() {
    // Linux keeps the value for each thread. If this fails, the work only competes as an equal.
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), LOWEST);
}
