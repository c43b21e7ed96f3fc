//! How to open a source.

use std::path::PathBuf;
use std::time::Duration;

use super::recorded_start::StartMode;
use crate::digest::Sha256Digest;
use crate::formats::oci::Platform;
use crate::registry::RegistryOptions;
use crate::signing::PublicKey;

/// How to open a [`Source`](crate::Source).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SourceOptions {
    /// Whether to check every byte against its digest. It is on by default.
    pub verify: bool,
    /// Where to keep what comes from a URL, the copies of sources that have to be imported, and block hashes that a
    /// repository lacks. For the first two, the default is `mpkgfs` under `XDG_CACHE_HOME`.
    pub cache: Option<PathBuf>,
    /// The most bytes to keep of what comes from a URL, and as many again of imported copies.
    pub cache_size: u64,
    /// The digest that a remote catalogue must have.
    pub expect: Option<Sha256Digest>,
    /// How often a mount asks a URL for new names.
    pub refresh: Duration,
    /// Which image to show from an index in a registry, a layout or an archive. The default is this machine's.
    pub platform: Option<Platform>,
    /// A repository with what importing a file or folder gave. Its items stand beside those that are served in place.
    /// For an image in a registry, it is all that the source has.
    pub(crate) imported: Option<PathBuf>,
    /// A folder with the addresses of layers, which `layers/` has even when no image does.
    pub(crate) held: Option<PathBuf>,
    /// If there are any, a URL is accepted only with a signature by one of them.
    pub(crate) keys: Vec<PublicKey>,
    pub(crate) registry: RegistryOptions,
    /// For an image in a registry, the digest of the catalogue that has just been looked up and cached.
    pub(crate) looked_up: Option<Sha256Digest>,
    /// Only a mount records starts or replays them.
    pub(crate) starts: Option<StartMode>,
    /// Only a mount fetches all of a URL in the background.
    pub(crate) fill: Option<FillOptions>,
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub(crate) struct FillOptions {
    pub(crate) bytes_per_second: Option<u64>,
}

impl Default for SourceOptions {
    fn default() -> Self {
        Self {
            verify: true,
            cache: None,
            cache_size: 10 << 30,
            expect: None,
            refresh: Duration::from_secs(10),
            platform: None,
            imported: None,
            held: None,
            keys: Vec::new(),
            registry: RegistryOptions::default(),
            looked_up: None,
            starts: None,
            fill: None,
        }
    }
}
