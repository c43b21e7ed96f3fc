//! The scheduler's priority for work in the background.

const LOWEST: i32 = 19;

/// Runs `work` on a thread that all other work goes before, as do the threads that it starts. It must take no lock that
/// others wait for.
pub(crate) fn at_low_priority<T: Send>(work: impl FnOnce() -> T + Send) -> std::io::Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("background".into()).spawn_scoped(scope, || {
            // Linux keeps the value for each thread. If this fails, the work only competes as an equal.
            let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), LOWEST);
            work()
        })?;
        Ok(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
