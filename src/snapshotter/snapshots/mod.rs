//! The ten calls of containerd's snapshot service.
//!
//! A snapshot exists once its record does. Its directory and its layer's hold are made before
//! that, and a clean-up removes those that no record names. So a kill at any point leaves only unused files.

mod apply;
mod clean_up;
mod fill;
mod finish;
mod pods;
mod skip;

use std::collections::HashSet;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Instant;

use parking_lot::Mutex;
use tonic::Code;

use super::SnapshotterOptions;
use super::corrections::LayerScan;
use super::database::{Database, SnapshotRecord, StoredLayer};
use super::filter::Filters;
use super::id_mapping::IdMapping;
use super::keys;
use super::layers::{HeldLayer, LayerProvider};
use super::lazy::LazyNode;
use super::mount::SourceMounts;
use super::protocol::{
    CHAIN_ID_LABEL, CommitRequest, CreateRequest, DECLINED, InfoResponse, Labels, ListRequest, MountsResponse,
    OUTCOME_LABEL, REQUIRED_LABEL, STORED, SnapshotKind, TRY_AGAIN, Timestamp, UpdateRequest, Usage,
};
use super::reservations::{Reservation, Reservations};
use super::state::{MountKind, StateDirectory};
use super::time_limit::{NETWORK_LIMIT, TimeLimit};
use crate::error::{Error, ErrorKind, Result, ensure};
use crate::limits;
use crate::metrics::Figure;
use crate::text::escape::escaped;
use crate::view::inspect_layer;

/// Why a call failed, with the code that containerd acts on.
pub(super) struct RpcError {
    pub(super) code: Code,
    pub(super) message: String,
}

pub(super) type RpcResult<T> = Result<T, RpcError>;

impl From<Error> for RpcError {
    fn from(error: Error) -> Self {
        Self { code: Code::Internal, message: error.to_string() }
    }
}

fn refuse<T>(code: Code, name: &str, why: impl Display) -> RpcResult<T> {
    Err(RpcError { code, message: format!("snapshot \"{}\" {why}", escaped(name)) })
}

fn refusal_of_required(why: &Error) -> RpcError {
    let (code, advice) = match why.kind() {
        ErrorKind::Io => (Code::Unavailable, TRY_AGAIN),
        _ => (Code::FailedPrecondition, "see that it has the same source"),
    };
    RpcError { code, message: format!("the snapshotter cannot serve it: {why}; {advice}") }
}

/// A manifest can give a layer any label, so only a container's snapshot has its ids mapped.
fn mapping_of(record: &SnapshotRecord) -> RpcResult<Option<IdMapping>> {
    if keys::unpacked_under(&record.name).is_some() {
        return Ok(None);
    }
    let malformed = |error| refuse(Code::InvalidArgument, &record.name, format_args!("has a wrong label: {error}"));
    IdMapping::of(&record.labels).or_else(malformed)
}

/// As in containerd, a label with an empty value is no label.
fn checked_labels(name: &str, mut labels: Labels) -> RpcResult<Labels> {
    labels.retain(|_, value| !value.is_empty());
    if labels.iter().any(|(key, value)| key.len() + value.len() > limits::SNAPSHOT_LABEL_BYTES) {
        let why = format_args!("has a label of over {} bytes", limits::SNAPSHOT_LABEL_BYTES);
        return refuse(Code::InvalidArgument, name, why);
    }
    Ok(labels)
}

pub(super) struct Snapshots {
    state: StateDirectory,
    database: Database,
    layers: LayerProvider,
    mounts: SourceMounts,
    /// containerd's socket.
    pub(super) containerd: PathBuf,
    /// `Apply` imports the layers that the repository lacks.
    imports: bool,
    /// This is `None` if the source is a URL.
    lazy: Option<LazyNode>,
    /// The ids of the active snapshots whose layers `Apply` has left to containerd.
    declined: Mutex<HashSet<u64>>,
    pub(super) is_stopping: AtomicBool,
    skip_limit: Arc<TimeLimit>,
    next_id: AtomicU64,
    unrecorded: Reservations<u64>,
    /// This lock is held from checking that a change is allowed until it is recorded, and never for slow work.
    changing: Mutex<()>,
    cleaning: Mutex<()>,
    mapping: Mutex<()>,
    collector: SyncSender<()>,
}

impl Snapshots {
    /// Repairs what a kill or a reboot may have left, and starts the collector and the filler.
    pub(super) fn start(
        state: StateDirectory,
        database: Database,
        layers: LayerProvider,
        mounts: SourceMounts,
        options: SnapshotterOptions,
    ) -> Result<&'static Self> {
        let recorded = database.all()?.into_iter().map(|record| record.id);
        let next_id = recorded.chain(state.ids()?).max().map_or(1, |highest| highest + 1).into();
        let is_remote = layers.source.item_table.url().is_some();
        let ((collector, wakes), (filler, fill_wakes)) = (sync_channel(1), sync_channel(1));
        let repository = layers.source.item_table.stores.repository().cloned();
        let lazy = repository
            .map(|repository| LazyNode::new(repository, &state.held(), &options.opening, options.lazy, filler));
        let lazy = lazy.transpose()?;
        // It is never dropped, since late work may use it for as long as the process lives.
        let snapshots: &Self = Box::leak(Box::new(Self {
            state,
            database,
            layers,
            mounts,
            containerd: options.containerd,
            imports: options.imports,
            lazy,
            declined: Mutex::default(),
            is_stopping: false.into(),
            skip_limit: Arc::new(TimeLimit::new(
                "the source",
                if is_remote { NETWORK_LIMIT } else { skip::LOCAL_LIMIT },
            )),
            next_id,
            unrecorded: Reservations::new(),
            changing: Mutex::default(),
            cleaning: Mutex::default(),
            mapping: Mutex::default(),
            collector,
        }));
        let mut whole = snapshots.stored_layers()?;
        if let Some(lazy) = &snapshots.lazy {
            for layer in lazy.unfinished()? {
                whole.remove(&layer.diff_id);
            }
            // A fill's threads have a low priority, which those of the network must not inherit.
            crate::network::start()?;
            std::thread::Builder::new().name("filler".into()).spawn(move || snapshots.fill_all(lazy, &fill_wakes))?;
        }
        snapshots.layers.renew(&whole)?;
        std::thread::Builder::new().name("collector".into()).spawn(move || snapshots.collect(&wakes))?;
        if is_remote {
            std::thread::Builder::new().name("first-look".into()).spawn(|| {
                if let Err(error) = snapshots.layers.refresh() {
                    tracing::warn!("{error}; until the source answers, containerd downloads every new layer");
                }
            })?;
        }
        Ok(snapshots)
    }

    fn get(&self, name: &str) -> RpcResult<SnapshotRecord> {
        self.database.get(name)?.map_or_else(|| refuse(Code::NotFound, name, "does not exist"), Ok)
    }

    fn check_free(&self, name: &str) -> RpcResult<()> {
        if name.is_empty() {
            return refuse(Code::InvalidArgument, name, "needs a name");
        }
        match self.database.get(name)? {
            Some(_) => refuse(Code::AlreadyExists, name, "exists"),
            None => Ok(()),
        }
    }

    /// Returns `parent` and all snapshots below it, nearest first.
    fn ancestors(&self, parent: &str) -> RpcResult<Vec<SnapshotRecord>> {
        let (mut ancestors, mut next) = (Vec::new(), parent.to_owned());
        while !next.is_empty() {
            let record = self.get(&next)?;
            if record.kind != SnapshotKind::Committed {
                return refuse(Code::InvalidArgument, &next, "is not committed, so it cannot be a parent");
            }
            if ancestors.len() == limits::IMAGE_LAYERS {
                return refuse(Code::InvalidArgument, parent, format_args!("has over {} layers", ancestors.len()));
            }
            next.clone_from(&record.parent);
            ancestors.push(record);
        }
        Ok(ancestors)
    }

    /// Returns the record that `request` asks for, with an id that no directory has yet.
    fn new_snapshot(&self, kind: SnapshotKind, request: CreateRequest) -> RpcResult<NewSnapshot<'_>> {
        let CreateRequest { key: name, parent, labels, .. } = request;
        self.check_free(&name)?;
        let (labels, ancestors) = (checked_labels(&name, labels)?, self.ancestors(&parent)?);
        let reserved = self.new_id();
        let (id, now, usage) = (reserved.value, Timestamp::now(), Usage::default());
        let record = SnapshotRecord { name, id, kind, parent, labels, created: now, updated: now, usage, stored: None };
        Ok(NewSnapshot { record, ancestors, _id: reserved })
    }

    fn new_id(&self) -> Reservation<'_, u64> {
        self.unrecorded.reserve(self.next_id.fetch_add(1, Relaxed))
    }

    fn insert(&self, record: &SnapshotRecord, parent: Option<&SnapshotRecord>) -> RpcResult<()> {
        let _changing = self.changing.lock();
        self.check_free(&record.name)?;
        if let Some(parent) = parent
            && self.get(&parent.name)?.id != parent.id
        {
            return refuse(Code::NotFound, &parent.name, "was removed meanwhile");
        }
        Ok(self.database.replace(None, Some(record))?)
    }

    /// Returns the mount that is to serve the snapshot's layers without attributes.
    ///
    /// containerd's differ fails on the mount that shows none. Its clients compare a snapshot with a view of its
    /// parent, and all but Docker make that view before they ask for the snapshot's mounts.
    fn mount_for_plain(&self, record: &SnapshotRecord) -> Result<MountKind> {
        let fastest = self.mounts.ensure()?;
        let mut may_be_compared = record.kind == SnapshotKind::View || keys::is_dockers(&record.name);
        for sibling in self.database.children(&record.parent)? {
            may_be_compared |= self.database.get(&sibling)?.is_some_and(|sibling| sibling.kind == SnapshotKind::View);
        }
        Ok(if may_be_compared { MountKind::Full } else { fastest })
    }

    /// Refuses a mount of a layer that is false and not replaced yet. Fills wait for a start on any other lazy one.
    fn admit_mount(&self, record: &SnapshotRecord, ancestors: &[SnapshotRecord]) -> RpcResult<()> {
        let Some(lazy) = &self.lazy else { return Ok(()) };
        for layer in ancestors.iter().filter_map(|ancestor| ancestor.stored) {
            let Some(layer) = lazy.unfinished_layer(&layer.diff_id)? else { continue };
            if let Some(fault) = layer.fault() {
                return refuse(
                    Code::Unavailable,
                    &record.name,
                    format_args!("cannot be mounted: {fault}; {TRY_AGAIN}"),
                );
            }
            *lazy.last_use.lock() = Instant::now();
        }
        Ok(())
    }

    fn mounts_of(&self, record: &SnapshotRecord, ancestors: &[SnapshotRecord]) -> RpcResult<MountsResponse> {
        self.admit_mount(record, ancestors)?;
        let uses_store = ancestors.iter().chain([record]).any(|record| record.stored.is_some());
        let for_plain = if uses_store { self.mount_for_plain(record)? } else { MountKind::Full };
        let applied = record.stored.is_some().then_some(record);
        let mut lower = self.state.lower_directories(applied.into_iter().chain(ancestors), for_plain);
        if let Some(mapping) = mapping_of(record)?
            && !lower.is_empty()
            // Unless we declare `remap-ids`, containerd makes a parent with changed owners, and still sets the labels.
            && (mapping.root() == (0, 0) || mapping.root() != self.state.owner(ancestors.first())?)
        {
            let _mapping = self.mapping.lock();
            lower = self.state.map_ids(record.id, &mapping, &lower)?;
        }
        Ok(MountsResponse { mounts: vec![self.state.mount(record, &lower)] })
    }

    fn create(&self, NewSnapshot { record, ancestors, .. }: &NewSnapshot) -> RpcResult<MountsResponse> {
        let owner = match mapping_of(record)? {
            Some(mapping) => mapping.root(),
            None => self.state.owner(ancestors.first())?,
        };
        self.state.create(record.id, owner)?;
        let mounts = self.mounts_of(record, ancestors).inspect_err(|_| self.wake_collector())?;
        self.insert(record, ancestors.first())?;
        Ok(mounts)
    }

    /// Makes the empty directory of a snapshot show a stored layer, and returns what its record is to say.
    fn attach_layer(
        &self,
        record: &SnapshotRecord,
        ancestors: &[SnapshotRecord],
        layer: &HeldLayer,
    ) -> Result<(StoredLayer, Usage)> {
        let (id, scan) = (record.id, LayerScan::of(&layer.item)?);
        let traits = inspect_layer(&layer.item, record.kind == SnapshotKind::Active || layer.is_lazy)?;
        // For `register` there is no blob that containerd could unpack instead.
        let is_usable = traits.is_whole || record.labels.contains_key(REQUIRED_LABEL);
        ensure!(is_usable, Unsupported, "it has entries that the store would leave out or change");
        let mut stored = StoredLayer { diff_id: layer.diff_id, corrected: false, plain: !traits.has_xattrs };
        self.state.link_layer(id, &stored)?;
        let for_plain = self.mount_for_plain(record)?;
        let lower = self.state.lower_directories(ancestors, for_plain);
        stored.corrected = scan.correct(&self.state.layer(id, &stored, for_plain), &lower, &self.state.files(id))?;
        if stored.corrected {
            self.state.sync(id)?;
        }
        Ok((stored, scan.usage))
    }

    /// For a layer that the store has, this commits the snapshot at once and answers that it
    /// exists. containerd then looks for it by its label, and downloads nothing.
    pub(super) fn prepare(&'static self, request: CreateRequest) -> RpcResult<MountsResponse> {
        let new_snapshot = self.new_snapshot(SnapshotKind::Active, request)?;
        let SnapshotRecord { name, labels, .. } = &new_snapshot.record;
        if let Some(chain_id) = labels.get(CHAIN_ID_LABEL) {
            match self.skip_in_time(&new_snapshot, chain_id) {
                Ok((diff_id, how)) => {
                    tracing::info!("layer {chain_id}: {how} (diff id {diff_id})");
                    return refuse(Code::AlreadyExists, chain_id, "is served from the store");
                }
                Err(why) if labels.contains_key(REQUIRED_LABEL) => return Err(refusal_of_required(&why)),
                Err(why) => {
                    tracing::info!("layer {}: left to containerd to download: {why}", escaped(chain_id))
                }
            }
        } else if let Some(chain_id) = keys::unpacked_under(name) {
            tracing::info!("layer {chain_id}: left to containerd to download: the client does not offer to skip it");
        }
        self.create(&new_snapshot)
    }

    pub(super) fn view(&self, request: CreateRequest) -> RpcResult<MountsResponse> {
        self.create(&self.new_snapshot(SnapshotKind::View, request)?)
    }

    pub(super) fn mounts(&self, key: &str) -> RpcResult<MountsResponse> {
        let record = self.get(key)?;
        if record.kind == SnapshotKind::Committed {
            return refuse(Code::FailedPrecondition, key, "is committed; mount a view of it");
        }
        self.mounts_of(&record, &self.ancestors(&record.parent)?)
    }

    pub(super) fn commit(&self, CommitRequest { name, key, labels, parent }: CommitRequest) -> RpcResult<()> {
        let labels = checked_labels(&name, labels)?;
        let check = || {
            let active = self.get(&key)?;
            self.check_free(&name)?;
            if active.kind != SnapshotKind::Active {
                return refuse(Code::FailedPrecondition, &key, "is not active");
            }
            // A layer that was unpacked without its parent has lost its whiteouts.
            if !parent.is_empty() && parent != active.parent {
                let why =
                    "cannot get another parent; remove \"rebase\" from the capabilities in containerd's config.toml";
                return refuse(Code::InvalidArgument, &key, why);
            }
            Ok(active)
        };
        let id = check()?.id;
        let (usage, has_files) = (self.state.usage(id)?, self.state.has_files(id)?);
        self.state.sync(id)?;

        let _changing = self.changing.lock();
        let (active, now) = (check()?, Timestamp::now());
        if active.id != id {
            return refuse(Code::NotFound, &key, "was removed meanwhile");
        }
        let kind = SnapshotKind::Committed;
        let mut committed = SnapshotRecord { name, kind, labels, created: now, updated: now, ..active.clone() };
        let outcome = match &mut committed.stored {
            Some(layer) => {
                // A client may have written to the snapshot since its layer was applied.
                layer.corrected = has_files;
                Some(STORED)
            }
            None if self.declined.lock().remove(&id) => Some(DECLINED),
            None => None,
        };
        if outcome != Some(STORED) {
            committed.usage = usage;
            Figure::UnpackedLayers.add(keys::unpacked_under(&key).is_some().into());
        }
        match outcome {
            Some(outcome) => _ = committed.labels.insert(OUTCOME_LABEL.to_owned(), outcome.to_owned()),
            None => self.advise_on_differ(&key),
        }
        Ok(self.database.replace(Some(&active), Some(&committed))?)
    }

    /// The snapshot's files and its hold stay until the clean-up, which containerd asks for next, and the collector makes anyway.
    pub(super) fn remove(&self, key: &str) -> RpcResult<()> {
        let _changing = self.changing.lock();
        let record = self.get(key)?;
        if let Some(child) = self.database.children(key)?.first() {
            return refuse(Code::FailedPrecondition, key, format_args!("is the parent of \"{}\"", escaped(child)));
        }
        self.database.replace(Some(&record), None)?;
        self.declined.lock().remove(&record.id);
        self.wake_collector();
        Ok(())
    }

    pub(super) fn stat(&self, key: &str) -> RpcResult<InfoResponse> {
        Ok(self.get(key)?.into())
    }

    pub(super) fn update(&self, request: UpdateRequest) -> RpcResult<InfoResponse> {
        let (info, mut fields) = (request.info.unwrap_or_default(), request.mask.unwrap_or_default().paths);
        if fields.is_empty() {
            fields.push("labels".to_owned());
        }
        let _changing = self.changing.lock();
        let mut record = self.get(&info.name)?;
        for field in fields {
            if field == "labels" {
                record.labels.clone_from(&info.labels);
            } else if let Some(key) = field.strip_prefix("labels.") {
                record.labels.insert(key.to_owned(), info.labels.get(key).cloned().unwrap_or_default());
            } else {
                let why = format_args!("can change its labels only, and not \"{}\"", escaped(&field));
                return refuse(Code::InvalidArgument, &info.name, why);
            }
        }
        record.labels = checked_labels(&info.name, record.labels)?;
        record.updated = Timestamp::now();
        self.database.replace(None, Some(&record))?;
        Ok(record.into())
    }

    pub(super) fn list(&self, request: ListRequest) -> RpcResult<Vec<InfoResponse>> {
        let filters = Filters::parse(&request.filters)
            .map_err(|error| RpcError { code: Code::InvalidArgument, message: error.to_string() })?;
        Ok(self.database.all()?.into_iter().filter(|record| filters.matches(record)).map(Into::into).collect())
    }

    pub(super) fn usage(&self, key: &str) -> RpcResult<Usage> {
        let record = self.get(key)?;
        match record.kind {
            SnapshotKind::Active => Ok(self.state.usage(record.id)?),
            SnapshotKind::View | SnapshotKind::Committed => Ok(record.usage),
        }
    }
}

/// A snapshot that is not recorded yet.
struct NewSnapshot<'s> {
    record: SnapshotRecord,
    ancestors: Vec<SnapshotRecord>,
    _id: Reservation<'s, u64>,
}
