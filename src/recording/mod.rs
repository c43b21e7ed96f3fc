//! `record`: runs an image from a recording mount, so that the repository has its start.

mod engine;

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;

use crate::daemon::{self, UnmountMode, stop_signals, take_signal};
use crate::error::{Context, Result, ensure, error};
use crate::source::SourceOptions;
use crate::source::kinds::image::Image;
use crate::store::repository::Repository;
use crate::sys;
use crate::text::escape::escaped;
use crate::upkeep::record::{RecordSize, SavedRecords, size_of};
use crate::view::{Source, path_of};
pub(crate) use engine::Engine;
use engine::Process;

const POLL: Duration = Duration::from_millis(50);

pub(crate) struct RecordOptions {
    pub(crate) engine: Engine,
    /// The container is ended after this long, and that is no failure.
    pub(crate) duration: Option<Duration>,
    /// This takes the place of the image's own command, unless it is empty.
    pub(crate) command: Vec<String>,
    /// What the container prints goes to standard error, since a program reads our output.
    pub(crate) keeps_output_clear: bool,
}

#[derive(Serialize)]
pub(crate) struct RecordReport {
    pub(crate) path: String,
    #[serde(flatten)]
    pub(crate) size: RecordSize,
}

/// If the container fails, the image keeps the record that it had.
pub(crate) fn record(repository: &Path, image: &Path, options: &RecordOptions) -> Result<RecordReport> {
    let repository = Arc::new(Repository::open(repository)?);
    repository.check_writable()?;
    let item = Source::of_repository(repository.clone(), &SourceOptions::default()).image(image)?;
    let path = path_of(&item);
    let process = Process::of(&Image::open(&item.open()?)?.config, &options.command).context(escaped(&path))?;
    let earlier = SavedRecords::of(&repository, &item);
    if let Err(error) = run_recorded(&repository, &path, &process, options) {
        earlier.restore()?;
        return Err(error!(Refused, "{}: {error}; nothing was recorded", escaped(&path)).with_source(error));
    }
    let size = size_of(&item).ok_or_else(|| error!(NotFound, "{}: the container read no file", escaped(&path)))?;
    Ok(RecordReport { path, size })
}

fn run_recorded(repository: &Repository, image: &str, process: &Process, options: &RecordOptions) -> Result<()> {
    // From here on, a signal ends the container, and what was mounted is cleared away as usual.
    let signals = stop_signals()?;
    let folder =
        tempfile::Builder::new().prefix("mpkgfs-record-").tempdir().context("cannot make a temporary folder")?;
    let [root, scratch, log] = ["root", "scratch", "log"].map(|name| folder.path().join(name));
    std::fs::create_dir(&root).and_then(|()| std::fs::create_dir(&scratch)).at_path(folder.path())?;
    let mut mount = Command::new(sys::handover::program_path()?);
    mount.args(["mount", "--record", "--root", &format!("{image}/rootfs"), "--log-file"]).arg(&log);
    let status = sys::with_signals_unblocked(mount.arg("--").arg(repository.path()).arg(&root)).status()?;
    ensure!(status.success(), Io, "it cannot be mounted; the message before this one says why");
    let name = format!("mpkgfs-record-{}-{}", std::process::id(), chrono::Utc::now().timestamp_micros());
    let outcome = options.engine.run(&name, process, &root, &scratch).and_then(|(command, _overlay)| {
        let started = Instant::now();
        let is_over =
            || take_signal(&signals).is_some() || options.duration.is_some_and(|most| started.elapsed() > most);
        run_container(command, &name, options, is_over)
    });
    // An engine may take a moment to let go of the mount. The record is saved all the same.
    let unmounted = daemon::unmount(&root, UnmountMode::Lazy);
    for line in std::fs::read_to_string(&log).unwrap_or_default().lines() {
        tracing::warn!("the mount said: {}", line.trim_start_matches("mpkgfs: "));
    }
    outcome.and(unmounted)
}

fn run_container(mut command: Command, name: &str, options: &RecordOptions, is_over: impl Fn() -> bool) -> Result<()> {
    if options.keeps_output_clear {
        command.stdout(std::io::stderr());
    }
    // With a process group of its own, the engine does not get the terminal's interrupt.
    let spawned = sys::with_signals_unblocked(&mut command).stdin(Stdio::null()).process_group(0).spawn();
    let mut engine = spawned.with_context(|| format!("cannot run {}", command.get_program().display()))?;
    let (mut is_ending, mut is_killed) = (false, false);
    loop {
        if let Some(status) = engine.try_wait()? {
            ensure!(status.success() || is_killed, Refused, "its container ended with {status}");
            return Ok(());
        }
        is_ending = is_ending || is_over();
        // This fails for as long as the engine is still making the container.
        if is_ending && !is_killed {
            is_killed = options.engine.kill(name).output()?.status.success();
        }
        std::thread::sleep(POLL);
    }
}
