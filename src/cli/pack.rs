//! `pack`.

use std::io::Write;
use std::path::PathBuf;

use clap::Args;

use super::output::{check_not_input, write_output};
use crate::error::{Context, Result};
use crate::formats::package::pack_with_inputs;

/// Make a Miden package from a directory
#[derive(Args)]
#[command(after_help = "Example:\n  mpkgfs pack hello/ -o hello.mpkg")]
pub(super) struct PackArguments {
    /// Holds manifest.toml, the WIT and lib/
    dir: PathBuf,
    /// The .mpkg to write; - is standard output
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

pub(super) fn run(PackArguments { dir, output }: PackArguments) -> Result<()> {
    let (package, inputs) = pack_with_inputs(&dir)?;
    check_not_input(&output, &inputs)?;
    write_output(&output, |out| out.write_all(&package).at_path(&output))
}
