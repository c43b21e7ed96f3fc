//! What a node needs in order to start pods from packed copies, and to fetch the rest behind them.
//!
//! The steps are in `snapshots/`: `skip.rs` makes a layer lazy, `fill.rs` fetches it, and `finish.rs` makes it an
//! ordinary one. `pods.rs` deals with one that is out of reach, and `clean_up.rs` with one that is no longer used.

mod finder;
mod pulls;
mod trust;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::Instant;

use parking_lot::Mutex;

use crate::digest::Sha256Digest;
use crate::error::{Context, Result};
use crate::registry::{LoginSocket, PodLogin, RegistryOptions};
use crate::remote::packed_copy::lazy::FetchSettings;
use crate::source::lazy::{LazyLayer, LazyNotes, LazyState, Obstacle};
use crate::source::{FillOptions, SourceOptions};
use crate::store::repository::Repository;
use crate::store::{Objects, cache_folder};
use finder::CopyFinder;
pub(super) use finder::FoundLayer;
pub(super) use pulls::{Pull, Pulls};
pub(crate) use trust::RepositoryPrefix;
use trust::Trust;

pub(crate) struct LazyOptions {
    pub(crate) trusted: Vec<RepositoryPrefix>,
    /// The folders with containerd's `hosts.toml` files.
    pub(crate) hosts_dirs: Vec<PathBuf>,
    /// This is `None` if lazy layers are to stay so.
    pub(crate) fill: Option<FillOptions>,
}

/// The lazy layers of a node whose source is a repository.
pub(super) struct LazyNode {
    pub(super) repository: Arc<Repository>,
    /// The repository's objects, unverified.
    pub(super) local: Objects,
    pub(super) notes: LazyNotes,
    /// This is `None` if no copy is trusted. The layers that an earlier snapshotter made lazy are still filled.
    pub(super) finder: Option<CopyFinder>,
    pub(super) fill: Option<FillOptions>,
    pub(super) registry: RegistryOptions,
    pub(super) pulls: Arc<Pulls>,
    logins: LoginSocket,
    /// This lock is held from reading notes until they or the mount's logins have been changed.
    pub(super) noting: Mutex<()>,
    /// When a lazy layer was last asked for, by a pull or for a container.
    pub(super) last_use: Mutex<Instant>,
    /// This lock is held while a layer becomes whole, which the fill and a pull may try at once.
    pub(super) finishing: Mutex<()>,
    pub(super) filler: SyncSender<()>,
}

/// Returns the name of the repository that a layer is fetched from.
pub(super) fn repository_of(layer: &LazyLayer) -> String {
    layer.copy.reference().map(|image| image.repository()).unwrap_or_default()
}

impl LazyNode {
    pub(super) fn new(
        repository: Arc<Repository>,
        held: &Path,
        opening: &SourceOptions,
        options: LazyOptions,
        filler: SyncSender<()>,
    ) -> Result<Self> {
        let (logins, local) = (LoginSocket::beside(held), repository.objects(false, None));
        let (hosts_dirs, login_socket) = (Some(options.hosts_dirs), Some(logins.clone()));
        let registry =
            RegistryOptions { hosts_dirs, login_socket, ..opening.registry.clone() }.with_absolute_paths()?;
        let (trust, pulls) =
            (Trust { keys: opening.keys.clone(), repositories: options.trusted }, Arc::<Pulls>::default());
        let mut finder = None;
        if !trust.is_empty() {
            repository.check_writable().context("--key and --trust")?;
            let (cache, cache_size) = (cache_folder(opening.cache.as_deref())?, opening.cache_size);
            let settings = FetchSettings { registry: registry.clone(), cache, cache_size };
            finder = Some(CopyFinder::new(trust, settings, pulls.clone(), local.clone()));
        }
        Ok(Self {
            repository,
            local,
            notes: LazyNotes(held.to_owned()),
            finder,
            fill: options.fill,
            registry,
            pulls,
            logins,
            noting: Mutex::default(),
            last_use: Mutex::new(Instant::now()),
            finishing: Mutex::default(),
            filler,
        })
    }

    pub(super) fn wake_filler(&self) {
        let _ = self.filler.try_send(());
    }

    /// Returns the layers that are not whole yet, the smallest first.
    pub(super) fn unfinished(&self) -> Result<Vec<LazyLayer>> {
        let mut layers = self.notes.all()?;
        layers.retain(|layer| layer.state != LazyState::Replaced);
        Ok(layers)
    }

    /// Returns `None` unless the layer is still to be made whole.
    pub(super) fn unfinished_layer(&self, diff_id: &Sha256Digest) -> Result<Option<LazyLayer>> {
        Ok(self.notes.get(diff_id)?.filter(|layer| layer.state != LazyState::Replaced))
    }

    /// Writes a layer's note, once the mount has the login that it needs. The caller holds `noting`.
    pub(super) fn add(&self, layer: &LazyLayer, login: Option<&PodLogin>) -> Result<()> {
        if let Some(login) = login {
            self.logins.put(&repository_of(layer), login)?;
        }
        self.notes.put(layer)?;
        self.notes.clear_obstacle(&layer.diff_id)
    }

    /// Has the layers of a repository use the login with which a pull from there has just succeeded.
    pub(super) fn renew_login(&self, repository: &str, login: Option<&PodLogin>) -> Result<()> {
        let _noting = self.noting.lock();
        for layer in self.unfinished()?.into_iter().filter(|layer| repository_of(layer) == repository) {
            if self.lacks_login(&layer) || (layer.has_pod_login && login.is_some()) {
                self.add(&LazyLayer { has_pod_login: login.is_some(), ..layer }, login)?;
                self.wake_filler();
            }
        }
        Ok(())
    }

    /// Returns whether the layer's login is lost, or no longer works.
    fn lacks_login(&self, layer: &LazyLayer) -> bool {
        self.notes.obstacle(&layer.diff_id) == Some(Obstacle::Refused)
            || (layer.has_pod_login && matches!(self.logins.get(&repository_of(layer)), Ok(None)))
    }

    /// Returns whether no login would make the layer's copy usable.
    pub(super) fn needs_blob(&self, layer: &LazyLayer) -> bool {
        layer.state == LazyState::False || self.notes.obstacle(&layer.diff_id) == Some(Obstacle::Gone)
    }

    /// Returns whether it takes a new pull before the layer can be read again.
    pub(super) fn is_stranded(&self, layer: &LazyLayer) -> bool {
        self.needs_blob(layer) || self.lacks_login(layer)
    }

    /// Takes the chunks that only this layer needed out of the cache.
    pub(super) fn evict_chunks(&self, layer: &LazyLayer) -> Result<()> {
        let mut others = self.unfinished()?;
        others.retain(|other| other.diff_id != layer.diff_id);
        layer.copy.evict(&Vec::from_iter(others.into_iter().map(|other| other.copy)), &self.local)
    }

    /// Has the mount forget the logins that no layer needs. One that stays goes at the next call.
    pub(super) fn forget_logins(&self) {
        let _noting = self.noting.lock();
        let forgotten = self.unfinished().and_then(|layers| {
            self.logins.retain(layers.iter().filter(|layer| layer.has_pod_login).map(repository_of).collect())
        });
        if let Err(error) = forgotten {
            tracing::debug!("{error}");
        }
    }
}
