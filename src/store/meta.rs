//! A repository's `meta.json`: its hash, and the features that a reader or writer must know.

use serde::{Deserialize, Serialize};

use super::HashAlgorithm;
use crate::error::{Result, ensure, error};
use crate::text::escape::escaped;

const VERSION: u64 = 1;
/// This flag keeps cfsctl, which cannot read draft streams, out of the repository.
const DRAFT_FLAG: &str = "splitstream-draft";
/// cfsctl's flag for its `images/`, which we never write.
const EROFS_FLAG: &str = "v1_erofs";

/// The dialect of the splitstreams that a repository is written in. All are always read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum StreamFormat {
    /// The dialect that composefs-rs reads and writes.
    #[default]
    Current,
    /// The earlier draft, with its tables of refs and mappings.
    Draft,
}

#[derive(Serialize, Deserialize)]
struct MetaFile {
    version: u64,
    algorithm: String,
    #[serde(default)]
    features: FeatureFlags,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct FeatureFlags {
    compatible: Vec<String>,
    read_only_compatible: Vec<String>,
    incompatible: Vec<String>,
}

#[derive(Default)]
pub(super) struct Meta {
    pub(super) algorithm: HashAlgorithm,
    pub(super) stream_format: StreamFormat,
    /// A feature that only writers need to know, and we do not.
    pub(super) unknown_write_feature: Option<String>,
}

fn algorithm_name(algorithm: HashAlgorithm) -> String {
    format!("fsverity-{}-12", algorithm.name())
}

impl Meta {
    pub(super) fn parse(json: &[u8]) -> Result<Self> {
        let MetaFile { version, algorithm, features } = serde_json::from_slice(json)?;
        ensure!(
            version <= VERSION,
            Unsupported,
            "it is of version {version}, and this mpkgfs reads {VERSION}; upgrade mpkgfs"
        );
        if let Some(flag) = features.incompatible.iter().find(|flag| *flag != DRAFT_FLAG) {
            return Err(error!(Unsupported, "it needs the unknown feature \"{}\"; upgrade mpkgfs", escaped(flag)));
        }
        Ok(Self {
            algorithm: (HashAlgorithm::ALL.into_iter().find(|known| algorithm_name(*known) == algorithm))
                .ok_or_else(|| error!(Unsupported, "unknown algorithm \"{}\"", escaped(&algorithm)))?,
            stream_format: if features.incompatible.is_empty() { StreamFormat::Current } else { StreamFormat::Draft },
            unknown_write_feature: features.read_only_compatible.into_iter().find(|flag| flag != EROFS_FLAG),
        })
    }

    pub(super) fn encode(algorithm: HashAlgorithm, stream_format: StreamFormat) -> Result<Vec<u8>> {
        let incompatible = Vec::from_iter((stream_format == StreamFormat::Draft).then(|| DRAFT_FLAG.to_owned()));
        let features = FeatureFlags { incompatible, ..FeatureFlags::default() };
        let mut json =
            serde_json::to_vec_pretty(&MetaFile { version: VERSION, algorithm: algorithm_name(algorithm), features })?;
        json.push(b'\n');
        Ok(json)
    }
}
