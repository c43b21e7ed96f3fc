//! The server is the process that answers a mount's requests for as long as its holder wants.

mod holder_link;
mod kept_values;
mod logins;
mod metrics;
mod setup;
mod threads;

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use nix::sys::signalfd::SignalFd;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::RecvFlags;
use rustix::process::Signal;

pub(crate) use holder_link::forward_log;

use super::control_socket::write_line;
use super::mount_table::MountEntry;
use super::server_protocol::{Prepared, Received, ToHolder, ToServer, VERSION, VERSION_WITH_KEYS};
use super::status::ServerStatus;
use super::stop_signals::stop_signals;
use crate::error::{Context, Result, bail, ensure, error};
use crate::fuse::{Connection, HandoverState, HolderLink, Service, Startup};
use crate::metrics::{Figure, Process, Sample};
use crate::report::warn_once;
use crate::source::SourceAddress;
use crate::sys;
use crate::view::Source;
use holder_link::HolderChannel;

const READ_AHEAD_KB: u32 = 4096;
/// A page fault reads this much around itself too, which over a network is mostly waste.
const REMOTE_READ_AHEAD_KB: u32 = 1024;
/// A server that has lived this long has taken every request that the last one left.
const SETTLING_TIME: Duration = Duration::from_millis(100);
const TICK: Duration = Duration::from_millis(250);
const RENEWAL_PERIOD: Duration = Duration::from_secs(2);

// These name descriptors that the holder keeps, and so must not change between releases.
const HANDOVER: &str = "ledger";
const PINS_PREFIX: &str = "pins-";

struct Server {
    link: Arc<HolderChannel>,
    source: Arc<Source>,
    address: SourceAddress,
    service: Service,
    signals: SignalFd,
    asked_for_renewal: Option<Instant>,
    /// The mount is a snapshotter's second, which leaves fills and logins to the first.
    is_companion: bool,
    figures: Arc<dyn Fn() -> Vec<u64>>,
}

/// Runs a server to its end, and returns its exit status.
pub(crate) fn run() -> u8 {
    let Ok(link) = HolderChannel::open() else { return 1 };
    match prepare_and_serve(&link) {
        Ok(()) => 0,
        Err(error) => {
            link.send(&ToHolder::Failed(error.to_string()));
            1
        }
    }
}

/// Leaves standard output to one thread that does nothing else. That thread dies with the process
/// even when another cannot, and so the holder sees the pipe end.
fn start_liveness_thread() -> Result<()> {
    let (sender, has_own_table) = mpsc::channel();
    std::thread::Builder::new()
        .name("mpkgfs-lifeline".into())
        .spawn(move || {
            let _ = sender.send(sys::handover::keep_only_in_this_thread(rustix::stdio::stdout()).is_ok());
            loop {
                std::thread::park();
            }
        })
        .map_err(sys::resources::explain_spawn)?;
    if has_own_table.recv() == Ok(true) {
        rustix::stdio::dup2_stdout(rustix::stdio::stderr())?;
    }
    // Programs that a server runs must not inherit the channel. Reading this end of a pipe only fails.
    Ok(rustix::stdio::dup2_stdin(rustix::stdio::stderr())?)
}

/// Returns the holder's next instruction. The descriptors that it has kept go into `kept`, and clients that come too
/// early into `early`.
fn next_message(
    link: &HolderChannel,
    kept: &mut HashMap<String, File>,
    early: &mut Vec<(ToServer, Vec<File>)>,
) -> Result<(ToServer, Vec<File>)> {
    loop {
        match link.channel.receive(RecvFlags::empty()) {
            Received::Message(ToServer::Kept(names), descriptors) => {
                ensure!(names.len() == descriptors.len(), Io, "it may not open as many files as the mount has open");
                kept.extend(names.into_iter().zip(descriptors));
            }
            Received::Message(message @ (ToServer::Report | ToServer::Save | ToServer::Measure), client) => {
                early.push((message, client))
            }
            Received::Message(message, descriptors) => return Ok((message, descriptors)),
            Received::Nothing => {}
            Received::Closed => bail!(Io, "the holder is gone"),
        }
    }
}

fn prepare_and_serve(link: &Arc<HolderChannel>) -> Result<()> {
    // Until it serves, a server can be killed with no harm, and may be waiting for a URL.
    rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
    let _ = rustix::thread::set_name(c"mpkgfs");
    sys::keep_heaps_small();
    let signals = stop_signals()?;
    start_liveness_thread()?;

    let (mut kept, mut early) = (HashMap::new(), Vec::new());
    let (ToServer::Prepare { version, plan, is_first, restarts }, _) = next_message(link, &mut kept, &mut early)?
    else {
        bail!(Unsupported, "the holder did not say what to serve");
    };
    ensure!(
        version == VERSION || version == VERSION_WITH_KEYS,
        Unsupported,
        "the holder speaks version {version}, and this mpkgfs {VERSION}; unmount, and mount again"
    );
    link.sends_debug.store(plan.options.debug, Relaxed);
    crate::memory::set_budget(plan.options.memory);
    metrics::inherit_counts(&mut kept, &**link)?;
    let listener =
        plan.options.metrics.as_ref().map(|address| metrics::listener(address, &mut kept, &**link)).transpose()?;
    let (source, address, top, handover) = if is_first {
        let (source, address, top) = setup::open_first(&plan, &**link)?;
        let handover = HandoverState::create()?;
        link.keep(HANDOVER, handover.file().as_fd());
        (source, address, Some(top), handover)
    } else {
        let handover = HandoverState::open(
            kept.remove(HANDOVER).ok_or_else(|| error!(Damaged, "the holder has lost the handover state"))?,
        )?;
        let (source, address) = setup::open_again(&plan, &mut kept)?;
        (source, address, None, handover)
    };
    let source = Arc::new(source);
    let mut service_config = setup::service_config(&plan, &source, is_first);
    let shown = source.item_table.url().map_or_else(|| address.path.to_string_lossy().into_owned(), str::to_owned);
    let read_ahead_kb = if address.is_url() { REMOTE_READ_AHEAD_KB } else { READ_AHEAD_KB };
    link.send(&ToHolder::Prepared(Prepared { source: shown, read_ahead_kb }));

    let (ToServer::Serve, descriptors) = next_message(link, &mut kept, &mut early)? else { return Ok(()) };
    let [device, requests] =
        descriptors.try_into().map_err(|_| error!(Io, "it has not got the device; raise the limit on open files"))?;
    rustix::process::set_parent_process_death_signal(None)?;
    // Signals from a terminal are the holder's to act on.
    let _ = rustix::process::setsid();
    std::env::set_current_dir("/")?;
    service_config.threads =
        threads::thread_count(source.item_table.stores.may_fetch(), plan.options.threads, is_first)?;
    if is_first {
        // These are only copies of its own descriptors, and would count against a low limit.
        kept.clear();
        // The device comes from the table, since under autofs a look at the mount point would wait for this very mount.
        service_config.device = MountEntry::at(&service_config.point).and_then(|mounted| mounted.device_number());
    }
    let earlier_pins: Vec<_> = kept.keys().filter(|name| name.starts_with(PINS_PREFIX)).cloned().collect();
    if let Some(repository) = source.item_table.stores.repository() {
        let unused = (0..).map(|number| format!("{PINS_PREFIX}{number}")).find(|name| !earlier_pins.contains(name));
        link.keep(&unused.expect("the numbers do not end"), repository.pins().descriptor());
    }
    let held = plan.source_options(is_first).held;
    let is_companion = held.is_some() && plan.options.no_xattrs;
    let held = held.filter(|_| !is_companion && !address.is_url());
    if let Some(Err(error)) = held.map(|held| logins::serve(&held, &mut kept, link.clone())) {
        tracing::warn!("{error}; images that need a pod's login cannot start lazily");
    }
    Figure::Restarts.set(restarts);
    let (counted, meter) = (handover.clone(), source.item_table.stores.meter.clone().filter(|_| !is_companion));
    let figures = Arc::new(move || metrics::figures(&counted, meter.as_deref()));
    if let Some(listener) = listener {
        let figures = figures.clone();
        crate::metrics::serve(listener, move || {
            vec![Sample { process: Process::Mount, label: None, figures: Some(figures()) }]
        })?;
    }
    let (ended, has_ended) = mpsc::channel();
    let (wake, mut waker) = std::io::pipe()?;
    let on_end = move |outcome| _ = ended.send(outcome).map(|()| std::io::Write::write(&mut waker, &[0]));
    let startup = top.map_or(Startup::Inherited(&mut kept), Startup::New);
    let connection = Connection { device, requests };
    let service = Service::start(source.clone(), service_config, link.clone(), handover, connection, startup, on_end)?;
    link.send(&ToHolder::Serving);

    service.pin_inherited();
    // Our copies of the earlier pins would keep them too.
    drop(kept);
    for name in earlier_pins {
        link.release(&name);
    }
    #[cfg(feature = "remote")]
    if plan.fill.is_some() && !is_companion {
        let item_table = source.item_table.clone();
        std::thread::Builder::new().name("fill".into()).spawn(move || item_table.keep_filled())?;
    }
    let mut server = Server {
        link: link.clone(),
        source,
        address,
        service,
        signals,
        asked_for_renewal: None,
        is_companion,
        figures,
    };
    for (message, descriptors) in early {
        server.handle(&message, descriptors);
    }
    let wants_successor = server.serve(&wake);
    server.service.prepare_exit();
    if let Ok(outcome) = has_ended.try_recv() {
        outcome.context("serving stopped")?;
        link.send(&ToHolder::Ended);
    } else if wants_successor {
        server.service.hand_over();
    }
    Ok(())
}

impl Server {
    /// Returns when it is time to exit, and says whether another server is to follow.
    fn serve(&mut self, mount_ended: &std::io::PipeReader) -> bool {
        let (started, mut timeout) = (Instant::now(), SETTLING_TIME);
        loop {
            let mut polled = [self.link.channel.as_fd(), self.signals.as_fd(), mount_ended.as_fd()]
                .map(|descriptor| PollFd::from_borrowed_fd(descriptor, PollFlags::IN));
            let _ = rustix::event::poll(&mut polled, Timespec::try_from(timeout).ok().as_ref());
            let [_, is_signalled, has_ended] = polled.map(|polled| !polled.revents().is_empty());
            if has_ended || is_signalled {
                return !has_ended;
            }
            match self.link.channel.receive(RecvFlags::DONTWAIT) {
                Received::Message(ToServer::Retire { drain }, _) => return drain,
                Received::Message(message, descriptors) => self.handle(&message, descriptors),
                Received::Nothing => {}
                Received::Closed => return false,
            }
            self.follow_source();
            if started.elapsed() >= SETTLING_TIME {
                self.service.report_progress();
                timeout = TICK;
            }
        }
    }

    fn handle(&self, message: &ToServer, mut descriptors: Vec<File>) {
        match (message, descriptors.pop()) {
            (ToServer::Report, Some(client)) => write_line(client, &self.status()),
            (ToServer::Measure, Some(client)) => write_line(client, &(self.figures)()),
            (ToServer::Save, _client) => self.service.save(),
            _ => {}
        }
    }

    fn status(&self) -> ServerStatus {
        let (served_bytes, fetched_bytes) = self.service.served_and_fetched();
        let stores = &self.source.item_table.stores;
        let repository = stores.repository().and_then(|repository| rustix::fs::fstat(repository.directory()).ok());
        ServerStatus {
            repository: repository.map(|stat| (stat.st_dev as _, stat.st_ino as _)),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            served_bytes,
            fetched_bytes,
            index_bytes: crate::memory::total_bytes() as u64,
            cache: stores.meter.as_ref().and_then(|meter| meter.cache_use()),
            fills: stores.meter.as_ref().filter(|_| !self.is_companion).map(|meter| meter.fills()).unwrap_or_default(),
            items: self.service.items_in_use(),
        }
    }

    /// Asks for a new server if the source was deleted and made again, since that is another directory.
    fn follow_source(&mut self) {
        // A second server can fail to start, and then this one is still here to ask again.
        if self.asked_for_renewal.is_some_and(|asked| asked.elapsed() < RENEWAL_PERIOD) {
            return;
        }
        match self.source.item_table.replacement(&self.address) {
            Ok(None) => {}
            Ok(Some(directory)) => {
                warn_once(format_args!("{} has been made anew, and the mount follows it", self.address.shown()));
                self.link.keep(setup::DIRECTORY, directory.as_fd());
                self.link.send(&ToHolder::Renew);
                self.asked_for_renewal = Some(Instant::now());
            }
            Err(error) => warn_once(error),
        }
    }
}
