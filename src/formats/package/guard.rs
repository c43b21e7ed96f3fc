//! Runs other crates' parsers on untrusted bytes. They recurse further than a
//! daemon thread's stack allows, and some answer bad input with a panic.

use std::error::Error as StdError;
use std::fmt::Display;
use std::thread;

use crate::error::{Context, Error, Result, error};
use crate::report::panic::CONTAINED_THREAD;
use crate::text::escape::escaped;

/// The stack has room for the deepest type that the limits admit. Only what is used takes memory.
const STACK_BYTES: usize = 32 << 20;
/// Parsers quote their input, which can be of any length.
const MESSAGE_CHARS: usize = 400;

/// Runs `parse` on a large stack, and turns a panic into an error.
pub(super) fn contained<T: Send>(parse: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| {
        let builder = thread::Builder::new().name(CONTAINED_THREAD.into()).stack_size(STACK_BYTES);
        let worker = builder.spawn_scoped(scope, parse);
        worker.context("starting a thread")?.join().unwrap_or_else(|payload| {
            let text = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref().copied());
            Err(malformed_because(text.unwrap_or("no reason given")).within("the parser gave up"))
        })
    })
}

/// Turns another crate's error into ours, and keeps it as the source.
pub(super) fn malformed(error: impl Display + Into<Box<dyn StdError + Send + Sync>>) -> Error {
    malformed_because(&format!("{error:#}")).with_source(error)
}

/// Turns another crate's message into an error of one line that is safe to print.
pub(super) fn malformed_because(text: &str) -> Error {
    let line: String = text.split_whitespace().flat_map(|word| " ".chars().chain(word.chars())).skip(1).collect();
    let end = line.char_indices().nth(MESSAGE_CHARS).map_or(line.len(), |(index, _)| index);
    error!(Damaged, "{}", escaped(&line[..end]))
}

#[cfg(test)]
mod tests {
    use std::panic;
    use std::sync::Arc;

    use parking_lot::Mutex;

    use super::*;

    #[test]
    fn a_panic_becomes_one_printable_line() {
        let error = contained::<()>(|| panic!("bad\n  tag \x1b[2J")).unwrap_err();
        assert_eq!(error.to_string(), r"the parser gave up: bad tag \u{1b}[2J");
    }

    #[test]
    fn a_silenced_hook_sees_every_panic_but_a_contained_one() {
        let (seen, previous) = (Arc::new(Mutex::new(Vec::new())), panic::take_hook());
        let log = seen.clone();
        panic::set_hook(Box::new(move |info| {
            log.lock().extend(info.payload_as_str().filter(|text| text.ends_with(" probe")).map(String::from));
            previous(info);
        }));
        crate::report::panic::silence_contained();
        assert!(contained::<()>(|| panic!("contained probe")).is_err());
        assert!(panic::catch_unwind(|| panic!("other probe")).is_err());
        assert_eq!(*seen.lock(), ["other probe"]);
    }
}
