//! A packed copy as a node uses it: for the layers that it has begun to run and does not have whole yet.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{PackedCopy, store_client};
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, ensure, error};
use crate::registry::{Purpose, Reference, RegistryClient, RegistryOptions};
use crate::remote::backend::RemoteBackend;
use crate::remote::cache::ChunkCache;
use crate::remote::chunk_set::ChunkSet;
use crate::remote::client::StoreClient;
use crate::remote::fetcher::Fetcher;
use crate::remote::layout::Map;
use crate::signing::PublicKey;
use crate::store::record::Record;
use crate::store::{CacheUse, ObjectId, Objects};

/// How a node reaches registries, and where it keeps what comes from them.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct FetchSettings {
    pub(crate) registry: RegistryOptions,
    pub(crate) cache: PathBuf,
    pub(crate) cache_size: u64,
}

impl FetchSettings {
    /// Returns how long it is since any process last brought a chunk into the cache.
    pub(crate) fn idle_time(&self) -> Duration {
        ChunkCache::idle_time(&self.cache)
    }
}

/// All that another process needs to read a copy. It holds no secret, and a later release may read it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct CopyAddress {
    /// The image as the pod named it.
    pub(crate) image: String,
    /// The digest of the image's manifest.
    pub(crate) manifest: Sha256Digest,
    pub(crate) map: Sha256Digest,
    pub(crate) settings: FetchSettings,
}

/// A copy that a registry has, with the stream that it gives for each diff id.
pub(crate) struct FoundCopy {
    pub(crate) address: CopyAddress,
    pub(crate) layers: Vec<(Sha256Digest, ObjectId)>,
    client: Arc<RegistryClient>,
}

impl FoundCopy {
    /// Finds the copy of the image with this manifest. With `signers`, one of them must have signed it.
    pub(crate) fn find(
        image: &Reference,
        manifest: Sha256Digest,
        settings: FetchSettings,
        signers: Option<&[PublicKey]>,
    ) -> Result<Self> {
        let client = Arc::new(RegistryClient::new(image, &settings.registry, Purpose::LazyRead)?);
        let copy = PackedCopy::find(&client, manifest).context("its packed copy")?;
        let PackedCopy { digest, description, .. } = copy.ok_or_else(|| error!(NotFound, "it has no packed copy"))?;
        if let Some(keys) = signers {
            ensure!(client.is_signed_by(digest, keys)?, Refused, "none of the keys has signed its packed copy");
        }
        let address = CopyAddress { image: image.to_string(), manifest, map: description.map, settings };
        let layers = description.layers.iter().map(|layer| (layer.diff_id, layer.stream)).collect();
        Ok(Self { address, layers, client })
    }

    /// Opens the copy over the connections that found it.
    pub(crate) fn open(&self, local: Objects) -> Result<RemoteBackend> {
        self.address.backend(self.address.store_client(&self.client), local)
    }
}

impl CopyAddress {
    /// Returns the image, pinned to its manifest.
    pub(crate) fn reference(&self) -> Result<Reference> {
        Ok(self.image.parse::<Reference>()?.pinned_to(self.manifest))
    }

    pub(super) fn client(&self) -> Result<Arc<RegistryClient>> {
        RegistryClient::new(&self.reference()?, &self.settings.registry, Purpose::LazyRead).map(Arc::new)
    }

    pub(super) fn store_client(&self, client: &Arc<RegistryClient>) -> StoreClient {
        store_client(client, format!("the packed copy of {}", self.image), String::new())
    }

    pub(super) fn open_cache(&self) -> Result<ChunkCache> {
        ChunkCache::open(Some(&self.settings.cache), self.settings.cache_size)
    }

    pub(crate) fn cache_use(&self) -> Option<CacheUse> {
        self.open_cache().ok().map(|cache| cache.usage())
    }

    fn backend(&self, client: StoreClient, local: Objects) -> Result<RemoteBackend> {
        Ok(RemoteBackend::new(Fetcher::new(client, self.open_cache()?), self.map, Some(local)))
    }

    /// Opens the copy, and asks no server yet. Nothing is fetched ahead for what `local` has. The bytes that come are
    /// added to `fetched`.
    pub(crate) fn open(&self, local: Objects, fetched: Arc<AtomicU64>) -> Result<RemoteBackend> {
        self.backend(self.store_client(&self.client()?).counting_in(fetched), local)
    }

    fn cached_map(&self, cache: &ChunkCache) -> Option<Map> {
        Map::parse(&cache.checked(&self.map)?).ok()
    }

    /// Returns the recorded start of a stream, if it has one and the map is in the cache.
    pub(crate) fn cached_record(&self, stream: &ObjectId) -> Option<Record> {
        let starts = self.cached_map(&self.open_cache().ok()?)?.starts;
        starts.into_iter().find(|start| start.stream == *stream).map(|start| start.record)
    }

    /// Returns the chunks that hold a part of an object that `is_wanted`, if the map is in the cache.
    fn chunks(&self, cache: &ChunkCache, is_wanted: impl Fn(&ObjectId) -> bool) -> Vec<Sha256Digest> {
        let packs = self.cached_map(cache).map(Map::into_packs);
        let mut chunks = Vec::new();
        for pack in packs.unwrap_or_default() {
            chunks.extend(ChunkSet::wanted_of(&pack, &is_wanted).digests_in(&pack));
        }
        chunks
    }

    /// Takes the copy's chunks out of the cache, but for those that the copies `in_use` need and `local` cannot replace.
    pub(crate) fn evict(&self, in_use: &[Self], local: &Objects) -> Result<()> {
        let (cache, mut needed) = (self.open_cache()?, HashSet::new());
        for other in in_use {
            if needed.insert(other.map) {
                needed.extend(other.chunks(&cache, |id| local.size(id).is_err()));
            }
        }
        let all = self.chunks(&cache, |_| true);
        cache.remove(all.iter().chain([&self.map]).filter(|digest| !needed.contains(digest)));
        Ok(())
    }
}
