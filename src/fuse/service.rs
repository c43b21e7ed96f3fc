//! Starts serving a mount, new or inherited, and stops again.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use fuser::{InitFlags, MountOption, Session, SessionACL};
use serde::{Deserialize, Serialize};

use super::device::REQUEST_BYTES;
use super::filesystem::Filesystem;
use super::handover::{HandoverEntry, HandoverKind, HandoverState, HeaderWord};
use super::inodes::{InodeTable, NameStatus, Numbering};
use super::notifier::Notifier;
use super::passthrough::Passthrough;
use super::prefetch::{CacheWarmer, FilePrefetcher, OwnMount};
use super::service_state::ServiceState;
use super::workers::{BusyPoll, CallerWatch, RequestTracker, WorkerPool};
use super::{
    Audience, HolderLink, LIST_THREAD, PUSH_THREAD, RETIRE_THREAD, ServiceConfig, WATCH_THREAD, change_watcher,
};
use crate::error::{Context, Result, error};
use crate::store::ObjectId;
use crate::view::{Node, Source};

/// A message to the kernel can wait for a read, and the read for a slow remote store.
const NOTIFIER_TIMEOUT: Duration = Duration::from_secs(20);
/// A server that leaves goes on with its requests for the short time if the next one would get them too, and else for
/// the long one.
const SHORT_DRAIN: Duration = Duration::from_millis(50);
const LONG_DRAIN: Duration = Duration::from_secs(10);

/// Holds two descriptors of `/dev/fuse`.
pub(crate) struct Connection {
    pub(crate) device: File,
    /// This server's own descriptor, through which it takes its requests.
    pub(crate) requests: File,
}

pub(crate) enum Startup<'d> {
    /// The mount is new, and this is its top.
    New(Node),
    /// The mount is taken over. These are the descriptors that the holder kept, of which the service takes its own.
    Inherited(&'d mut HashMap<String, File>),
}

/// An item of which the kernel has an inode: it is open, or it was and is still cached.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ItemInUse {
    pub(crate) path: String,
    pub(crate) stream: Option<ObjectId>,
    /// Its name has gone, or has been given to something else.
    pub(crate) removed: bool,
}

pub(crate) struct Service {
    state: Arc<ServiceState>,
    can_resend: bool,
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new().name(name.to_owned()).spawn(work).map(drop).context("cannot start a thread")
}

fn take_kind(entries: &mut Vec<HandoverEntry>, kind: HandoverKind) -> Vec<HandoverEntry> {
    entries.extract_if(.., |entry| entry.is(kind)).collect()
}

/// The flags of `struct fuse_init_in`, whose upper half came with Linux 5.17.
fn offered_in(init: &[u8]) -> InitFlags {
    let half = |at: usize| init.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |bytes| u32::from_ne_bytes(*bytes));
    InitFlags::from_bits_retain(u64::from(half(52)) | (u64::from(half(56)) << 32))
}

impl Service {
    /// Returns once requests are being answered. `ended` is called when the mount is gone.
    pub(crate) fn start(
        source: Arc<Source>,
        config: ServiceConfig,
        holder: Arc<dyn HolderLink>,
        handover: Arc<HandoverState>,
        Connection { device, mut requests }: Connection,
        startup: Startup,
        ended: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> Result<Self> {
        let numbering = Numbering::new(handover.version(), config.share_inodes);
        let inodes = InodeTable::new(handover.clone(), numbering, holder.clone());
        let mut entries = handover.inherit()?;
        let is_new = matches!(startup, Startup::New(_));
        let init = match startup {
            Startup::New(top) => {
                inodes.set_top(&top)?;
                let mut request = vec![0; REQUEST_BYTES];
                let length = requests.read(&mut request).context("the kernel sent no first request")?;
                handover.add(HandoverKind::Init, 0, [0; 4], &request[..length])?
            }
            Startup::Inherited(descriptors) => {
                inodes.inherit(take_kind(&mut entries, HandoverKind::Volume), &source, descriptors);
                take_kind(&mut entries, HandoverKind::Init)
                    .pop()
                    .ok_or_else(|| error!(Damaged, "the mount never began"))?
            }
        };
        let init = init.payload(usize::MAX);
        let can_resend = offered_in(&init).contains(InitFlags::FUSE_HAS_RESEND);
        let notifier = Arc::new(Notifier::new(device, can_resend)?);
        let mount = OwnMount::new(&config, &handover);
        let starts = source.item_table.stores.starts.clone();
        let handles = take_kind(&mut entries, HandoverKind::Handle);
        let pool = WorkerPool::new(config.threads, BusyPoll::new(notifier.clone(), config.busy_poll));
        let mut callers = None;
        if source.item_table.stores.may_fetch() {
            let watch = callers.insert(Arc::new(CallerWatch::new(requests.try_clone()?))).clone();
            spawn("callers", move || watch.run())?;
        }
        let state = Arc::new(ServiceState {
            passthrough: Passthrough::new(handover.clone(), notifier.clone(), handles),
            requests: RequestTracker::new(holder.clone(), pool, callers),
            orphan_evictor: Default::default(),
            file_prefetcher: FilePrefetcher::new(config.passthrough),
            directory_prefetcher: (config.is_privileged && crate::sys::parallel::cores() > 1).then(Default::default),
            cache_warmer: starts.filter(|_| config.warms_cache).map(CacheWarmer::new).map(Arc::new),
            counted_fetched: 0.into(),
            source,
            config,
            holder,
            handover,
            notifier,
            inodes,
        });

        let session = start_session(&state, &init, requests, is_new).context("cannot agree with the kernel")?;
        spawn("session", move || ended(session.run()))?;
        let pushing = state.clone();
        spawn(PUSH_THREAD, move || {
            let ServiceState { file_prefetcher, inodes, notifier, .. } = &*pushing;
            file_prefetcher.run(inodes, notifier, |bytes| pushing.count_served(bytes));
        })?;
        if let Some(warmer) = state.cache_warmer.clone() {
            let (state, mount) = (state.clone(), mount.clone());
            spawn(PUSH_THREAD, move || warmer.run(&state.inodes, &state.notifier, &mount))?;
        }
        if let Some(directory_prefetcher) = state.directory_prefetcher.clone() {
            let notifier = state.notifier.clone();
            spawn(LIST_THREAD, move || directory_prefetcher.run(&notifier, &mount))?;
        }
        for work in [change_watcher::watch, change_watcher::reclaim] {
            let state = state.clone();
            spawn(WATCH_THREAD, move || work(&state))?;
        }
        Ok(Self { state, can_resend })
    }

    /// Pins all that earlier servers had pinned for the kernel. Theirs must stay until it returns.
    pub(crate) fn pin_inherited(&self) {
        self.state.inodes.pin_inherited();
    }

    /// Reports progress for a server that has been up for a while, and may have had no request.
    pub(crate) fn report_progress(&self) {
        self.state.requests.report_progress();
    }

    /// Returns the bytes of files that the kernel was given, and the bytes that came from a URL, under all servers so
    /// far.
    pub(crate) fn served_and_fetched(&self) -> (u64, u64) {
        self.state.count_fetched();
        let handover = &self.state.handover;
        (handover.served_bytes(), handover.word(HeaderWord::FetchedBytes).load(Relaxed))
    }

    pub(crate) fn items_in_use(&self) -> Vec<ItemInUse> {
        let mut items = Vec::new();
        for slot in self.state.inodes.slots() {
            let Ok(spec) = slot.spec() else { continue };
            let Some(address) = spec.address() else { continue };
            if !spec.is_nested() || self.state.inodes.is_top(&slot) {
                let path = String::from_utf8_lossy(&spec.path).into_owned();
                items.push(ItemInUse { path, stream: address.stream(), removed: slot.has_status(NameStatus::Orphan) });
            }
        }
        // A layer's shared files are a volume beside its directories, which tell whether it was removed.
        items.sort_by(|a, b| (&a.path, a.stream, b.removed).cmp(&(&b.path, b.stream, a.removed)));
        items.dedup_by(|a, b| (&a.path, a.stream) == (&b.path, b.stream));
        items
    }

    /// Writes down what the mount has to remember, as before it is unmounted.
    pub(crate) fn save(&self) {
        self.state.count_fetched();
        let stores = &self.state.source.item_table.stores;
        if let (Some(starts), Some(repository)) = (&stores.starts, stores.repository())
            && let Err(error) = starts.save(repository)
        {
            tracing::error!("{error}");
        }
    }

    /// Makes it safe to exit. Requests are still answered.
    pub(crate) fn prepare_exit(&self) {
        self.state.notifier.stop(NOTIFIER_TIMEOUT);
        self.save();
    }

    /// Answers the requests that were taken, and leaves the rest to the next server. Call [`Self::prepare_exit`] first.
    pub(crate) fn hand_over(&self) {
        let (state, deadline) =
            (self.state.clone(), Instant::now() + if self.can_resend { SHORT_DRAIN } else { LONG_DRAIN });
        let is_done = move |state: &ServiceState| {
            state.requests.stopped_threads() >= state.config.threads || Instant::now() > deadline
        };
        state.requests.stop();
        // A thread that waits for a request can stop only after one.
        let _ = spawn(RETIRE_THREAD, move || {
            while !is_done(&state) && state.notifier.cause_request(&state.config.point).is_ok() {}
        });
        while !is_done(&self.state) {
            std::thread::sleep(Duration::from_micros(500));
        }
    }
}

/// fuser begins every session by waiting for the kernel's first request, which comes only once.
/// So it gets that request through a socket, whose descriptor then becomes the real one.
fn start_session(
    state: &Arc<ServiceState>,
    init: &[u8],
    mut requests: File,
    is_new: bool,
) -> Result<Session<Filesystem>> {
    let mut session = fuser::Config::default();
    session.n_threads = Some(state.config.threads);
    session.acl = if state.config.audience == Audience::Owner { SessionACL::Owner } else { SessionACL::All };
    if state.config.kernel_checks {
        session.mount_options.push(MountOption::DefaultPermissions);
    }
    let (ours, theirs) = UnixDatagram::pair()?;
    ours.send(init)?;
    let session = Session::from_fd(Filesystem::new(state.clone()), theirs.into(), session.acl, session)?;
    if is_new {
        let mut reply = [0; 512];
        let length = ours.recv(&mut reply)?;
        requests.write_all(&reply[..length])?;
    }
    crate::sys::handover::replace_descriptor(session.as_fd(), requests.as_fd())?;
    Ok(session)
}

#[cfg(test)]
mod tests {
    use std::os::fd::{AsRawFd, BorrowedFd};

    use rustix::mount::{MountFlags, UnmountFlags};

    use super::*;
    use crate::content::Content;
    use crate::source::SourceOptions;

    struct Nobody;

    impl HolderLink for Nobody {
        fn keep(&self, _: &str, _: BorrowedFd) {}
        fn release(&self, _: &str) {}
        fn report_progress(&self) {}
        fn is_alive(&self) -> bool {
            true
        }
    }

    #[test]
    fn a_panic_in_one_request_answers_eio_and_the_only_thread_lives() {
        assert!(rustix::process::geteuid().is_root(), "this test needs root to mount; scripts/test uses sudo");
        let (empty, point) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let files = vec![("bad", Content::lazy(9, || panic!("on purpose"))), ("good", b"good".to_vec().into())];
        let source = Arc::new(Source::open_in_place(empty.path(), &SourceOptions::default()).unwrap());
        let device = crate::fuse::device::open().unwrap();
        let options = format!("fd={},rootmode=40000,user_id=0,group_id=0", device.as_raw_fd());
        let options = std::ffi::CString::new(options).unwrap();
        rustix::mount::mount("test", point.path(), "fuse", MountFlags::RDONLY, options.as_c_str()).unwrap();
        let connection = Connection { requests: device.try_clone().unwrap(), device };
        let config = ServiceConfig { point: point.path().to_owned(), threads: 1, ..ServiceConfig::default() };
        let top = Startup::New(crate::view::detached::of_files(files));
        Service::start(source, config, Arc::new(Nobody), HandoverState::create().unwrap(), connection, top, drop)
            .unwrap();

        let outcomes =
            ["bad", "good"].map(|name| std::fs::read(point.path().join(name)).map_err(|error| error.raw_os_error()));
        rustix::mount::unmount(point.path(), UnmountFlags::DETACH).unwrap();
        assert_eq!(outcomes, [Err(Some(libc::EIO)), Ok(b"good".to_vec())]);
    }
}
