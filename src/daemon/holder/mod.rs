//! The holder is the process that mounts, keeps the connection to the kernel open, and sees to it that one server is at
//! work. It reads no source, so little can go wrong in it.

mod descriptor_store;
mod restarts;
mod server_process;
mod supervisor;

use std::fs::File;
use std::io::{PipeWriter, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::signalfd::SignalFd;
use rustix::event::{PollFd, PollFlags, Timespec};

use super::control_socket::{self, ControlRequest};
use super::mount_config::MountConfig;
use super::mount_lock::with_lock;
use super::mount_table::MountEntry;
use super::server_protocol::ToServer;
use super::status::HolderStatus;
use super::stop_signals::{stop_signals, take_signal};
use super::unmount::{self, UnmountMode};
use super::{kernel_mount, systemd};
use crate::error::{Context, Result, error};
use crate::fuse::device;
use crate::sys;
use crate::text::escape::escaped_path;
use supervisor::{Supervisor, SupervisorStatus};

/// After a signal, programs with open files get this long.
const GRACE: Duration = Duration::from_secs(2);

struct Holder {
    signals: SignalFd,
    servers: Supervisor,
    mounted: MountEntry,
    device: File,
    listener: UnixListener,
    /// The source as the mount table shows it.
    source: String,
    /// The end of the grace period after a signal.
    stop_at: Option<Instant>,
}

/// Waits until one of `descriptors` or a server has something to say, or until a deadline.
fn wait(servers: &Supervisor, descriptors: &[&dyn AsFd], deadline: Option<Instant>) -> Result<()> {
    let all = descriptors.iter().map(|descriptor| descriptor.as_fd()).chain(servers.descriptors());
    let mut polled: Vec<_> = all.map(|descriptor| PollFd::from_borrowed_fd(descriptor, PollFlags::IN)).collect();
    let deadline = deadline.into_iter().chain(servers.deadline()).min();
    let timeout =
        deadline.and_then(|deadline| Timespec::try_from(deadline.saturating_duration_since(Instant::now())).ok());
    Ok(rustix::io::retry_on_intr(|| rustix::event::poll(&mut polled, timeout.as_ref())).map(drop)?)
}

/// Mounts, calls `ready`, and has the mount served until it is removed or a signal comes.
pub(super) fn run(plan: MountConfig, ready: impl FnOnce() -> Result<()>) -> Result<()> {
    let (signals, at, point) = (stop_signals()?, plan.at.clone(), Path::new(&plan.point).to_owned());
    let options = plan.options.clone();
    let mut servers = Supervisor::begin(plan)?;
    let prepared = loop {
        wait(&servers, &[&signals], None)?;
        if let Some(signal) = take_signal(&signals) {
            return Err(error!(Io, "ended by {signal} before it had mounted"));
        }
        if let Some(prepared) = servers.await_first()? {
            break prepared;
        }
    };

    let source = options.name.clone().unwrap_or(prepared.source);
    let device = with_lock(&point, || kernel_mount::attach(&source, &point, &options)).at_path(&at)?;
    let mounted = MountEntry::at(&point).ok_or_else(|| error!(NotFound, "the mount is not in /proc/self/mountinfo"));
    let reachable = mounted
        .and_then(|mounted| Ok((control_socket::listen(&mounted).context("cannot listen for commands")?, mounted)));
    let (listener, mounted) =
        reachable.inspect_err(|_| _ = unmount::unmount_now(&point, UnmountMode::Forced)).at_path(&at)?;
    let mut holder = Holder { signals, servers, mounted, device, listener, source, stop_at: None };
    let (mut has_begun, mut unmounter) = (false, None);
    let outcome = holder.hold(|holder| {
        // Only root may raise the readahead. Others keep the kernel's 128 KiB.
        let _ = std::fs::write(
            format!("/sys/class/bdi/{}/read_ahead_kb", holder.mounted.device),
            prepared.read_ahead_kb.to_string(),
        );
        ready()?;
        if options.auto_unmount {
            unmounter = Some(unmount_after_us(&holder.mounted)?);
        }
        has_begun = true;
        systemd::notify("READY=1");
        tracing::debug!("{}: mounted", escaped_path(&point));
        Ok(())
    });
    if !has_begun {
        // The error that counts is the one that kept the mount from beginning.
        let _ = holder.detach_mount();
    }
    if let Some(unmounter) = unmounter.as_mut().filter(|_| outcome.is_ok()) {
        let _ = unmounter.write(&[1]);
    }
    holder.finish();
    outcome.at_path(&at)
}

/// Leaves a process that removes the mount when this one has ended, however it ends, unless a byte is written to the pipe.
fn unmount_after_us(mounted: &MountEntry) -> Result<PipeWriter> {
    let (mut reader, writer) = std::io::pipe()?;
    if sys::fork().context("auto_unmount")?.is_some() {
        return Ok(writer);
    }
    // The child must hold neither the device nor the channel. It never returns to their owners.
    let _ = sys::handover::keep_only_in_this_thread(reader.as_fd());
    // Whatever is opened next would become a standard stream.
    let _placeholders = [(); 3].map(|()| File::open("/dev/null"));
    // A later mount can have the same path and the same device number, but has a holder.
    if reader.read_exact(&mut [0]).is_err() && mounted.is_there() && !unmount::has_holder(mounted) {
        let _ = unmount::remove(mounted, UnmountMode::Forced);
    }
    std::process::exit(0)
}

impl Holder {
    /// Keeps a server at work until the mount ends. `begun` is called when the first server answers.
    fn hold(&mut self, begun: impl FnOnce(&Self) -> Result<()>) -> Result<()> {
        let mut begun = Some(begun);
        loop {
            match self.servers.advance(&self.device)? {
                SupervisorStatus::Ended => return Ok(()),
                SupervisorStatus::Serving => begun.take().map_or(Ok(()), |begun| begun(self))?,
                SupervisorStatus::Changing => {}
            }
            if self.stop_at.is_some_and(|stop_at| Instant::now() >= stop_at) {
                return Ok(());
            }
            wait(&self.servers, &[&self.signals, &self.listener], self.stop_at)?;
            if let Some(signal) = take_signal(&self.signals)
                && self.stop_at.is_none()
            {
                tracing::info!("{}: unmounting on {signal}", escaped_path(&self.mounted.path));
                systemd::notify("STOPPING=1");
                self.detach_mount()?;
                self.stop_at = Some(Instant::now() + GRACE);
            }
            if let Some((request, client)) = control_socket::accept(&self.listener) {
                // A server that has just died must not be reported as the one at work.
                if self.servers.advance(&self.device)? == SupervisorStatus::Ended {
                    return Ok(());
                }
                self.answer(request, client);
            }
        }
    }

    fn answer(&mut self, request: ControlRequest, client: UnixStream) {
        match request {
            ControlRequest::Status => {
                let (mountpoint, source) = (self.mounted.path.to_string_lossy().into_owned(), self.source.clone());
                let (pid, holder_version) = (std::process::id(), env!("CARGO_PKG_VERSION").to_owned());
                control_socket::write_line(
                    &client,
                    &HolderStatus { mountpoint, source, pid, holder_version, ..self.servers.status() },
                );
                self.servers.forward(&ToServer::Report, client);
            }
            ControlRequest::Save => {
                control_socket::write_line(&client, &self.servers.has_something_to_save());
                self.servers.forward(&ToServer::Save, client);
            }
            ControlRequest::Metrics => self.servers.forward(&ToServer::Measure, client),
            ControlRequest::Reload => self.servers.reload(client),
            ControlRequest::Abort => {
                self.stop_at = Some(Instant::now());
                // The client waits for the end of this process.
                std::mem::forget(client);
            }
        }
    }

    /// Takes the mount out of the table, unless another has taken its place. The call itself is left
    /// to a thread, since it waits for the last reads, and so perhaps for another server.
    fn detach_mount(&self) -> Result<()> {
        if !self.mounted.is_there() {
            return Ok(());
        }
        let (path, (done, outcome), started) = (self.mounted.path.clone(), std::sync::mpsc::channel(), Instant::now());
        std::thread::Builder::new().spawn(move || done.send(unmount::unmount_now(&path, UnmountMode::Lazy)))?;
        while self.mounted.is_there() && started.elapsed() < GRACE {
            if let Ok(outcome) = outcome.recv_timeout(Duration::from_millis(1)) {
                return outcome;
            }
        }
        Ok(())
    }

    /// Ends the servers. One that was killed may be unable to exit until its requests are answered, and
    /// would keep the connection open and its readers waiting.
    fn finish(self) {
        let Self { mut servers, device, listener, .. } = self;
        drop(listener);
        servers.stop_all();
        while servers.is_any_alive(&device) {
            if wait(&servers, &[], None).is_err() {
                break;
            }
        }
        let started = Instant::now();
        // An error means that the connection has ended, which does as well.
        let _ = device::refuse_requests(&device, || servers.reap() || started.elapsed() > GRACE);
    }
}
