//! The life of a mount: mounting, saying that it is ready, serving, and ending.

pub(crate) mod mountpoint;

use std::io::{self, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use fuser::{MountOption, SessionACL};
use nix::sys::signal::{SigSet, Signal};
use rustix::process::{Resource, Rlimit, WaitOptions};

use crate::error::{Context, Error, Result, ensure, error};
use crate::escape::{escaped, escaped_path};
use crate::source::{Location, Source, SourceOptions};
use crate::store::repository::{OBJECTS, STREAMS};
use crate::view::{FileType, Node};
use crate::{parallel, sys};
use mountpoint::{INSTALL_FUSERMOUNT, Manner, Mounted};

/// The type in the mount table is `fuse.` and this.
const SUBTYPE: &str = "mpkgfs";
/// After a signal, programs with open files get this long.
const GRACE: Duration = Duration::from_secs(2);
/// A thread that waits for a server serves nobody else, so a remote mount has many.
const REMOTE_THREADS: usize = 64;
const READ_AHEAD_KB: &str = "4096";
/// A page fault reads this much around itself too, which over a network is mostly waste.
const REMOTE_READ_AHEAD_KB: &str = "1024";

#[derive(Default)]
pub(crate) struct MountOptions {
    /// The path within the source that becomes the top of the mount.
    pub(crate) root: Option<PathBuf>,
    pub(crate) allow_other: bool,
    pub(crate) passthrough: bool,
    pub(crate) threads: Option<usize>,
    pub(crate) suid: bool,
    pub(crate) dev: bool,
    pub(crate) noexec: bool,
    /// The source as the mount table shows it.
    pub(crate) name: Option<String>,
    /// Passed to the kernel as they are.
    pub(crate) kernel_options: Vec<String>,
}

/// Which side of [`detach`] this is.
pub(crate) enum Detached {
    /// The daemon has mounted, or has printed why not.
    Parent {
        mounted: bool,
    },
    Daemon(Parent),
}

/// The process that waits for the daemon to mount.
pub(crate) struct Parent(io::PipeWriter);

/// Forks. The daemon keeps the terminal until it calls [`Parent::release`].
pub(crate) fn detach() -> Result<Detached> {
    let (mut reader, writer) = io::pipe()?;
    let Some(child) = sys::fork()? else {
        rustix::process::setsid()?;
        return Ok(Detached::Daemon(Parent(writer)));
    };
    drop(writer);
    let mounted = reader.read_exact(&mut [0]).is_ok();
    if !mounted
        && let Some((_, status)) = rustix::process::waitpid(Some(child), WaitOptions::empty())?
        && let Some(signal) = status.terminating_signal()
    {
        return Err(error!(Io, "the daemon was ended by signal {signal} before it had mounted"));
    }
    Ok(Detached::Parent { mounted })
}

impl Parent {
    /// Lets go of the terminal and the working directory, and lets the parent return.
    pub(crate) fn release(mut self) -> Result<()> {
        let null = std::fs::File::options().read(true).write(true).open("/dev/null")?;
        rustix::stdio::dup2_stdin(&null)?;
        rustix::stdio::dup2_stdout(&null)?;
        rustix::stdio::dup2_stderr(&null)?;
        std::env::set_current_dir("/")?;
        // A parent that has gone is no reason to stop.
        let _ = self.0.write_all(&[1]);
        Ok(())
    }
}

fn notify_systemd(state: &str) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else { return };
    let address = socket
        .as_bytes()
        .strip_prefix(b"@")
        .map_or_else(|| SocketAddr::from_pathname(&socket), SocketAddr::from_abstract_name);
    if let Err(error) = address.and_then(|address| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// Each thread holds one descriptor at a time, or two with a remote source.
fn thread_count(source: &Source, asked: Option<usize>, descriptors: u64) -> usize {
    let usual = if matches!(source.location, Location::Remote(_)) {
        REMOTE_THREADS
    } else {
        (2 * parallel::cores()).clamp(4, 16)
    };
    asked.unwrap_or(usual).min((descriptors.saturating_sub(12) / 4).max(1) as usize)
}

fn passthrough_obstacle(source: &Source, verify: bool) -> Option<&'static str> {
    let privileged = rustix::thread::capabilities(None)
        .is_ok_and(|sets| sets.effective.contains(rustix::thread::CapabilitySet::SYS_ADMIN));
    match &source.location {
        Location::Repository(_) if !privileged => Some("it needs CAP_SYS_ADMIN"),
        Location::Repository(repository) if verify && !repository.is_sealed() => {
            Some("without fs-verity in the repository it would serve unchecked bytes; add --verify off to accept that")
        }
        Location::Repository(_) => None,
        _ => Some("it needs a local repository"),
    }
}

fn explain(cause: io::Error) -> Error {
    let text = cause.to_string();
    let device = std::fs::File::options().read(true).write(true).open("/dev/fuse").err().map(|error| error.kind());
    match device {
        Some(io::ErrorKind::NotFound) => {
            error!(NotFound, "/dev/fuse is missing; run `modprobe fuse`, or give the container `--device /dev/fuse`")
        }
        Some(io::ErrorKind::PermissionDenied) => {
            error!(Refused, "this user may not open /dev/fuse; as root, run `chmod 666 /dev/fuse`")
        }
        _ if text.contains("no FUSE mount helper") || text.starts_with("spawning") => {
            error!(NotFound, "{INSTALL_FUSERMOUNT}")
        }
        _ if text.contains("user_allow_other") => {
            error!(Refused, "--allow-other needs the line `user_allow_other` in /etc/fuse.conf")
        }
        _ => error!(Io, "cannot mount: {}", escaped(text.trim())),
    }
}

fn session_config(name: String, options: &MountOptions, threads: usize) -> fuser::Config {
    let mut config = fuser::Config::default();
    config.n_threads = Some(threads);
    config.acl = if options.allow_other { SessionACL::All } else { SessionACL::Owner };
    // fuser passes its own `Subtype` to fusermount3 only, and not to the kernel.
    config.mount_options =
        vec![MountOption::RO, MountOption::FSName(name), MountOption::CUSTOM(format!("subtype={SUBTYPE}"))];
    config.mount_options.push(if options.suid { MountOption::Suid } else { MountOption::NoSuid });
    config.mount_options.push(if options.dev { MountOption::Dev } else { MountOption::NoDev });
    config.mount_options.extend(options.noexec.then_some(MountOption::NoExec));
    // Root passes the kernel's checks anyway, and they save it the `access` round trips.
    let kernel_checks = options.allow_other || rustix::process::geteuid().is_root();
    config.mount_options.extend(kernel_checks.then_some(MountOption::DefaultPermissions));
    config.mount_options.extend(options.kernel_options.iter().cloned().map(MountOption::CUSTOM));
    config
}

/// Fails if the mount could not work at `point`, or would hide what it serves.
fn check_mountpoint(point: &Path, source: &Source, top: &Node, cache: Option<&Path>) -> Result<()> {
    match top.metadata()?.file_type {
        FileType::Directory => ensure!(point.is_dir(), Refused, "the mount point is not a directory"),
        FileType::File => {
            ensure!(point.is_file(), Refused, "--root names a file, so the mount point must be a file too")
        }
        _ => return Err(error!(Refused, "--root must name a directory or a file")),
    }
    if let Location::Repository(repository) = &source.location {
        let inside = |part| repository.path().join(part).canonicalize().is_ok_and(|part| point.starts_with(part));
        ensure!(
            ![OBJECTS, STREAMS, "cache"].into_iter().any(inside),
            Refused,
            "the mount point is inside the repository's own folders; choose another"
        );
    }
    let hides_cache = cache
        .and_then(|cache| cache.canonicalize().or_else(|_| std::path::absolute(cache)).ok())
        .is_some_and(|cache| cache.starts_with(point));
    ensure!(!hides_cache, Refused, "the mount would hide the cache; put the cache elsewhere with --cache");
    Ok(())
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop).context("cannot start a thread")
}

enum Event {
    Signal(Signal),
    Ended(io::Result<()>),
}

/// Mounts, calls `ready`, and serves until the mount is removed or a signal comes.
pub(crate) fn run(
    location: &Path,
    at: &Path,
    source_options: &SourceOptions,
    options: &MountOptions,
    ready: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let Rlimit { maximum, current } = rustix::process::getrlimit(Resource::Nofile);
    let descriptors = if rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).is_ok() {
        maximum
    } else {
        current
    };
    sys::keep_heaps_small();
    let point = mountpoint::prepare(at).at_path(at)?;
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    // Threads inherit the mask, and a remote source starts some.
    signals.thread_block().map_err(io::Error::from)?;
    let (events, inbox) = mpsc::channel();
    let signalled = events.clone();
    let opening = Arc::new(std::sync::atomic::AtomicBool::new(true));
    let still_opening = opening.clone();
    spawn("signals", move || {
        while let Ok(signal) = signals.wait() {
            // Nothing is mounted yet, and a server can keep the main thread waiting.
            if still_opening.load(std::sync::atomic::Ordering::SeqCst) {
                std::process::exit(1);
            }
            let _ = signalled.send(Event::Signal(signal));
        }
    })?;

    let source = Arc::new(Source::open(location, source_options)?);
    let top = options.root.as_ref().map_or_else(|| Ok(source.root()), |root| source.resolve(root))?;
    if options.root.is_some() && top.metadata()?.is_directory() {
        top.list_after(0, |_, _, _| Ok(false))?;
    }
    check_mountpoint(&point, &source, &top, source_options.cache.as_deref()).at_path(at)?;
    let name = options.name.clone().unwrap_or_else(|| match &source.location {
        Location::Remote(url) => url.clone(),
        _ => location.canonicalize().unwrap_or_else(|_| location.to_owned()).to_string_lossy().into_owned(),
    });
    let obstacle = options.passthrough.then(|| passthrough_obstacle(&source, source_options.verify)).flatten();
    obstacle.inspect(|obstacle| tracing::warn!("--passthrough is off: {obstacle}"));

    opening.store(false, std::sync::atomic::Ordering::SeqCst);
    let config = session_config(name, options, thread_count(&source, options.threads, descriptors.unwrap_or(u64::MAX)));
    let passthrough = options.passthrough && obstacle.is_none();
    let read_ahead = if matches!(source.location, Location::Remote(_)) { REMOTE_READ_AHEAD_KB } else { READ_AHEAD_KB };
    let (session, kernel) =
        crate::fuse::session::start(source, &top, &point, &config, passthrough).map_err(explain).at_path(at)?;
    let device = Mounted::at(&point).map(|mounted| mounted.device);
    if let Some(device) = &device {
        // Only root may raise it. Others keep the kernel's 128 KiB.
        let _ = std::fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), read_ahead);
    }
    spawn("session", move || _ = events.send(Event::Ended(session.run())))?;
    let still_mounted = || Mounted::at(&point).filter(|mounted| Some(&mounted.device) == device.as_ref());
    let served = ready().and_then(|()| {
        notify_systemd("READY=1");
        tracing::debug!("{}: mounted", escaped_path(&point));
        match inbox.recv() {
            Ok(Event::Ended(outcome)) => return outcome.context("serving stopped").map(|()| true),
            Ok(Event::Signal(signal)) => tracing::info!("{}: unmounting on {signal}", escaped_path(&point)),
            Err(_) => {}
        }
        Ok(false)
    });
    if !matches!(served, Ok(true)) {
        notify_systemd("STOPPING=1");
        still_mounted().map(|mounted| mounted.unmount(Manner::Lazy)).transpose().at_path(at)?;
        let _ = inbox.recv_timeout(GRACE);
    }
    kernel.fall_silent(10 * GRACE);
    served.map(drop)
}
