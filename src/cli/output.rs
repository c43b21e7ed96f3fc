//! Where results go: standard output as text or JSON, or a file.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::Args;
use serde::Serialize;

use crate::atomic::{self, Access, Durability};
use crate::error::{Context, Result};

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
        let mut out = BufWriter::new(std::io::stdout().lock());
        lines.iter().try_for_each(|line| writeln!(out, "{line}")).and_then(|()| out.flush()).context("standard output")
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

/// Unbuffered, since large pieces gain nothing from a search for line ends.
pub(super) fn stdout() -> Result<std::fs::File> {
    Ok(std::os::fd::AsFd::as_fd(&std::io::stdout()).try_clone_to_owned()?.into())
}

/// Writes a file whole or not at all. `-` is standard output, and a device or a pipe is written in place.
pub(super) fn write_output(path: &Path, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    if path == Path::new("-") {
        return fill(&mut stdout()?);
    }
    if path.metadata().is_ok_and(|meta| !meta.is_file()) {
        return fill(&mut std::fs::File::options().write(true).open(path).at_path(path)?);
    }
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    atomic::write(&path, Access::Usual, Durability::Unsynced, |file| fill(file))
}
