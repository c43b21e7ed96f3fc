//! `import`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Subcommand;
use indicatif::HumanBytes as Bytes;

use super::output::{Output, counted, finish};
use super::usage_error;
use crate::error::Result;
use crate::escape::escaped;
use crate::formats::oci::Platform;
use crate::ingest::{self, ImportOptions, Imported};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Store files, making the repository if need be
    ///
    /// Tars, OCI images, Wasm binaries and Miden packages are split by their structure, and any
    /// other file is stored whole. A compressed tar is stored decompressed. A name that exists is replaced.
    #[command(
        after_help = "Examples:\n  mpkgfs import repo/ rootfs.tar app.wasm hello.mpkg\n  docker save debian:12 | mpkgfs import repo/ -"
    )]
    Import {
        repo: PathBuf,
        /// Files or OCI layouts; - is standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// The name for a single input; NAME:TAG for an image
        #[arg(long)]
        name: Option<OsString>,
        /// The image to take from an index, such as linux/arm64 [default: this machine's]
        #[arg(long)]
        platform: Option<Platform>,
        /// Let a package replace a different one with its name and version
        #[arg(long)]
        force: bool,
        /// Store the bytes as they are, whatever their structure
        #[arg(long)]
        raw: bool,
        /// The folder with blobs/sha256/ for split Wasm [default: the file's folder]
        #[arg(long, value_name = "DIR")]
        store: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
}

pub(super) fn run(command: Command) -> Result<ExitCode> {
    match command {
        Command::Import { repo, files, name, platform, force, raw, store, output } => {
            if name.is_some() && files.len() > 1 {
                usage_error("--name can be given with one FILE only");
            }
            let report =
                ingest::import(&repo, &files, &ImportOptions { name, platform, force, raw, fragments: store })?;
            report.failures.iter().for_each(|failure| tracing::error!("{failure}"));
            finish(report.failures.is_empty(), output.print(&report.imported[..], imported))
        }
    }
}

pub(super) fn imported(items: &[Imported]) -> Vec<String> {
    let line = |item: &Imported| {
        let added = &item.added;
        let how = item
            .decompressed
            .map(|compression| format!(", stored decompressed from {compression}"))
            .unwrap_or_default();
        let healed =
            if added.healed_objects > 0 { format!(", {} healed", added.healed_objects) } else { String::new() };
        let (new, shared) = (counted(added.new_objects, "new object"), added.shared_objects);
        let (path, kind, size) = (escaped(&item.path), item.kind.name(), Bytes(item.size));
        format!(
            "{path}: {kind}, {size}{how}; {new} ({}){healed}, {shared} shared ({})",
            Bytes(added.new_bytes),
            Bytes(added.shared_bytes)
        )
    };
    items.iter().map(line).collect()
}
