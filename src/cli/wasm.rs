//! `wasm split`, `wasm splice` and `wasm digest`.

use std::path::{Path, PathBuf};

use clap::{Args, Subcommand};

use super::output::{Output, check_not_input, write_output};
use super::values::parse_size;
use crate::error::Result;
use crate::formats::oci::BLOBS;
use crate::formats::wasm::DEFAULT_INLINE_BELOW;

#[derive(Subcommand)]
pub(super) enum Wasm {
    /// Move custom sections, data segments and nested binaries into fragments
    #[command(after_help = "Example:\n  mpkgfs wasm split app.wasm -o out/app.split.wasm")]
    Split {
        #[command(flatten)]
        files: WasmFiles,
        /// Leave smaller parts in place; 0 gives the canonical form
        #[arg(long, value_name = "BYTES", default_value_t = DEFAULT_INLINE_BELOW, value_parser = parse_size)]
        inline_below: u64,
    },
    /// Put a split binary together again
    #[command(after_help = "Example:\n  mpkgfs wasm splice out/app.split.wasm -o app.wasm")]
    Splice(WasmFiles),
    /// Print the digest that all forms of a binary share
    #[command(after_help = "Example:\n  mpkgfs wasm digest app.wasm")]
    Digest {
        /// The binary; - is standard input
        file: PathBuf,
        /// Accepted and not needed: a digest reads no fragment
        #[arg(long, hide = true)]
        store: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(Args)]
pub(super) struct WasmFiles {
    /// The binary; - is standard input
    pub(super) file: PathBuf,
    /// The file to write; - is standard output
    #[arg(short, long, value_name = "OUT")]
    pub(super) output: PathBuf,
    /// The folder with blobs/sha256/ [default: the split file's folder; for -, the current one]
    #[arg(long, value_name = "DIR")]
    pub(super) store: Option<PathBuf>,
}

/// A binary may be split or spliced in place, since that loses nothing. A fragment may not be replaced.
fn check_not_fragment(output: &Path, store: &Path) -> Result<()> {
    check_not_input(output, &[store.join(BLOBS)])
}

pub(super) fn run(command: Wasm) -> Result<()> {
    let folder_of = |file: &Path| Path::new(".").join(file.parent().unwrap_or(Path::new("")));
    match command {
        Wasm::Split { files: WasmFiles { file, output, store }, inline_below } => {
            let store = store.unwrap_or_else(|| folder_of(&output));
            check_not_fragment(&output, &store)?;
            write_output(&output, |out| crate::wasm::split(&file, &store, inline_below, out))
        }
        Wasm::Splice(WasmFiles { file, output, store }) => {
            let store = store.unwrap_or_else(|| folder_of(&file));
            check_not_fragment(&output, &store)?;
            write_output(&output, |out| crate::wasm::splice(&file, &store, out))
        }
        Wasm::Digest { file, output, .. } => {
            let digest = crate::wasm::digest(&file)?;
            output.print(&serde_json::json!({ "digest": digest }), |_| vec![digest.to_string()])
        }
    }
}
