//! The warnings about the entries of one tree: the first few in full, and how many more there are.

use std::fmt::Arguments;

use crate::report::warn_once;
use crate::text::escape::escaped;

const IN_FULL: usize = 20;

pub(super) struct EntryWarnings<'n> {
    /// The subject is `None` when another pass over the same entries logs the warnings.
    subject: Option<&'n [u8]>,
    count: usize,
}

impl<'n> EntryWarnings<'n> {
    pub(super) fn about(subject: &'n [u8]) -> Self {
        Self { subject: Some(subject), count: 0 }
    }

    pub(super) fn none() -> Self {
        Self { subject: None, count: 0 }
    }

    /// In the message, `finding` follows the path, as "is left out" does.
    pub(super) fn add(&mut self, path: &[u8], finding: Arguments) {
        self.count += 1;
        let Some(subject) = self.subject else { return };
        let message = format_args!("{}: {} {finding}", escaped(subject), escaped(path));
        if self.count <= IN_FULL {
            warn_once(message);
        } else {
            tracing::debug!("{message}");
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(super) fn conclude(&mut self) {
        let more = std::mem::take(&mut self.count).saturating_sub(IN_FULL);
        if let Some(subject) = self.subject
            && more > 0
        {
            warn_once(format_args!(
                "{}: {more} more entries are left out or changed; --log-level debug names them",
                escaped(subject)
            ));
        }
    }
}
