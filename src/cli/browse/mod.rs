//! `ls`, `cat` and `extract`: what a mount would show, without mounting.

pub(super) mod listing;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Subcommand;
use indicatif::ProgressBar;

use super::output::{Output, OutputFile, finish, stdout};
use super::source::SourceArguments;
use crate::error::{Error, ErrorKind, Result, bail, error};
use crate::formats::Kind;
use crate::ingest::open::HealingSource;
use crate::report::progress;
use crate::sys::interrupt::Watch;
use crate::text::escape::escaped_path;
use crate::view::{self, Section, Source, Want, path_of};
use listing::ListStyle;

#[derive(Subcommand)]
pub(super) enum Command {
    /// List a directory of a source, without mounting
    #[command(
        after_help = "Examples:\n  mpkgfs ls -l repo/ layers/rootfs.tar/etc\n  mpkgfs ls -R rootfs.tar.gz layers"
    )]
    Ls {
        #[command(flatten)]
        source: SourceArguments,
        /// As a mount shows it, or from an item's name on [default: the top]
        path: Option<PathBuf>,
        /// Show modes, owners, sizes and dates
        #[arg(short, long)]
        long: bool,
        /// List the directories below it too
        #[arg(short = 'R', long)]
        recursive: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Write files of a source to standard output
    #[command(
        after_help = "Examples:\n  mpkgfs cat repo/ packages/hello@0.1.0/manifest.toml\n  mpkgfs cat repo/ app:1/rootfs/etc/passwd"
    )]
    Cat {
        #[command(flatten)]
        source: SourceArguments,
        /// As a mount shows them, or from an item's name on
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Copy a file or a directory of a source to disk
    #[command(
        after_help = "Examples:\n  mpkgfs extract repo/ packages/hello@0.1.0 hello/\n  mpkgfs extract hello.mpkg"
    )]
    Extract {
        #[command(flatten)]
        source: SourceArguments,
        /// As a mount shows it, or from an item's name on [default: the contents of the source's only item]
        path: Option<PathBuf>,
        /// Becomes PATH; it must be new, or an empty folder [default: the last part of PATH; NAME@VERSION for a package]
        dest: Option<PathBuf>,
    },
}

pub(super) fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Ls { source, path, long, recursive, output } => {
            let typed = [path.unwrap_or_default()];
            let is_complete = source.with_source(&typed, |source| {
                let mut can_heal = source.can_heal();
                source.read(|source| {
                    let style = ListStyle { long, recursive, output, is_strict: std::mem::take(&mut can_heal) };
                    let path = source.full_path(&typed[0], if recursive { Want::Directory } else { Want::File })?;
                    listing::list(source, &path, style)
                })
            })?;
            finish(is_complete, Ok(()))
        }
        Command::Cat { source, paths } => source.with_source(&paths, |opened| cat(opened, &source, &paths)),
        Command::Extract { source, path, dest } => {
            let _watch = Watch::start()?;
            let run = |source: &Source| extract(source, path.as_deref(), dest.as_deref());
            source.with_source(path.as_slice(), |source| source.read(run)).map(|()| ExitCode::SUCCESS)
        }
    }
}

/// Like cat(1), it goes on after a path that fails.
fn cat(source: &mut HealingSource, arguments: &SourceArguments, paths: &[PathBuf]) -> Result<ExitCode> {
    let (mut out, mut succeeded) = (stdout()?, true);
    for path in paths {
        let outcome = out.copy_from(source, |source, out| write_file(source, path, out));
        if let Some(failure) = out.failure() {
            return if failure.kind() == ErrorKind::BrokenPipe { finish(succeeded, Ok(())) } else { Err(failure) };
        }
        if let Err(error) = outcome {
            tracing::error!("{}", arguments.explain_order(paths, error));
            succeeded = false;
        }
    }
    finish(succeeded, Ok(()))
}

fn write_file(source: &Source, typed: &Path, out: &mut OutputFile) -> Result<()> {
    let node = source.resolve(source.full_path(typed, Want::File)?)?;
    let size = node.content()?.size();
    // A bar would get among the text that a terminal or a pager shows.
    let bar = if out.is_file() { progress::bar(escaped_path(typed), Some(size)) } else { ProgressBar::hidden() };
    node.write_to(&mut bar.wrap_write(out))
}

/// Returns the tree of the one item that the source has. An image archive counts as its image.
fn only_tree(source: &Source) -> Result<PathBuf> {
    let snapshot = source.item_table.snapshot()?;
    let is_archive = source.item_table.is_loose() && !snapshot.images.is_empty();
    let items = if is_archive { &snapshot.images } else { &snapshot.all };
    let Some(item) = items.values().next().filter(|_| items.len() == 1) else {
        bail!(Refused, "the source has {} items; give the PATH to extract", items.len());
    };
    let path = path_of(item);
    source.full_path(Path::new(path.strip_prefix("files/").unwrap_or(&path)), Want::Directory)
}

/// Returns where `path` goes if the user does not say.
fn default_destination(source: &Source, path: &Path) -> Result<PathBuf> {
    let name = path.file_name().ok_or_else(|| error!(Refused, "this path has no name; give a DEST for it"))?;
    Ok(match source.item_at(path)? {
        // The tar itself may lie under its name.
        Some((Section::Layers, _)) => {
            let stem = name.as_bytes().strip_suffix(b".tar").filter(|stem| !matches!(*stem, b"" | b"." | b".."));
            stem.map_or(name, OsStr::from_bytes).into()
        }
        _ => name.into(),
    })
}

/// Someone who gives a file and a folder has left out the PATH between them.
fn explain_missing_path(source: &Source, typed: &Path, error: Error) -> Error {
    match only_tree(source) {
        Ok(tree) if error.kind() == ErrorKind::NotFound && !error.to_string().ends_with('?') => {
            let (tree, typed) = (escaped_path(&tree), escaped_path(typed));
            error!(NotFound, "{error}; if it is the destination, put the PATH before it: {tree} {typed}")
        }
        _ => error,
    }
}

fn extract(source: &Source, typed: Option<&Path>, destination: Option<&Path>) -> Result<()> {
    let path = match (typed, destination) {
        (None, _) => only_tree(source)?,
        (Some(typed), Some(_)) => source.full_path(typed, Want::File)?,
        (Some(typed), None) => {
            let path =
                source.full_path(typed, Want::File).map_err(|error| explain_missing_path(source, typed, error))?;
            let item = source.item_at(&path)?;
            let is_package =
                item.is_some_and(|(_, item)| item.summary().is_ok_and(|summary| summary.kind == Kind::Package));
            if is_package { source.full_path(typed, Want::Directory)? } else { path }
        }
    };
    if let Some(destination) = destination {
        return view::extract::extract(source, &path, destination);
    }
    let destination = default_destination(source, &path)?;
    view::extract::extract(source, &path, &destination)?;
    tracing::info!("{} is extracted to {}", escaped_path(&path), escaped_path(&destination));
    Ok(())
}
