//! `images/NAME@TAG/`: an image's documents, its layers in order, and their merged tree.

use std::sync::Arc;

use super::Directory;
use crate::content::Content;
use crate::error::{Context, Result};
use crate::formats::oci;
use crate::formats::splitstream::{Sizes, Stream};
use crate::source::kinds::image::Image;
use crate::source::{Item, Summary};
use crate::view::layers::Layers;
use crate::view::tree::{Builder, LazyTree, Root, Tree};
use crate::view::unpack::{Style, Unpacker};

pub(super) struct Images;

impl Directory for Images {
    fn tree(&self, item: &Arc<Item>, summary: &Summary, _: &Layers) -> Result<Tree> {
        let (image, path) = (Image::open(&item.open()?)?, oci::image_path(&item.name).unwrap_or_default());
        let mut builder = Builder::new(summary.mtime)?;
        builder.add_file(b"manifest.json", Content::from(image.manifest.clone()))?;
        builder.add_file(b"config.json", Content::from(image.config.clone()))?;
        builder.make_directories(b"layers")?;
        let to_top = "../".repeat(path.split(|&byte| byte == b'/').count() + 2);
        for (position, (diff_id, _)) in image.layers.iter().enumerate() {
            let target = format!("{to_top}layers/{}", oci::layer_name(diff_id));
            builder.add_symlink(format!("layers/{position}").as_bytes(), target.as_bytes())?;
        }
        let name = [b"images/", &path[..]].concat();
        builder.add_nested(b"rootfs", LazyTree::new(Root::InTree(None), move || merge(&image, &name)))?;
        Ok(builder.finish())
    }
}

fn merge(image: &Image, name: &[u8]) -> Result<Tree> {
    Sizes::try_both(|sizes| {
        let mut unpacker = Unpacker::new(Style::Merged, name)?;
        for (diff_id, stream) in &image.layers {
            let scan = |visit: &mut dyn FnMut(_) -> _| Stream::open(&image.objects, stream)?.scan_tar(sizes, visit);
            unpacker.add_layer(scan).with_context(|| format!("layer {diff_id}"))?;
        }
        unpacker.finish()
    })
}
