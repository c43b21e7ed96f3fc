//! Keeps a panic that is returned as an error from being printed as well.

use std::{panic, thread};

/// The name of a thread whose panic becomes an error.
pub(crate) const CONTAINED_THREAD: &str = "mpkgfs-parser";

/// Makes the present panic hook skip contained panics. The hook belongs to the program, so no library call does this.
pub(crate) fn silence_contained() {
    let hook = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        if thread::current().name() != Some(CONTAINED_THREAD) {
            hook(info);
        }
    }));
}
