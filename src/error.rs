//! The one error type: a kind for programs, and a sentence for people that
//! names the file and the cause.

use std::error::Error as StdError;
use std::fmt::{self, Display};
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::sync::Arc;

use crate::text::escape::escaped_path;

/// The standard library prints this between the text of an OS error and its number.
const OS_ERROR: &str = " (os error ";

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, as far as a caller can act on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A path, name, object or fragment does not exist.
    NotFound,
    /// Bytes are malformed, truncated, or differ from their digest.
    Damaged,
    /// A format version or feature that this build cannot handle.
    Unsupported,
    /// Input is past one of the documented limits.
    TooLarge,
    /// The request cannot be met as it was made.
    Refused,
    /// The reader of our output went away.
    BrokenPipe,
    /// The operating system or the network failed.
    Io,
}

/// A failure, with everything that was being done when it happened.
///
/// The message is complete: it names the file and the cause. [`source`](StdError::source) is there for a program
/// to inspect, and printing it as well repeats the cause. Converting to an [`io::Error`] keeps the kind.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// The offset in the message at which the subjects end and the cause begins.
    cause_at: usize,
    source: Option<Arc<dyn StdError + Send + Sync>>,
}

// A source is only ever read, so a panic cannot leave it half changed.
impl UnwindSafe for Error {}
impl RefUnwindSafe for Error {}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string(), cause_at: 0, source: None }
    }

    /// Keeps the error that this one was made from. The message stays as it is.
    pub(crate) fn with_source(self, source: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        Self { source: Some(source.into().into()), ..self }
    }

    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The kind of the error that this one was made from, or else its own.
    #[cfg(feature = "remote")]
    pub(crate) fn first_kind(&self) -> ErrorKind {
        self.source().and_then(|source| source.downcast_ref::<Self>()).map_or(self.kind, Self::first_kind)
    }

    /// The operating system's error number, such as `ENOSPC`, if a system call caused the failure.
    pub fn raw_os_error(&self) -> Option<i32> {
        // `tempfile` wraps an error so that only its text still has the number.
        let from_text = |text: String| text.split_once(OS_ERROR)?.1.split_once(')')?.0.parse().ok();
        self.io_sources().find_map(|error| error.raw_os_error().or_else(|| from_text(error.to_string())))
    }

    #[cfg(feature = "remote")]
    pub(crate) fn is_disk_full(&self) -> bool {
        use rustix::io::Errno;
        matches!(self.raw_os_error().map(Errno::from_raw_os_error), Some(Errno::NOSPC | Errno::DQUOT))
    }

    fn io_sources(&self) -> impl Iterator<Item = &io::Error> {
        std::iter::successors(self.source(), |&error| error.source()).filter_map(|error| error.downcast_ref())
    }

    /// Puts `subject` in front of the message.
    pub(crate) fn within(self, subject: impl Display) -> Self {
        let message = format!("{subject}: {}", self.message);
        Self { cause_at: message.len() - self.cause().len(), message, ..self }
    }

    /// The message without its subjects.
    pub(crate) fn cause(&self) -> &str {
        &self.message[self.cause_at..]
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.source.as_deref()?)
    }
}

fn kind_of(error: &io::Error) -> ErrorKind {
    match error.kind() {
        io::ErrorKind::NotFound => ErrorKind::NotFound,
        io::ErrorKind::BrokenPipe => ErrorKind::BrokenPipe,
        io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => ErrorKind::Damaged,
        _ => ErrorKind::Io,
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        // Our own errors travel through `Read` and `Write` adapters.
        error.downcast().unwrap_or_else(|error| {
            let text = error.to_string();
            Self::new(kind_of(&error), text.split(OS_ERROR).next().unwrap_or(&text)).with_source(error)
        })
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::new(ErrorKind::Damaged, format_args!("malformed JSON: {error}")).with_source(error)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind {
            ErrorKind::NotFound => io::ErrorKind::NotFound,
            ErrorKind::Damaged => io::ErrorKind::InvalidData,
            ErrorKind::Unsupported => io::ErrorKind::Unsupported,
            ErrorKind::TooLarge => io::ErrorKind::FileTooLarge,
            ErrorKind::Refused => io::ErrorKind::InvalidInput,
            ErrorKind::BrokenPipe => io::ErrorKind::BrokenPipe,
            ErrorKind::Io => match error.io_sources().find(|source| kind_of(source) == ErrorKind::Io) {
                // `Interrupted` would have `write_all` repeat a call that is already half done.
                Some(source) if source.kind() != io::ErrorKind::Interrupted => source.kind(),
                _ => io::ErrorKind::Other,
            },
        };
        Self::new(kind, error)
    }
}

/// Says what was being done, or to which file, when a step failed.
pub(crate) trait Context<T>: Sized {
    fn with_context<S: Display>(self, subject: impl FnOnce() -> S) -> Result<T>;

    fn context(self, subject: impl Display) -> Result<T> {
        self.with_context(|| subject)
    }

    fn at_path(self, path: impl AsRef<Path>) -> Result<T> {
        self.with_context(|| escaped_path(path.as_ref()).to_string())
    }
}

impl<T, E: Into<Error>> Context<T> for Result<T, E> {
    fn with_context<S: Display>(self, subject: impl FnOnce() -> S) -> Result<T> {
        self.map_err(|error| error.into().within(subject()))
    }
}

/// `error!(Damaged, "format {}", args)` makes an [`Error`].
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        $crate::error::Error::new($crate::error::ErrorKind::$kind, format_args!($($message)+))
    };
}

/// Returns an [`Error`] made as by [`error!`].
macro_rules! bail {
    ($($error:tt)+) => {
        return Err($crate::error::error!($($error)+))
    };
}

/// Returns an [`Error`] made as by [`error!`] unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($error:tt)+) => {
        if !$condition {
            $crate::error::bail!($($error)+);
        }
    };
}

pub(crate) use {bail, ensure, error};

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn the_os_error_survives_subjects_rewording_cloning_and_adapters() {
        let full = Err::<(), _>(Errno::NOSPC).context("writing").at_path("file").unwrap_err();
        assert_eq!(full.to_string(), "file: writing: No space left on device");
        let reworded = error!(Io, "{full}; free some").with_source(full.clone());
        for error in [full, reworded] {
            let adapted = io::Error::from(error.clone());
            assert_eq!(adapted.kind(), io::ErrorKind::StorageFull);
            let back = Error::from(adapted);
            assert_eq!((back.to_string(), back.raw_os_error()), (error.to_string(), Some(libc::ENOSPC)));
        }
    }

    #[test]
    fn the_os_error_of_a_temporary_file_is_found() {
        let error = Error::from(tempfile::tempdir_in("/dev/null").unwrap_err());
        assert_eq!((error.to_string().as_str(), error.raw_os_error()), ("Not a directory", Some(libc::ENOTDIR)));
    }

    #[test]
    fn an_io_error_neither_asks_for_a_retry_nor_contradicts_our_kind() {
        assert_eq!(io::Error::from(Error::from(Errno::INTR)).kind(), io::ErrorKind::Other);
        let of_a_helper = error!(Io, "the helper is missing").with_source(Error::from(Errno::NOENT));
        assert_eq!(io::Error::from(of_a_helper).kind(), io::ErrorKind::Other);
    }
}
