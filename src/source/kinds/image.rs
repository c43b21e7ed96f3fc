//! OCI images: two documents, and the streams of their layers.

use std::collections::HashSet;

use crate::digest::Sha256Digest;
use crate::error::{Context, Result, bail, error};
use crate::formats::oci::{Config, Manifest, ManifestClaim, Platform, originals_among};
use crate::formats::splitstream::Stream;
use crate::limits;
use crate::report::warn_once;
use crate::source::{LayerSummary, Opened, Summary};
use crate::store::{ObjectId, Objects};

pub(super) fn complete(summary: &mut Summary, opened: &Opened) -> Result<()> {
    let image = Image::open(opened)?;
    for (diff_id, stream) in image.layers {
        let size = Stream::open(&image.objects, &stream).ok().map(|stream| stream.size());
        summary.size = summary.size.saturating_add(size.unwrap_or(0));
        summary.layers.push(LayerSummary { diff_id, stream, size });
    }
    Ok(())
}

pub(crate) struct Image {
    pub(crate) objects: Objects,
    pub(crate) manifest: Vec<u8>,
    pub(crate) config: Vec<u8>,
    pub(crate) platform: Platform,
    /// Each layer's diff id and stream, lowest first.
    pub(crate) layers: Vec<(Sha256Digest, ObjectId)>,
    /// The digests in the names of the manifest stream's links. The marks of unchecked claims are among them.
    link_digests: HashSet<Sha256Digest>,
    originals: Vec<ObjectId>,
}

impl Image {
    pub(crate) fn open(opened: &Opened) -> Result<Self> {
        let &Opened::Stream(objects, ref manifest_stream) = opened else { bail!(Refused, "it is not an image") };
        let document = |stream: &Stream| stream.content()?.read_all(limits::JSON_BYTES);
        let unlinked = |digest: &Sha256Digest| error!(Damaged, "it has no reference to {digest}");
        let manifest = document(manifest_stream).context("its manifest")?;
        let config_digest = serde_json::from_slice::<Manifest>(&manifest).context("its manifest")?.config.digest;
        let tables = manifest_stream.tables()?;
        let links = tables.links_by_digest();
        let link_digests = links.keys().copied().collect();
        let config_stream = Stream::open(objects, links.get(&config_digest).ok_or_else(|| unlinked(&config_digest))?)?;
        let config = document(&config_stream).context("its config")?;
        let parsed = Config::parse(&config)?;
        let links = config_stream.tables()?.links_by_digest();
        let layers = parsed.diff_ids().iter().map(|id| Ok((*id, *links.get(id).ok_or_else(|| unlinked(id))?)));
        Ok(Self {
            objects: objects.clone(),
            layers: layers.collect::<Result<_>>()?,
            platform: parsed.platform,
            manifest,
            config,
            link_digests,
            originals: originals_among(&tables.links),
        })
    }

    /// Reads the indexes and the Docker manifest that the image came with, as far as they fit the limit together.
    pub(crate) fn originals(&self) -> Result<Vec<Vec<u8>>> {
        let (mut originals, mut room) = (Vec::new(), limits::JSON_BYTES);
        for id in &self.originals {
            let stream = Stream::open(&self.objects, id)?;
            if stream.size() > room {
                warn_once(format_args!("stream {id} is left out: an image's indexes are over the limit together"));
                continue;
            }
            originals.push(stream.content()?.read_all(room)?);
            room -= stream.size();
        }
        Ok(originals)
    }

    /// Whether this claim of the manifest was checked, and so may be passed on.
    pub(crate) fn is_checked(&self, claim: ManifestClaim) -> bool {
        !self.link_digests.contains(&claim.key())
    }
}
