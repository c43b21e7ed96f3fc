//! Arguments in, text out. Exit 0 is success, 1 failure, and 2 wrong usage.

mod arguments;
mod log;
mod mount;
mod print;

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};

use crate::error::{Context, ErrorKind, Result};
use crate::escape::escaped;
use crate::fuse::MountOptions;
use crate::fuse::mountpoint::{self, Manner};
use crate::ingest::import::{self, ImportOptions};
use crate::ingest::pull::{self, PullOptions};
use crate::ingest::{fsck, gc, info, remove};
use crate::store::{HashAlgorithm, StreamFormat};
use crate::view::{self, Effort, Source, SourceOptions};
use arguments::{Cli, Command, Dialect, Hash, Output, SourceArguments, Wasm, WasmFiles};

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
    let Some(mut arguments) = mount::from_helper_call(std::env::args_os().collect()) else { return ExitCode::SUCCESS };
    let (mut cli, mut mount_options) = (parse(&arguments), MountOptions::default());
    if let Command::Mount(mount) = &cli.command {
        let flags;
        (flags, mount_options) = mount::sort_options(mount).unwrap_or_else(|message| usage_error(message));
        if !flags.is_empty() {
            let end = arguments.iter().position(|argument| argument == "--").unwrap_or(arguments.len());
            arguments.splice(end..end, flags);
            cli = parse(&arguments);
        }
    } else {
        crate::progress::enable();
    }
    log::start(cli.log_level);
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

impl SourceArguments {
    fn open(&self) -> Result<Source> {
        Source::open(&self.source, &self.options())
    }
}

/// A failure of the work counts even if its report could not be printed.
fn finish(succeeded: bool, printed: Result<()>) -> Result<ExitCode> {
    if succeeded { printed.map(|()| ExitCode::SUCCESS) } else { Ok(ExitCode::FAILURE) }
}

/// Unbuffered, since large pieces gain nothing from a search for line ends.
fn stdout() -> Result<std::fs::File> {
    Ok(std::os::fd::AsFd::as_fd(&std::io::stdout()).try_clone_to_owned()?.into())
}

/// Writes a file whole or not at all. `-` is standard output, and a device or a pipe is written in place.
fn write_output(path: &Path, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    if path == Path::new("-") {
        return fill(&mut stdout()?);
    }
    if path.metadata().is_ok_and(|meta| !meta.is_file()) {
        return fill(&mut std::fs::File::options().write(true).open(path).at_path(path)?);
    }
    crate::wasm::write_whole(&path.canonicalize().unwrap_or_else(|_| path.to_owned()), fill)
}

fn run(command: Command, mount_options: MountOptions) -> Result<ExitCode> {
    match command {
        Command::Mount(mount) => return mount::run(&mount, mount_options),
        Command::Unmount { mountpoint, lazy, force } => {
            mountpoint::unmount(
                &mountpoint,
                if force {
                    Manner::Forced
                } else if lazy {
                    Manner::Lazy
                } else {
                    Manner::Plain
                },
            )?;
        }
        Command::Init { repo, hash, stream_format } => {
            let hash = match hash {
                Hash::Sha256 => HashAlgorithm::Sha256,
                Hash::Sha512 => HashAlgorithm::Sha512,
            };
            let stream_format = match stream_format {
                Dialect::Current => StreamFormat::Current,
                Dialect::Draft => StreamFormat::Draft,
            };
            import::init(&repo, hash, stream_format)?;
        }
        Command::Import { repo, files, name, platform, force, raw, store, output } => {
            if name.is_some() && files.len() > 1 {
                usage_error("--name can be given with one FILE only");
            }
            let report =
                import::import(&repo, &files, &ImportOptions { name, platform, force, raw, fragments: store })?;
            report.failures.iter().for_each(|failure| tracing::error!("{failure}"));
            return finish(report.failures.is_empty(), output.print(&report.imported[..], print::imported));
        }
        Command::Pull { repo, image, name, platform, plain_http, authfile, output } => {
            output.print(
                &pull::pull(&repo, &image, &PullOptions { name, platform, plain_http, auth_file: authfile })?[..],
                print::imported,
            )?;
        }
        #[cfg(feature = "remote")]
        Command::Push { repo, url, prune, repair, output } => {
            let options = crate::store::remote::publish::PushOptions { prune, repair };
            output.print(&crate::ingest::push::push(&repo, &url, &options)?, print::pushed)?;
        }
        Command::Ls { source, path, long, output } => {
            print::list(&source.open()?, &path.unwrap_or_default(), long, output)?
        }
        Command::Cat { source, path } => source.open()?.resolve(path)?.write_to(&mut stdout()?)?,
        Command::Extract { source, path, dest } => {
            let source = source.open()?;
            // `images/x/layers/0` means the layer, and a link to a file means the link.
            let node =
                source.resolve(&path).ok().filter(|node| node.metadata().is_ok_and(|metadata| metadata.is_directory()));
            view::extract::extract(&node.map_or_else(|| source.lookup(&path), Ok)?, &dest)?;
        }
        Command::Info { source, path, output } => show_info(&source.open()?, path.as_deref(), output)?,
        Command::Rm { repo, paths, output } => {
            output.print(&remove::remove(&repo, &paths)?, |removed| {
                removed.iter().map(|path| format!("removed {}", escaped(path))).collect()
            })?;
        }
        Command::Gc { repo, dry_run, output } => output.print(&gc::gc(&repo, dry_run)?, print::collected)?,
        Command::Fsck { source, output } => {
            // It is the server that is being checked, so nothing may come from an earlier fetch.
            let scratch = crate::store::repository::is_url(&source.source).then(tempfile::tempdir).transpose()?;
            let cache = scratch.as_ref().map(|scratch| scratch.path().to_owned());
            let options = SourceOptions { verify: true, cache, cache_size: 512 << 20, ..source.options() };
            let report = fsck::fsck(&Source::open(&source.source, &options)?)?;
            return finish(report.faults.is_empty(), output.print(&report, print::checked));
        }
        #[cfg(feature = "miden")]
        Command::Pack { dir, output } => {
            let package = crate::pack(&dir)?;
            write_output(&output, |out| out.write_all(&package).at_path(&output))?;
        }
        Command::Wasm(command) => run_wasm(command)?,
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

fn show_info(source: &Source, path: Option<&Path>, output: Output) -> Result<()> {
    match path {
        None => output.print(&info::store_info(source)?, print::store),
        Some(path) if source.item(path).is_ok() => output.print(&info::item_info(source, path)?, print::item),
        Some(path) => {
            output.print(&print::listed(path.as_os_str(), &source.lookup(path)?, Effort::Exact)?, print::long_line)
        }
    }
}

fn run_wasm(command: Wasm) -> Result<()> {
    let folder_of = |file: &Path| Path::new(".").join(file.parent().unwrap_or(Path::new("")));
    match command {
        Wasm::Split { files: WasmFiles { file, output, store }, inline_below } => {
            let store = store.unwrap_or_else(|| folder_of(&output));
            write_output(&output, |out| crate::wasm::split(&file, &store, inline_below, out))
        }
        Wasm::Splice(WasmFiles { file, output, store }) => {
            write_output(&output, |out| crate::wasm::splice(&file, &store.unwrap_or_else(|| folder_of(&file)), out))
        }
        Wasm::Digest { file, output, .. } => {
            let digest = crate::wasm::digest(&file)?;
            output.print(&serde_json::json!({ "digest": digest }), |_| vec![digest.to_string()])
        }
    }
}
