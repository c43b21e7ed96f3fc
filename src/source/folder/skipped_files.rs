//! Says how many files of a folder are not shown, and why.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::text::escape::escaped_path;

/// A folder that keeps changing is reported no more often than this.
const PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SkipReason {
    Compressed,
    Unknown,
    NotRegular,
    Unreadable,
}

impl SkipReason {
    fn text(self) -> &'static str {
        match self {
            Self::Compressed => "compressed (give one as the source, or import it)",
            Self::Unknown => "not a tar, a Wasm binary or a package",
            Self::NotRegular => "not a regular file",
            Self::Unreadable => "unreadable",
        }
    }
}

/// Holds a count and the first path for each reason.
#[derive(Default)]
pub(super) struct SkipCounts(BTreeMap<SkipReason, (usize, PathBuf)>);

impl SkipCounts {
    pub(super) fn add(&mut self, reason: SkipReason, path: &Path) {
        let (count, first) = self.0.entry(reason).or_insert_with(|| (0, path.to_owned()));
        *count += 1;
        if path.as_os_str() < first.as_os_str() {
            *first = path.to_owned();
        }
    }

    pub(super) fn log(&self, message: &str) {
        // The user may well have meant a compressed file to be shown.
        if self.0.contains_key(&SkipReason::Compressed) {
            tracing::warn!("{message}");
        } else {
            tracing::info!("{message}");
        }
    }

    pub(super) fn message(&self) -> Option<String> {
        let describe = |(reason, (count, first)): (&SkipReason, &(usize, PathBuf))| match count {
            1 => format!("{} is {}", escaped_path(first), reason.text()),
            _ => format!("{} and {} more are {}", escaped_path(first), count - 1, reason.text()),
        };
        let reasons: Vec<_> = self.0.iter().map(describe).collect();
        match self.0.values().map(|(count, _)| count).sum::<usize>() {
            0 => None,
            1 => Some(format!("1 file of the folder is passed over: {}", reasons[0])),
            count => Some(format!("{count} files of the folder are passed over: {}", reasons.join("; "))),
        }
    }
}

/// Remembers what has been said.
#[derive(Default)]
pub(super) struct SkipReporter {
    said: Option<(Instant, String)>,
    /// The files have changed since they were last counted.
    pub(super) outdated: bool,
}

impl SkipReporter {
    pub(super) fn is_due(&self) -> bool {
        self.outdated && self.said.as_ref().is_none_or(|(time, _)| time.elapsed() >= PAUSE)
    }

    pub(super) fn say(&mut self, counts: &SkipCounts) {
        self.outdated = false;
        let Some(message) = counts.message() else { return };
        if self.said.as_ref().is_some_and(|(_, earlier)| *earlier == message) {
            return;
        }
        counts.log(&message);
        self.said = Some((Instant::now(), message));
    }
}
