//! Starts a server's process, sends it messages, and notices its death.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::rc::Rc;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rustix::fs::{Mode, OFlags};

use super::descriptor_store::DescriptorStore;
use crate::daemon::mount_config::MountConfig;
use crate::daemon::server_protocol::{
    Channel, DESCRIPTORS_AT_ONCE, SERVER_ARGUMENT, ToServer, VERSION, VERSION_WITH_KEYS,
};
use crate::daemon::systemd;
use crate::error::{Context, Result};
use crate::fuse::NOTIFYING_THREADS;
use crate::sys::resources::explain_spawn;

/// A later server reads no item to get ready.
const START_TIMEOUT: Duration = Duration::from_secs(30);
/// This is longer than a server takes to save its state and hand over.
const RETIRE_TIMEOUT: Duration = Duration::from_secs(35);
/// A killed thread that the scheduler has not run for this long is not waited for.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);
/// This bit of a task's flags says that it is exiting.
const PF_EXITING: u64 = 4;

/// Holds a program open, so that it can be started whatever has become of its path.
#[derive(Clone)]
pub(super) struct Program(Rc<File>);

impl Program {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let file = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).at_path(path)?;
        Ok(Self(Rc::new(file.into())))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ServerPhase {
    Preparing,
    Prepared,
    Starting,
    Serving,
    Retiring,
}

pub(super) struct ServerProcess {
    pub(super) program: Program,
    pub(super) channel: Channel,
    pub(super) phase: ServerPhase,
    /// The server is killed if it is still in this phase by then.
    pub(super) deadline: Option<Instant>,
    /// The clients of a reload that wait for this server to answer.
    pub(super) clients: Vec<UnixStream>,
    /// The reason why the server is about to exit, in its own words or in ours.
    pub(super) failure: Option<String>,
    pub(super) has_made_progress: bool,
    pub(super) started: Instant,
    /// The server's descriptor for requests. Closing our copy before they are sent again would fail them.
    pub(super) requests: Option<File>,
    pub(super) process: Child,
    /// The end of what the server has written to its standard error.
    stderr_tail: Vec<u8>,
    /// The [`DescriptorStore::additions`] that the server has been sent.
    sent: u64,
}

/// Holds what is known of a server that has died.
pub(super) struct ServerExit {
    pub(super) cause: String,
    /// A signal from elsewhere ended the server, and nothing that it did itself.
    pub(super) was_killed: bool,
}

impl ServerProcess {
    /// Starts a server. Its standard input is the channel, and its standard output is a pipe that ends when it dies.
    /// `restarts` is `None` for the first server of a mount.
    pub(super) fn start(
        program: &Program,
        plan: &MountConfig,
        kept: &DescriptorStore,
        restarts: Option<u64>,
    ) -> Result<Self> {
        let (is_first, restarts) = (restarts.is_none(), restarts.unwrap_or(0));
        let (channel, theirs) = Channel::pair()?;
        // A script's interpreter opens this path again, so the descriptor has to survive the exec.
        let inherited = rustix::io::fcntl_dupfd_cloexec(&*program.0, 3)?;
        rustix::io::fcntl_setfd(&inherited, rustix::io::FdFlags::empty())?;
        let mut command = Command::new(format!("/proc/self/fd/{}", inherited.as_raw_fd()));
        command.arg0("mpkgfs").arg(SERVER_ARGUMENT).env_remove(systemd::SOCKET_VARIABLE);
        let process = command.stdin(theirs).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        drop(command);
        let mut server = Self {
            process: process.map_err(explain_spawn).context("cannot start a server")?,
            program: program.clone(),
            channel,
            phase: ServerPhase::Preparing,
            deadline: (!is_first).then(|| Instant::now() + START_TIMEOUT),
            clients: Vec::new(),
            failure: None,
            has_made_progress: false,
            started: Instant::now(),
            requests: None,
            stderr_tail: Vec::new(),
            sent: 0,
        };
        for pipe in server.pipes() {
            rustix::io::ioctl_fionbio(pipe, true)?;
        }
        let version = if plan.keys.is_empty() { VERSION } else { VERSION_WITH_KEYS };
        server.send(kept, &ToServer::Prepare { version, plan: Box::new(plan.clone()), is_first, restarts }, &[]);
        Ok(server)
    }

    pub(super) fn pid(&self) -> u32 {
        self.process.id()
    }

    pub(super) fn pipes(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.process.stdout.iter().map(AsFd::as_fd).chain(self.process.stderr.iter().map(AsFd::as_fd))
    }

    /// Sends the kept descriptors that the server lacks, and then `message`.
    fn send(&mut self, kept: &DescriptorStore, message: &ToServer, descriptors: &[BorrowedFd]) {
        let send = || {
            for batch in kept.since(self.sent).chunks(DESCRIPTORS_AT_ONCE) {
                let (names, descriptors): (Vec<_>, Vec<_>) = batch.iter().cloned().unzip();
                self.channel.send(&ToServer::Kept(names), &descriptors)?;
            }
            self.channel.send(message, descriptors)
        };
        match send() {
            Ok(()) => self.sent = kept.additions(),
            // The server has died, which its pipe will show.
            Err(error) if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => {}
            Err(error) => self.kill(format!("it takes no instructions: {error}")),
        }
    }

    pub(super) fn serve(&mut self, kept: &DescriptorStore, device: &File) -> Result<()> {
        let requests = crate::fuse::device::clone(device).or_else(|_| device.try_clone())?;
        (self.phase, self.deadline) = (ServerPhase::Starting, Some(Instant::now() + START_TIMEOUT));
        self.send(kept, &ToServer::Serve, &[device.as_fd(), requests.as_fd()]);
        self.requests = Some(requests);
        Ok(())
    }

    pub(super) fn retire(&mut self, drain: bool) {
        (self.phase, self.deadline) = (ServerPhase::Retiring, Some(Instant::now() + RETIRE_TIMEOUT));
        self.send(&DescriptorStore::default(), &ToServer::Retire { drain }, &[]);
    }

    pub(super) fn kill(&mut self, reason: String) {
        self.failure.get_or_insert(reason);
        self.deadline = None;
        let _ = self.process.kill();
    }

    /// Reads what the server's pipes have. One of its threads alone holds its standard output, which therefore ends
    /// even if another thread can never exit.
    pub(super) fn has_died(&mut self) -> bool {
        let mut buf = [0; 1024];
        while let Some(Ok(read)) = self.process.stderr.as_mut().map(|pipe| pipe.read(&mut buf)) {
            self.stderr_tail.extend_from_slice(&buf[..read]);
            self.stderr_tail.drain(..self.stderr_tail.len().saturating_sub(buf.len()));
            if read == 0 {
                self.process.stderr = None;
            }
        }
        self.process.stdout.as_mut().is_none_or(|pipe| matches!(pipe.read(&mut buf), Ok(0)))
    }

    /// Returns the fields of a `stat` in /proc that follow the name, so that the third is at 0.
    fn stat_fields(path: &Path) -> Vec<String> {
        let stat = std::fs::read_to_string(path.join("stat")).unwrap_or_default();
        stat.rsplit_once(") ").map(|(_, rest)| rest.split_whitespace().map(str::to_owned).collect()).unwrap_or_default()
    }

    /// A thread that was killed can still take one request on its way out. One that waits beyond signals
    /// may be in the middle of that too, or waiting for a slow disk, or for the next server.
    fn some_thread_can_run(&self, waited: Duration) -> bool {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.pid())).into_iter().flatten().flatten();
        threads.map(|thread| thread.path()).any(|thread| {
            let fields = Self::stat_fields(&thread);
            let is_exiting =
                fields.get(6).and_then(|flags| flags.parse::<u64>().ok()).is_none_or(|flags| flags & PF_EXITING != 0);
            let is_notifying = || {
                std::fs::read_to_string(thread.join("comm")).is_ok_and(|name| NOTIFYING_THREADS.contains(&name.trim()))
            };
            !is_exiting && (fields[0] != "D" || (waited < KILL_TIMEOUT / 5 && !is_notifying()))
        })
    }

    /// Waits until a server that has died can do nothing more. The process may remain for a while.
    pub(super) fn wait_until_stopped(&mut self) -> ServerExit {
        let started = Instant::now();
        while self.some_thread_can_run(started.elapsed()) && started.elapsed() < KILL_TIMEOUT {
            // The server may only have closed its standard output.
            if started.elapsed() > KILL_TIMEOUT / 5 {
                let _ = self.process.kill();
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        self.has_died();
        // The 52nd field has the exit status before the process can be reaped.
        let recorded =
            Self::stat_fields(Path::new(&format!("/proc/{}", self.pid()))).get(49).and_then(|code| code.parse().ok());
        let status =
            self.process.try_wait().ok().flatten().or(recorded.filter(|&code| code != 0).map(ExitStatus::from_raw));
        let signal = status.and_then(|status| Signal::try_from(status.signal()?).ok());
        let mut cause = match (signal, status.and_then(|status| status.code())) {
            (Some(Signal::SIGKILL), _) => "it was ended by SIGKILL, perhaps for want of memory".to_owned(),
            (Some(signal), _) => format!("it was ended by {signal}"),
            (None, Some(code)) => format!("it exited with status {code}"),
            (None, None) => "it ended".to_owned(),
        };
        let stderr_tail = String::from_utf8_lossy(&self.stderr_tail);
        if !stderr_tail.trim().is_empty() {
            cause = format!("{cause}, and said: {}", stderr_tail.split_whitespace().collect::<Vec<_>>().join(" "));
        }
        let has_failed =
            signal.map_or(status.is_some_and(|status| !status.success()), |signal| signal != Signal::SIGKILL);
        ServerExit { was_killed: !has_failed, cause }
    }
}
