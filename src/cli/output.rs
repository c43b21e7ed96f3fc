//! Where results go: standard output as text or JSON, or a file.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use clap::Args;
use serde::Serialize;

use crate::error::{Context, Error, Result, ensure};
use crate::ingest::open::HealingSource;
use crate::sys::atomic::{self, Access, Durability};
use crate::sys::interrupt::Watch;
use crate::text::escape::escaped_path;
use crate::view::Source;

pub(super) const STANDARD_OUTPUT: &str = "standard output";

static QUIET: AtomicBool = AtomicBool::new(false);

/// Makes [`Output::report`] print no text.
pub(super) fn be_quiet() {
    QUIET.store(true, Relaxed);
}

#[derive(Args, Clone, Copy)]
pub(super) struct Output {
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
}

impl Output {
    /// Prints `value` as JSON, or the lines that `text` makes of it.
    pub(super) fn print<T: Serialize + ?Sized>(self, value: &T, text: impl FnOnce(&T) -> Vec<String>) -> Result<()> {
        let lines = if self.json { vec![serde_json::to_string_pretty(value)?] } else { text(value) };
        let mut out = BufWriter::new(io::stdout().lock());
        lines.iter().try_for_each(|line| writeln!(out, "{line}")).and_then(|()| out.flush()).context(STANDARD_OUTPUT)
    }

    /// Like [`Self::print`], for an account of what was done, which `--quiet` leaves out.
    pub(super) fn report<T: Serialize + ?Sized>(self, value: &T, text: impl FnOnce(&T) -> Vec<String>) -> Result<()> {
        if QUIET.load(Relaxed) && !self.json { Ok(()) } else { self.print(value, text) }
    }
}

pub(super) fn counted(count: u64, noun: &str) -> String {
    match count {
        1 => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

/// A failure of the work counts even if its report could not be printed.
pub(super) fn finish(succeeded: bool, printed: Result<()>) -> Result<ExitCode> {
    if succeeded { printed.map(|()| ExitCode::SUCCESS) } else { Ok(ExitCode::FAILURE) }
}

/// A file that data is written to. Its failures carry its own name, so that no input is blamed for them.
///
/// It is unbuffered, since large pieces gain nothing from a search for line ends.
pub(super) struct OutputFile {
    file: File,
    shown: String,
    failure: Option<Error>,
    written: u64,
    /// So many of the next bytes have been written before.
    to_skip: u64,
}

impl OutputFile {
    fn new(file: File, shown: impl ToString) -> Self {
        Self { file, shown: shown.to_string(), failure: None, written: 0, to_skip: 0 }
    }

    pub(super) fn is_file(&self) -> bool {
        self.file.metadata().is_ok_and(|meta| meta.is_file())
    }

    /// Returns why a write failed, if one has.
    pub(super) fn failure(&self) -> Option<Error> {
        self.failure.clone()
    }

    /// Runs `fill` through [`HealingSource::read`]. A second run must write the same bytes, and the file gets each once.
    pub(super) fn copy_from(
        &mut self,
        source: &mut HealingSource,
        mut fill: impl FnMut(&Source, &mut Self) -> Result<()>,
    ) -> Result<()> {
        self.written = 0;
        source.read(|source| {
            self.to_skip = self.written;
            fill(source, self)
        })
    }

    fn fill(mut self, fill: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let outcome = fill(&mut self);
        self.failure.map_or(outcome, Err)
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.to_skip > 0 {
            let skipped = self.to_skip.min(bytes.len() as u64);
            self.to_skip -= skipped;
            return Ok(skipped as usize);
        }
        match self.file.write(bytes) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                Err(self.failure.insert(Error::from(error).within(&self.shown)).clone().into())
            }
            outcome => outcome.inspect(|&written| self.written += written as u64),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn stdout() -> Result<OutputFile> {
    let descriptor = io::stdout().as_fd().try_clone_to_owned().context(STANDARD_OUTPUT)?;
    Ok(OutputFile::new(descriptor.into(), STANDARD_OUTPUT))
}

/// Writes a file whole or not at all. `-` is standard output, and a device or a pipe is written in place.
pub(super) fn write_output(path: &Path, fill: impl FnOnce(&mut OutputFile) -> Result<()>) -> Result<()> {
    if path == Path::new("-") {
        return stdout()?.fill(fill);
    }
    let shown = escaped_path(path);
    if path.metadata().is_ok_and(|meta| !meta.is_file()) {
        return OutputFile::new(File::options().write(true).open(path).at_path(path)?, shown).fill(fill);
    }
    let _watch = Watch::start()?;
    let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    atomic::write(&target, Access::Usual, Durability::Unsynced, |file| {
        OutputFile::new(file.try_clone().at_path(path)?, shown).fill(fill)
    })
}

/// Fails if `output` is an existing file that is one of `inputs`, or lies below one. `-` is standard output.
pub(super) fn check_not_input(output: &Path, inputs: &[PathBuf]) -> Result<()> {
    if output == Path::new("-") || !output.is_file() {
        return Ok(());
    }
    // Paths would not show a bind mount.
    let inode = |path: &Path| path.metadata().ok().map(|meta| (meta.dev(), meta.ino()));
    let read: Vec<_> = inputs.iter().filter_map(|input| inode(input.as_path())).collect();
    let target = output.canonicalize().unwrap_or_else(|_| output.to_owned());
    let is_read = target.ancestors().any(|above| inode(above).is_some_and(|found| read.contains(&found)));
    ensure!(!is_read, Refused, "{}: it is the input, or a part of it; name another file", escaped_path(output));
    Ok(())
}
