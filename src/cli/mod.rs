//! Arguments in, text out. Exit 0 is success, 1 failure, and 2 wrong usage.
//!
//! Each group of commands has a file. Doc comments there are the help, the manual pages and the completions.

mod browse;
mod doctor;
mod gc;
mod images;
mod import;
mod init;
mod log;
mod mount;
mod output;
#[cfg(feature = "miden")]
mod pack;
#[cfg(feature = "remote")]
mod push;
mod record;
mod registry_flags;
#[cfg(feature = "snapshotter")]
mod snapshotter;
mod source;
mod upkeep;
mod values;
mod wasm;

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use crate::daemon::{self, MountOptions};
use crate::error::{Context, ErrorKind, Result};
use mount::fstab;
use output::stdout;

/// Mount a content-addressed store of container layers, Wasm binaries and Miden packages
#[derive(Parser)]
#[command(
    name = "mpkgfs",
    version,
    after_help = "Example:\n  mpkgfs import repo/ rootfs.tar app.wasm hello.mpkg\n  mpkgfs mount repo/ /mnt"
)]
struct Cli {
    /// The least severe messages to show [default: info]
    #[arg(long, global = true, value_name = "LEVEL", value_parser = log::level_parser())]
    log_level: Option<LevelFilter>,
    /// Show only errors and the data asked for: no warnings, progress or report of what was done
    #[arg(short, long, global = true, overrides_with = "verbose")]
    quiet: bool,
    /// Say each step; the same as --log-level debug
    #[arg(short, long, global = true, overrides_with = "quiet")]
    verbose: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Mount(mount::Command),
    Init(init::InitArguments),
    Import(import::ImportArguments),
    #[command(flatten)]
    Images(images::Command),
    #[cfg(feature = "remote")]
    Push(push::PushArguments),
    #[cfg(feature = "snapshotter")]
    #[command(flatten)]
    Snapshotter(snapshotter::Command),
    #[command(flatten)]
    Browse(browse::Command),
    #[command(flatten)]
    Upkeep(upkeep::Command),
    Doctor(doctor::DoctorArguments),
    Record(record::RecordArguments),
    Unrecord(record::UnrecordArguments),
    #[cfg(feature = "miden")]
    Pack(pack::PackArguments),
    /// Split, splice or digest a Wasm binary
    #[command(subcommand, after_help = "Example:\n  mpkgfs wasm split app.wasm -o app.split.wasm")]
    Wasm(wasm::Wasm),
    /// Print shell completions
    #[command(
        after_help = "Example:\n  mkdir -p ~/.local/share/bash-completion/completions\n  mpkgfs completions bash > ~/.local/share/bash-completion/completions/mpkgfs"
    )]
    Completions {
        shell: clap_complete::Shell,
    },
    /// Write the manual pages to a folder
    #[command(after_help = "Example:\n  mpkgfs manpages ~/.local/share/man/man1")]
    Manpages {
        dir: PathBuf,
    },
}

fn usage_error(message: impl std::fmt::Display) -> ! {
    Cli::command().error(clap::error::ErrorKind::InvalidValue, message).exit()
}

/// A flag given twice, once through `-o`, takes its last value.
fn parse(arguments: &[OsString]) -> Cli {
    let matches = Cli::command().args_override_self(true).get_matches_from(arguments);
    Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

/// The whole of the `mpkgfs` program.
pub fn main() -> ExitCode {
    if std::env::args_os().skip(1).eq([daemon::SERVER_ARGUMENT]) {
        log::start(LevelFilter::DEBUG);
        log::redirect(log::LogDestination::Holder);
        return daemon::server::run().into();
    }
    let Some(mut arguments) = fstab::from_helper_call(std::env::args_os().collect()) else { return ExitCode::SUCCESS };
    let (mut cli, mut mount_options) = (parse(&arguments), MountOptions::default());
    if let Command::Mount(mount::Command::Mount(mount)) = &cli.command {
        let flags;
        (flags, mount_options) = fstab::sort_options(mount).unwrap_or_else(|message| usage_error(message));
        if !flags.is_empty() {
            let end = arguments.iter().position(|argument| argument == "--").unwrap_or(arguments.len());
            arguments.splice(end..end, flags);
            cli = parse(&arguments);
        }
    }
    if cli.quiet {
        output::be_quiet();
    } else {
        crate::report::progress::enable();
    }
    let implied = cli.quiet.then_some(LevelFilter::ERROR).or(cli.verbose.then_some(LevelFilter::DEBUG));
    log::start(cli.log_level.or(implied).unwrap_or(LevelFilter::INFO));
    match run(cli.command, mount_options) {
        Ok(code) => code,
        // Whoever closed the pipe has what they wanted.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command, mount_options: MountOptions) -> Result<ExitCode> {
    match command {
        Command::Mount(command) => return mount::run(command, mount_options),
        Command::Init(arguments) => init::run(arguments)?,
        Command::Import(arguments) => return import::run(arguments),
        Command::Images(command) => images::run(command)?,
        #[cfg(feature = "remote")]
        Command::Push(arguments) => push::run(arguments)?,
        #[cfg(feature = "snapshotter")]
        Command::Snapshotter(command) => snapshotter::run(command)?,
        Command::Browse(command) => return browse::run(command),
        Command::Doctor(arguments) => return doctor::run(&arguments),
        Command::Record(arguments) => record::record(arguments)?,
        Command::Unrecord(arguments) => record::unrecord(arguments)?,
        Command::Upkeep(command) => return upkeep::run(command),
        #[cfg(feature = "miden")]
        Command::Pack(arguments) => pack::run(arguments)?,
        Command::Wasm(command) => wasm::run(command)?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "mpkgfs", &mut script);
            stdout()?.write_all(&script)?;
        }
        Command::Manpages { dir } => {
            std::fs::create_dir_all(&dir).and_then(|()| clap_mangen::generate_to(Cli::command(), &dir)).at_path(&dir)?
        }
    }
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example() {
        let mut pending = vec![Cli::command()];
        while let Some(command) = pending.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(help.contains("Example") && help.contains("mpkgfs "), "{}", command.get_name());
            pending.extend(command.get_subcommands().cloned());
        }
    }
}
