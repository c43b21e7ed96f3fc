//! `images/NAME@TAG/`: an image's documents, its layers in order, and their merged tree.

use std::sync::Arc;

use super::node::{LazyTree, Root};
use super::tree::{Builder, Tree};
use super::unpack::{Style, Unpacker};
use crate::content::Content;
use crate::digest::Sha256Digest;
use crate::error::{Context, Result, error};
use crate::formats::oci::{self, Config, Manifest, Platform};
use crate::formats::splitstream::{Sizes, Stream};
use crate::limits;
use crate::store::{ObjectId, Objects};

pub(crate) struct Image {
    objects: Objects,
    pub(crate) manifest: Vec<u8>,
    pub(crate) config: Vec<u8>,
    pub(crate) platform: Platform,
    /// Each layer's diff id and stream, lowest first.
    pub(crate) layers: Vec<(Sha256Digest, ObjectId)>,
}

impl Image {
    pub(super) fn open(objects: &Objects, manifest_stream: &Stream) -> Result<Self> {
        let document = |stream: &Stream| stream.content()?.read_all(limits::JSON_BYTES);
        let unlinked = |digest: &Sha256Digest| error!(Damaged, "it has no reference to {digest}");
        let manifest = document(manifest_stream).context("its manifest")?;
        let config_digest = serde_json::from_slice::<Manifest>(&manifest).context("its manifest")?.config.digest;
        let links = manifest_stream.tables()?.links_by_digest();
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
        })
    }

    /// `path` is where the directory is under `images/`.
    pub(super) fn tree(self, path: &[u8], mtime: i64) -> Result<Tree> {
        let mut builder = Builder::new(mtime)?;
        builder.add_file(b"manifest.json", Content::from(self.manifest.clone()))?;
        builder.add_file(b"config.json", Content::from(self.config.clone()))?;
        builder.make_directories(b"layers")?;
        let to_top = "../".repeat(path.split(|&byte| byte == b'/').count() + 2);
        for (position, (diff_id, _)) in self.layers.iter().enumerate() {
            let target = format!("{to_top}layers/{}", oci::layer_name(diff_id));
            builder.add_symlink(format!("layers/{position}").as_bytes(), target.as_bytes())?;
        }
        let (image, name) = (Arc::new(self), [b"images/", path].concat());
        builder.add_nested(b"rootfs", LazyTree::new(Root::InTree(None), move || image.merge(&name)))?;
        Ok(builder.finish())
    }

    fn merge(&self, name: &[u8]) -> Result<Tree> {
        Sizes::try_both(|sizes| {
            let mut unpacker = Unpacker::new(Style::Merged, name)?;
            for (diff_id, stream) in &self.layers {
                let scan = |visit: &mut dyn FnMut(_) -> _| Stream::open(&self.objects, stream)?.scan_tar(sizes, visit);
                unpacker.add_layer(scan).with_context(|| format!("layer {diff_id}"))?;
            }
            unpacker.finish()
        })
    }
}
