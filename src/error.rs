//! The one error type: a kind for programs, and a sentence for people that
//! names the file and the cause.

use std::fmt::Display;
use std::io;
use std::path::Path;

use crate::text::escape::escaped_path;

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
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// Where the message goes on after the subjects that were put in front of it.
    cause_at: usize,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string(), cause_at: 0 }
    }

    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Puts `subject` in front of the message.
    pub(crate) fn within(self, subject: impl Display) -> Self {
        let message = format!("{subject}: {}", self.message);
        Self { kind: self.kind, cause_at: message.len() - self.cause().len(), message }
    }

    /// The message without its subjects.
    pub(crate) fn cause(&self) -> &str {
        &self.message[self.cause_at..]
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        // Our own errors travel through `Read` and `Write` adapters.
        if let Some(ours) = error.get_ref().and_then(|inner| inner.downcast_ref::<Self>()) {
            return ours.clone();
        }
        let kind = match error.kind() {
            io::ErrorKind::NotFound => ErrorKind::NotFound,
            io::ErrorKind::BrokenPipe => ErrorKind::BrokenPipe,
            io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => ErrorKind::Damaged,
            _ => ErrorKind::Io,
        };
        let text = error.to_string();
        Self::new(kind, text.split(" (os error ").next().unwrap_or(&text))
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        io::Error::from(errno).into()
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::new(ErrorKind::Damaged, format_args!("malformed JSON: {error}"))
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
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
