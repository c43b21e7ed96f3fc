//! `pack`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Subcommand;

use super::output::{check_not_input, write_output};
use crate::error::{Context, Result};
use crate::formats::package::pack_with_inputs;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a Miden package from a directory
    #[command(after_help = "Example:\n  mpkgfs pack hello/ -o hello.mpkg")]
    Pack {
        /// Holds manifest.toml, the WIT and lib/
        dir: PathBuf,
        /// The .mpkg to write; - is standard output
        #[arg(short, long, value_name = "FILE")]
        output: PathBuf,
    },
}

pub(super) fn run(command: Command) -> Result<ExitCode> {
    let Command::Pack { dir, output } = command;
    let (package, inputs) = pack_with_inputs(&dir)?;
    check_not_input(&output, &inputs)?;
    write_output(&output, |out| out.write_all(&package).at_path(&output))?;
    Ok(ExitCode::SUCCESS)
}
