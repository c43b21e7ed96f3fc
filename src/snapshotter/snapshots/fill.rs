//! The *filler*, a thread that makes one lazy layer after another whole.
//!
//! It rebuilds the layer's tar from the packed copy and imports that as `pull` would, so the repository gets nothing
//! that lacks its diff id. All that it knows is in the layers' notes, and so it goes on after a restart.

use std::collections::HashMap;
use std::io::{self, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use super::Snapshots;
use crate::digest::Sha256Digest;
use crate::error::{ErrorKind, Result, ensure, error};
use crate::formats::oci::layer_name;
use crate::formats::splitstream::Stream;
use crate::ingest::layer::{StagedLayer, stage_lazy_stream};
use crate::metrics::Figure;
use crate::remote::pace::{Foreground, Pace};
use crate::remote::packed_copy::download::CopyDownload;
use crate::remote::packed_copy::lazy::FetchSettings;
use crate::report::warn_once;
use crate::snapshotter::layers::stream_name_of;
use crate::snapshotter::lazy::LazyNode;
use crate::source::ItemAddress;
use crate::source::lazy::{LazyLayer, LazyState};
use crate::store::FillProgress;
use crate::store::repository::REFS;
use crate::sys;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// Wrong bytes are not fetched over and over.
const PAUSE_AFTER_DAMAGE: Duration = Duration::from_secs(3600);
/// Nor is a disk filled over and over, which other pods would suffer from.
const PAUSE_AFTER_FULL_DISK: Duration = Duration::from_secs(600);
const PROGRESS_PERIOD: Duration = Duration::from_millis(500);

/// The fill of one layer, as its threads see it.
#[derive(Clone)]
pub(super) struct LayerFill {
    snapshots: &'static Snapshots,
    lazy: &'static LazyNode,
    diff_id: Sha256Digest,
    settings: FetchSettings,
}

impl Foreground for LayerFill {
    /// Containers' reads go into the cache, and a fill's do not.
    fn idle_time(&self) -> Duration {
        self.settings.idle_time().min(self.lazy.last_use.lock().elapsed())
    }

    fn check_wanted(&self) -> Result<()> {
        ensure!(!self.snapshots.is_stopping.load(Relaxed), Refused, "the snapshotter is stopping");
        ensure!(self.snapshots.layers.holds.has(&self.diff_id), Refused, "no snapshot has it any more");
        Ok(())
    }
}

/// A reader that tells a function the size of each read, and fails if that does.
pub(super) struct WatchedReader<R, F>(pub(super) R, pub(super) F);

impl<R: Read, F: FnMut(u64) -> Result<()>> Read for WatchedReader<R, F> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buf)?;
        self.1(count as u64)?;
        Ok(count)
    }
}

impl LayerFill {
    pub(super) fn new(snapshots: &'static Snapshots, lazy: &'static LazyNode, layer: &LazyLayer) -> Self {
        Self { snapshots, lazy, diff_id: layer.diff_id, settings: layer.copy.settings.clone() }
    }

    fn report(&self, done_bytes: u64, problem: Option<String>) {
        self.lazy.notes.put_progress(&self.diff_id, &FillProgress { done_bytes, problem });
    }

    /// Reports how much of a tar has been read, and fails once nobody wants it.
    fn with_progress<R: Read>(&self, tar: R) -> impl Read + use<R> {
        let (fill, mut done_bytes, mut reported) = (self.clone(), 0, Instant::now());
        WatchedReader(tar, move |bytes| {
            done_bytes += bytes;
            if reported.elapsed() > PROGRESS_PERIOD {
                fill.check_wanted()?;
                fill.report(done_bytes, None);
                reported = Instant::now();
            }
            Ok(())
        })
    }

    fn spool(&self) -> PathBuf {
        self.snapshots.state.spools().join(layer_name(&self.diff_id))
    }

    /// Stages the tar that the copy gives, whatever its digest.
    fn stage(&self, layer: &LazyLayer, rate: Option<u64>) -> Result<StagedLayer<'static>> {
        let pace = Arc::new(Pace::new(rate, self.clone()));
        pace.wait(0)?;
        let copy = CopyDownload::for_fill(&layer.copy, self.lazy.local.clone(), self.spool(), pace)?;
        let stream = copy.stream(&layer.stream, u64::MAX)?.ok_or_else(|| error!(TooLarge, "it is too large"))?;
        let rebuild = |stream: &Stream, also: &[_]| {
            let tar = self.with_progress(stream.tar_content()?.reader());
            StagedLayer::rebuild(&self.lazy.repository, tar, &copy.objects(&layer.stream, true), also)
        };
        // The import hashes every object, so one that ends in the same stream has checked all of the copy's too.
        match rebuild(&stream, &[]) {
            Ok(staged) if (staged.diff_id(), staged.stream()) == (layer.diff_id, layer.stream) => return Ok(staged),
            Err(error) if is_transient(error.kind()) => return Err(error),
            _ => {}
        }
        // Only verified reads tell a false copy from damage. Running containers need every object that it names.
        let stream = Stream::open(&copy.objects(&layer.stream, true), &layer.stream)?;
        rebuild(&stream, &Vec::from_iter(stream.tables()?.objects.iter()))
    }
}

fn is_transient(kind: ErrorKind) -> bool {
    matches!(kind, ErrorKind::Io | ErrorKind::Refused)
}

/// What the filler remembers of a layer that it has tried, and that is still lazy.
#[derive(Clone, Copy)]
struct Attempts {
    count: u32,
    next_at: Instant,
    /// Until then, an attempt only looks whether the repository has got the layer in another way.
    next_fetch_at: Instant,
}

impl Snapshots {
    /// The filler's thread. A layer that has failed waits behind the others.
    pub(super) fn fill_all(&'static self, lazy: &'static LazyNode, wakes: &Receiver<()>) {
        let mut tried: HashMap<Sha256Digest, Attempts> = HashMap::new();
        loop {
            let layers = lazy.unfinished().map_err(warn_once).unwrap_or_default();
            tried.retain(|diff_id, _| layers.iter().any(|layer| layer.diff_id == *diff_id));
            let next_at = |layer: &LazyLayer| tried.get(&layer.diff_id).map(|attempts| attempts.next_at);
            let Some(layer) = layers.iter().min_by_key(|layer| next_at(layer)) else {
                let _ = wakes.recv();
                continue;
            };
            let pause = next_at(layer).map_or(Duration::ZERO, |due| due.saturating_duration_since(Instant::now()));
            if pause.is_zero() {
                let first = Attempts { count: 0, next_at: Instant::now(), next_fetch_at: Instant::now() };
                self.attempt_fill(lazy, layer, tried.entry(layer.diff_id).or_insert(first));
            } else if wakes.recv_timeout(pause).is_ok() {
                // A new login, or a new layer in the repository, may be what was missing.
                tried.values_mut().for_each(|attempts| attempts.next_at = Instant::now());
            }
        }
    }

    fn attempt_fill(&'static self, lazy: &'static LazyNode, layer: &LazyLayer, attempts: &mut Attempts) {
        let fill = LayerFill::new(self, lazy, layer);
        let may_fetch = attempts.next_fetch_at <= Instant::now();
        // The panic hook has logged a panic, and the next attempt may fare better.
        let outcome =
            catch_unwind(AssertUnwindSafe(|| fill.check_wanted().and_then(|()| self.fill(&fill, layer, may_fetch))));
        attempts.next_at = Instant::now() + LONGEST_PAUSE.min(FIRST_PAUSE * (1 << attempts.count.min(6)));
        attempts.count = attempts.count.saturating_add(1);
        let Ok(Err(error)) = outcome else { return };
        if fill.check_wanted().is_err() {
            return self.wake_collector();
        }
        Figure::FailedFills.add(1);
        lazy.notes.note_failure(&layer.diff_id, &error);
        if error.is_disk_full() {
            // The collector removes what stays of it, once the layer is whole.
            let _ = std::fs::remove_dir_all(fill.spool());
            attempts.next_fetch_at = Instant::now() + PAUSE_AFTER_FULL_DISK;
        } else if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::TooLarge | ErrorKind::Unsupported) {
            attempts.next_fetch_at = Instant::now() + PAUSE_AFTER_DAMAGE;
        }
        warn_once(format_args!("layer {} of {} is not whole yet: {error}", layer.diff_id, layer.copy.image));
        fill.report(lazy.notes.progress(&layer.diff_id).done_bytes, Some(error.to_string()));
    }

    fn fill(&'static self, fill: &LayerFill, layer: &LazyLayer, may_fetch: bool) -> Result<()> {
        let lazy = fill.lazy;
        if stream_name_of(&lazy.repository, &layer.diff_id).is_some() {
            return self.finish_lazy_layer(lazy, layer.diff_id);
        }
        if !may_fetch {
            return Ok(());
        }
        let mut rate = None;
        if layer.state == LazyState::Unchecked {
            let Some(options) = lazy.fill else {
                fill.report(0, Some("--fill is off".to_owned()));
                return Ok(());
            };
            self.keep_lazy_stream(lazy, layer)?;
            match sys::at_low_priority(|| fill.stage(layer, options.bytes_per_second))? {
                Ok(staged) if staged.diff_id() == layer.diff_id => return self.complete_with(lazy, &staged),
                Ok(_) => self.withdraw(lazy, layer.diff_id)?,
                Err(error) if is_transient(error.kind()) => return Err(error),
                Err(error) => {
                    tracing::warn!("layer {}: {error}; its blob is fetched instead", layer.diff_id);
                    rate = options.bytes_per_second;
                }
            }
        }
        // No rate holds back the replacement of a false layer, since new containers wait for that.
        let (registry, pace) = (&layer.copy.settings.registry, Arc::new(Pace::new(rate, fill.clone())));
        let keep_rate = move |bytes| pace.keep_rate(bytes);
        self.complete_from_blobs(lazy, &layer.copy.reference()?, registry, std::slice::from_ref(layer), keep_rate)
    }

    /// Puts the layer's stream into the repository, so that no gc takes the objects that it has of the layer.
    pub(super) fn keep_lazy_stream(&self, lazy: &LazyNode, layer: &LazyLayer) -> Result<()> {
        let (holds, repository) = (&self.layers.holds, &*lazy.repository);
        let ref_name = holds.lazy_ref_name(&layer.diff_id);
        if repository.resolve(&Path::new(REFS).join(&ref_name)).is_ok_and(|kept| kept == layer.stream) {
            return Ok(());
        }
        let address = ItemAddress::of_layer(layer_name(&layer.diff_id).into_bytes(), layer.stream);
        let item = self.layers.source.item_table.stores.reopen(&address, None)?;
        let (objects, stream) = item.stored().expect("it is in a repository")?;
        let transaction = stage_lazy_stream(repository, objects, &stream, &ref_name)?;
        self.commit_held(repository, stream, |lock| transaction.commit_under(lock))
    }
}
