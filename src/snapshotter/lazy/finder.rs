//! Looks for the packed copy of the image that a layer's labels name, once for each image and within a time limit.
//!
//! Anyone can write the labels, so they only say where to look. What the copy says of a layer counts because of who
//! has signed it or served it.

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::pulls::{Pulls, full_name};
use super::trust::Trust;
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, ensure, error};
use crate::formats::splitstream::Stream;
use crate::registry::{PodLogin, Reference};
use crate::remote::packed_copy::lazy::{CopyAddress, FetchSettings, FoundCopy};
use crate::snapshotter::protocol::{IMAGE_LABEL, Labels, MANIFEST_LABEL};
use crate::snapshotter::time_limit::{NETWORK_LIMIT, TimeLimit};
use crate::source::lazy::{LazyLayer, LazyState};
use crate::store::{ObjectId, Objects};

/// The outcome of a look stands for this long.
const LOOK_LIFE: Duration = Duration::from_secs(60);
/// A registry that was too slow is left alone for this long after its look has ended.
const REGISTRY_REST: Duration = Duration::from_secs(30);
const REMEMBERED_REGISTRIES: NonZeroUsize = NonZeroUsize::new(256).unwrap();

struct TrustedCopy {
    address: CopyAddress,
    layers: Vec<(Sha256Digest, ObjectId)>,
    objects: Objects,
    reason: &'static str,
}

/// One image, as one pod may see it.
struct Look {
    image: Reference,
    manifest: Sha256Digest,
    login: Option<PodLogin>,
    begun: Instant,
    outcome: OnceLock<Result<TrustedCopy>>,
}

/// A layer whose stream is in the cache, so that its tree can be built without the network.
pub(in crate::snapshotter) struct FoundLayer {
    pub(in crate::snapshotter) layer: LazyLayer,
    pub(in crate::snapshotter) login: Option<PodLogin>,
    /// Why the copy is trusted.
    pub(in crate::snapshotter) reason: &'static str,
}

pub(in crate::snapshotter) struct CopyFinder {
    trust: Trust,
    settings: FetchSettings,
    pulls: Arc<Pulls>,
    /// The repository's objects.
    local: Objects,
    looks: Mutex<Vec<Arc<Look>>>,
    limits: Mutex<LruCache<String, Arc<TimeLimit>>>,
}

impl CopyFinder {
    pub(super) fn new(trust: Trust, settings: FetchSettings, pulls: Arc<Pulls>, local: Objects) -> Self {
        let limits = Mutex::new(LruCache::new(REMEMBERED_REGISTRIES));
        Self { trust, settings, pulls, local, looks: Mutex::default(), limits }
    }

    /// Returns the layer whose diff id `fits`, from a trusted copy. The error says why there is none.
    pub(in crate::snapshotter) fn find(
        &'static self,
        labels: &Labels,
        fits: impl Fn(&Sha256Digest) -> bool + Send + 'static,
    ) -> Result<FoundLayer> {
        let labelled = labels.get(IMAGE_LABEL).zip(labels.get(MANIFEST_LABEL));
        let (image, manifest) = labelled.ok_or_else(|| error!(NotFound, "the client does not name its image"))?;
        let (image, manifest) = (full_name(image)?, manifest.parse()?);
        self.trust.signers_for(&image).context(&image)?;
        let new_limit = || Arc::new(TimeLimit::new("its registry", NETWORK_LIMIT));
        let limit = self.limits.lock().get_or_insert(image.host().to_owned(), new_limit).clone();
        let look = self.look_for(&image, manifest);
        let has_rested = || {
            std::thread::sleep(REGISTRY_REST);
            true
        };
        limit.run(move || self.layer_in(&look, fits), has_rested).flatten().context(&image)
    }

    fn look_for(&self, image: &Reference, manifest: Sha256Digest) -> Arc<Look> {
        self.forget_old_looks();
        let (login, mut looks) = (self.pulls.login_for(image), self.looks.lock());
        let is_same = |look: &&Arc<Look>| (&look.image, look.manifest, &look.login) == (image, manifest, &login);
        if let Some(look) = looks.iter().find(is_same) {
            return look.clone();
        }
        let (image, begun) = (image.clone(), Instant::now());
        looks.push_mut(Arc::new(Look { image, manifest, login, begun, outcome: OnceLock::new() })).clone()
    }

    /// A look holds a map, connections and perhaps a login. Returns whether none is left.
    pub(in crate::snapshotter) fn forget_old_looks(&self) -> bool {
        let mut looks = self.looks.lock();
        looks.retain(|look| look.begun.elapsed() < LOOK_LIFE);
        looks.is_empty()
    }

    fn look(&self, look: &Look) -> Result<TrustedCopy> {
        let signers = self.trust.signers_for(&look.image)?;
        let mut settings = self.settings.clone();
        (settings.registry.pod_login, settings.registry.login_socket) = (look.login.clone(), None);
        let found = FoundCopy::find(&look.image, look.manifest, settings, signers)?;
        let algorithm = self.local.algorithm();
        let has_our_hash = found.layers.iter().all(|(_, stream)| stream.algorithm() == algorithm);
        ensure!(
            has_our_hash,
            Unsupported,
            "its packed copy has another hash than the repository's {}",
            algorithm.name()
        );
        let backend = found.open(self.local.clone())?;
        // containerd asks for the layers one after another.
        for (_, stream) in &found.layers {
            backend.prefetch(stream)?;
        }
        Ok(TrustedCopy {
            address: CopyAddress { settings: self.settings.clone(), ..found.address },
            layers: found.layers,
            objects: Objects::new(backend, algorithm, true),
            reason: if signers.is_some() { "a key has signed" } else { "is in a trusted repository" },
        })
    }

    fn layer_in(&self, look: &Look, fits: impl Fn(&Sha256Digest) -> bool) -> Result<FoundLayer> {
        let copy = look.outcome.get_or_init(|| self.look(look)).as_ref().map_err(Clone::clone)?;
        let found = copy.layers.iter().find(|(diff_id, _)| fits(diff_id));
        let &(diff_id, stream) = found.ok_or_else(|| error!(NotFound, "its packed copy lacks the layer"))?;
        let objects = if self.local.size(&stream).is_ok() { &self.local } else { &copy.objects };
        Content::object(objects, &stream)?.for_each_piece(|_| Ok(()))?;
        let layer = LazyLayer {
            diff_id,
            stream,
            size: Stream::open(objects, &stream)?.size(),
            copy: copy.address.clone(),
            has_pod_login: look.login.is_some(),
            state: LazyState::Unchecked,
        };
        Ok(FoundLayer { layer, login: look.login.clone(), reason: copy.reason })
    }
}
