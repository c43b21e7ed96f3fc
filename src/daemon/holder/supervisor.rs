//! Decides when to start a server, when it may take over, and when to give up.

use std::collections::VecDeque;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::{Duration, Instant, SystemTime};

use rustix::net::RecvFlags;

use super::descriptor_store::DescriptorStore;
use super::restarts::{RestartPolicy, ServerLife};
use super::server_process::{Program, ServerExit, ServerPhase, ServerProcess};
use crate::daemon::control_socket::write_line;
use crate::daemon::mount_config::MountConfig;
use crate::daemon::server_protocol::{Prepared, Received, ToHolder, ToServer};
use crate::daemon::status::{HolderStatus, LoggedError};
use crate::error::{Result, bail, ensure};
use crate::fuse::device;
use crate::sys;

const REMEMBERED_ERRORS: usize = 32;
/// A server that could not exit when it died is looked at again this often.
const REAP_PERIOD: Duration = Duration::from_millis(100);

#[derive(PartialEq, Eq)]
pub(super) enum SupervisorStatus {
    Serving,
    Changing,
    /// The mount is gone.
    Ended,
}

pub(super) struct Supervisor {
    /// The server that has the requests.
    active: Option<ServerProcess>,
    /// The server that is to have them next.
    next: Option<ServerProcess>,
    unreaped: Vec<Child>,
    reports: ServerReports,
    plan: MountConfig,
    /// The path that the holder was started from, and so where an upgrade appears.
    installed: PathBuf,
    /// The program of the last server that worked.
    known_good: Option<Program>,
    /// The program from before the last reload, for when the new one keeps failing.
    earlier: Option<Program>,
    /// The clients that want a reload, which begins when no other change is under way.
    waiting: Vec<UnixStream>,
    policy: RestartPolicy,
    restarts: u64,
    reloads: u64,
}

/// Holds what servers have told the holder.
#[derive(Default)]
struct ServerReports {
    kept: DescriptorStore,
    errors: VecDeque<LoggedError>,
    prepared: Option<Prepared>,
    wants_renewal: bool,
    has_ended: bool,
}

impl ServerReports {
    fn log(&mut self, level: &str, message: String) {
        match level {
            "ERROR" => tracing::error!("{message}"),
            "WARN" => tracing::warn!("{message}"),
            "INFO" => return tracing::info!("{message}"),
            _ => return tracing::debug!("{message}"),
        }
        self.errors.retain(|earlier| earlier.message != message);
        if self.errors.len() == REMEMBERED_ERRORS {
            self.errors.pop_front();
        }
        self.errors
            .push_back(LoggedError { time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(), message });
    }

    /// Takes in all that the server has said, and says whether it has died.
    fn poll_server(&mut self, server: &mut ServerProcess) -> bool {
        // In this order, its last messages are not missed.
        let has_died = server.has_died();
        self.read_messages(server);
        if server.deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            server.kill("it took too long".to_owned());
        }
        has_died
    }

    fn read_messages(&mut self, server: &mut ServerProcess) {
        while let Received::Message(message, mut descriptors) = server.channel.receive(RecvFlags::DONTWAIT) {
            match message {
                ToHolder::Prepared(prepared) => {
                    (server.phase, server.deadline) = (ServerPhase::Prepared, None);
                    self.prepared = Some(prepared);
                }
                ToHolder::Serving if server.phase == ServerPhase::Starting => {
                    (server.phase, server.deadline) = (ServerPhase::Serving, None)
                }
                ToHolder::Serving => {}
                ToHolder::Progress => server.has_made_progress = true,
                ToHolder::Keep(name) => {
                    if let Some(descriptor) = descriptors.pop() {
                        self.kept.insert(name, descriptor);
                    }
                }
                ToHolder::Release(name) => self.kept.remove(&name),
                ToHolder::Log { level, message } => self.log(&level, message),
                ToHolder::Renew => self.wants_renewal = true,
                ToHolder::Failed(cause) => server.failure = Some(cause),
                ToHolder::Ended => self.has_ended = true,
            }
        }
    }
}

impl Supervisor {
    /// Starts the first server, from the very program that is running.
    pub(super) fn begin(plan: MountConfig) -> Result<Self> {
        let (own, reports) = (Path::new("/proc/self/exe"), ServerReports::default());
        Ok(Self {
            active: None,
            next: Some(ServerProcess::start(&Program::open(own)?, &plan, &reports.kept, None)?),
            unreaped: Vec::new(),
            installed: sys::handover::program_path()?,
            known_good: None,
            earlier: None,
            waiting: Vec::new(),
            reports,
            plan,
            policy: RestartPolicy::default(),
            restarts: 0,
            reloads: 0,
        })
    }

    fn servers(&self) -> impl Iterator<Item = &ServerProcess> {
        self.active.iter().chain(&self.next)
    }

    /// Returns the descriptors on which a server can say something.
    pub(super) fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.servers().flat_map(|server| server.pipes().chain([server.channel.as_fd()]))
    }

    /// Returns the time at which there is something to do though no server has said anything.
    pub(super) fn deadline(&self) -> Option<Instant> {
        let reaping = (!self.unreaped.is_empty()).then(|| Instant::now() + REAP_PERIOD);
        // The pause may have ended since the last move.
        let is_waiting = self.current().is_some_and(|server| server.phase == ServerPhase::Prepared);
        let resuming = is_waiting.then(|| self.policy.paused_until().unwrap_or_else(Instant::now));
        self.servers().filter_map(|server| server.deadline).chain(reaping).chain(resuming).min()
    }

    /// Returns `None` while the first server is still opening the source.
    pub(super) fn await_first(&mut self) -> Result<Option<Prepared>> {
        if let Some(mut first) = self.next.take_if(|first| self.reports.poll_server(first)) {
            let exit = first.wait_until_stopped();
            let cause = first.failure.take().unwrap_or_else(|| format!("the server did not start: {}", exit.cause));
            self.unreaped.push(first.process);
            bail!(Io, "{cause}");
        }
        Ok(self.reports.prepared.take())
    }

    /// Takes in what the servers have said and done, and makes the next move. An error means that it has given up.
    pub(super) fn advance(&mut self, device: &File) -> Result<SupervisorStatus> {
        self.reap();
        let died_active = self.active.take_if(|server| self.reports.poll_server(server));
        let died_next = self.next.take_if(|server| self.reports.poll_server(server));
        for server in died_active.into_iter().chain(died_next) {
            self.handle_exit(server, device)?;
        }
        if self.reports.has_ended {
            return Ok(SupervisorStatus::Ended);
        }
        // A new program is trusted only once it has made progress. The first has no other to fall back on.
        let works = |active: &&mut ServerProcess| {
            active.phase == ServerPhase::Serving && (active.has_made_progress || self.known_good.is_none())
        };
        if let Some(active) = self.active.as_mut().filter(works) {
            self.known_good.get_or_insert_with(|| active.program.clone());
            if !active.clients.is_empty() {
                self.earlier = self.known_good.replace(active.program.clone());
                self.reloads += 1;
                tracing::info!("reloaded: the server is now process {}", active.pid());
            }
            for client in active.clients.drain(..) {
                write_line(client, &Ok::<(), String>(()));
            }
        }
        self.start_next_if_wanted()?;
        if self.next.as_ref().is_some_and(|next| next.phase == ServerPhase::Prepared) {
            match &mut self.active {
                Some(active) if active.phase == ServerPhase::Serving && active.clients.is_empty() => {
                    active.retire(true)
                }
                Some(_) => {}
                // A server waits out the pause when it is ready, so that a mount always has one to ask.
                None if self.policy.paused_until().is_some() => {}
                None => {
                    self.active = self.next.take();
                    self.active.as_mut().expect("it was just put there").serve(&self.reports.kept, device)?;
                }
            }
        }
        Ok(if self.is_serving() { SupervisorStatus::Serving } else { SupervisorStatus::Changing })
    }

    fn is_serving(&self) -> bool {
        self.active.as_ref().is_some_and(|active| active.phase == ServerPhase::Serving)
    }

    fn start_next_if_wanted(&mut self) -> Result<()> {
        if self.known_good.is_none() || self.next.is_some() {
            return Ok(());
        }
        if self.active.is_none() || (self.is_serving() && std::mem::take(&mut self.reports.wants_renewal)) {
            while let (None, Some(known_good)) = (&self.next, self.known_good.clone()) {
                match ServerProcess::start(&known_good, &self.plan, &self.reports.kept, Some(self.restarts)) {
                    Ok(server) => self.next = Some(server),
                    Err(error) => _ = self.note_death(ServerLife::default(), &error.to_string())?,
                }
            }
        } else if self.is_serving()
            && !self.waiting.is_empty()
            && self.servers().all(|server| server.clients.is_empty())
        {
            let clients = std::mem::take(&mut self.waiting);
            match Program::open(&self.installed)
                .and_then(|program| ServerProcess::start(&program, &self.plan, &self.reports.kept, Some(self.restarts)))
            {
                Ok(server) => self.next.insert(server).clients = clients,
                Err(error) => self.refuse_reload(clients, &error.to_string()),
            }
        }
        Ok(())
    }

    /// Makes sure that the requests that a dead server had taken are not lost.
    fn resend_requests(&mut self, server: &mut ServerProcess, device: &File) -> ServerExit {
        let mut exit = server.wait_until_stopped();
        self.reports.read_messages(server);
        // Where the kernel cannot send them again, closing the descriptor fails them.
        if let Some(requests) = server.requests.take() {
            let _ = device::resend(device);
            drop(requests);
        }
        if let Some(cause) = server.failure.take() {
            exit = ServerExit { cause, was_killed: false };
        }
        exit
    }

    fn handle_exit(&mut self, mut server: ServerProcess, device: &File) -> Result<()> {
        let ServerExit { cause, was_killed } = self.resend_requests(&mut server, device);
        let (clients, phase) = (std::mem::take(&mut server.clients), server.phase);
        let life =
            ServerLife { uptime: server.started.elapsed(), has_made_progress: server.has_made_progress, was_killed };
        let pid = server.pid();
        self.unreaped.push(server.process);
        if phase == ServerPhase::Retiring || self.reports.has_ended {
            self.policy.note_retirement();
            return Ok(());
        }
        if !clients.is_empty() {
            self.refuse_reload(clients, &cause);
            return Ok(());
        }
        ensure!(self.known_good.is_some(), Io, "the server did not start: {cause}");
        if self.active.is_some() {
            self.reports.log("WARN", format!("a second server did not start, and the first goes on: {cause}"));
            return Ok(());
        }
        let pause = self.note_death(life, &cause)?;
        self.restarts += 1;
        let when = if pause.is_zero() { String::new() } else { format!(" in {pause:?}") };
        self.reports.log("WARN", format!("the server (process {pid}) has died, and another takes over{when}: {cause}"));
        Ok(())
    }

    /// Returns the pause before the next server. An error means that there is to be none.
    fn note_death(&mut self, life: ServerLife, cause: &str) -> Result<Duration> {
        let pause = self.policy.note_death(life);
        if let Some(earlier) = self.earlier.take_if(|_| self.policy.is_suspect()) {
            let message =
                format!("going back to the program from before the reload, since this one keeps dying: {cause}");
            self.reports.log("ERROR", message);
            (self.known_good, self.policy) = (Some(earlier), RestartPolicy::default());
            return Ok(Duration::ZERO);
        }
        ensure!(
            !self.policy.is_hopeless(),
            Io,
            "giving up, since one server after another dies; readers get errors from now on. The last one: {cause}"
        );
        // The next server may fail as this one did, before it is ready to wait.
        if !life.has_made_progress {
            std::thread::sleep(pause);
        }
        Ok(pause)
    }

    fn refuse_reload(&mut self, clients: Vec<UnixStream>, cause: &str) {
        let message =
            format!("{} did not take over, and the earlier program goes on: {cause}", self.installed.display());
        for client in clients {
            write_line(client, &Err::<(), _>(&message));
        }
        self.reports.log("ERROR", message);
    }

    pub(super) fn reload(&mut self, client: UnixStream) {
        self.waiting.push(client);
    }

    /// Returns the server that is at work, or soon will be.
    fn current(&self) -> Option<&ServerProcess> {
        self.active.as_ref().or(self.next.as_ref())
    }

    /// Gives a client to the server. If it cannot take it, the client sees the connection end.
    pub(super) fn forward(&self, message: &ToServer, client: UnixStream) {
        if let Some(server) = self.current() {
            let _ = server.channel.offer(message, &[client.as_fd()]);
        }
    }

    pub(super) fn has_something_to_save(&self) -> bool {
        self.plan.options.record
    }

    pub(super) fn status(&self) -> HolderStatus {
        HolderStatus {
            server_pid: self.current().map(ServerProcess::pid),
            restarts: self.restarts,
            reloads: self.reloads,
            errors: self.reports.errors.iter().cloned().collect(),
            ..HolderStatus::default()
        }
    }

    /// Has all servers exit, with none to follow.
    pub(super) fn stop_all(&mut self) {
        for server in self.active.iter_mut().chain(&mut self.next) {
            match server.phase {
                ServerPhase::Serving | ServerPhase::Starting => server.retire(false),
                ServerPhase::Retiring => {}
                ServerPhase::Preparing | ServerPhase::Prepared => server.kill(String::new()),
            }
        }
    }

    /// Says whether a server has yet to stop after [`Self::stop_all`].
    pub(super) fn is_any_alive(&mut self, device: &File) -> bool {
        let died_active = self.active.take_if(|server| self.reports.poll_server(server));
        let died_next = self.next.take_if(|server| self.reports.poll_server(server));
        for mut server in died_active.into_iter().chain(died_next) {
            self.resend_requests(&mut server, device);
            self.unreaped.push(server.process);
        }
        self.current().is_some()
    }

    /// Says whether every dead server has exited.
    pub(super) fn reap(&mut self) -> bool {
        self.unreaped.retain_mut(|process| matches!(process.try_wait(), Ok(None)));
        self.unreaped.is_empty()
    }
}
