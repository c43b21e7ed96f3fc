//! Runs one function over a list on several threads.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::Result;

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(2, usize::from)
}

/// The results, in the order of `inputs`. After a failure, no further input is begun.
pub(crate) fn try_map<I: Sync, O: Send>(
    inputs: &[I],
    threads: usize,
    work: impl Fn(&I) -> Result<O> + Sync,
) -> Result<Vec<O>> {
    let next = AtomicUsize::new(0);
    let worker = || {
        let mut done = Vec::new();
        loop {
            let index = next.fetch_add(1, Relaxed);
            let Some(input) = inputs.get(index) else { return done };
            done.push((index, work(input).inspect_err(|_| next.store(inputs.len(), Relaxed))));
        }
    };
    let mut done = std::thread::scope(|scope| {
        // With fewer threads than were asked for, the work is only slower.
        let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, worker).ok();
        let others: Vec<_> = (1..threads.min(inputs.len())).filter_map(spawn).collect();
        let mut done = worker();
        for other in others {
            done.extend(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        done
    });
    done.sort_unstable_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}
