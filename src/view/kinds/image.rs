//! `images/NAME@TAG/`: an image's documents, its layers in order, and their merged tree.

use std::sync::Arc;

use crate::content::Content;
use crate::error::{Context, Result};
use crate::formats::oci;
use crate::formats::splitstream::Stream;
use crate::source::kinds::image::Image;
use crate::source::{Item, Summary};
use crate::view::layers::Layers;
use crate::view::rootfs;
use crate::view::tree::{Builder, LazyTree, Root, SharedLayer, Tree};

pub(super) fn tree(item: &Item, summary: &Summary, layers: &Layers) -> Result<Tree> {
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
    let shared = shared_layers(item, &image, layers)?;
    let name = [b"images/", &path[..]].concat();
    builder.add_nested(b"rootfs", LazyTree::new(Root::InTree(None), move || merge(&image, &shared, &name)))?;
    Ok(builder.finish())
}

fn merge(image: &Image, shared: &[Option<Arc<SharedLayer>>], name: &[u8]) -> Result<Tree> {
    rootfs::merge(shared, name, &|position, sizes, visit| {
        let (diff_id, stream) = &image.layers[position];
        let scanned = Stream::open(&image.objects, stream).and_then(|stream| stream.scan_tar(sizes, visit));
        scanned.with_context(|| format!("layer {diff_id}"))
    })
}

/// Returns the shared tree of each of the image's layers. A remote catalogue could tell of other layers than the image
/// has.
fn shared_layers(item: &Item, image: &Image, layers: &Layers) -> Result<Vec<Option<Arc<SharedLayer>>>> {
    let items = item.layers()?;
    let shared = |(position, (_, stream)): (usize, &(_, _))| {
        let layer = items.get(position).filter(|layer| layer.address().stream() == Some(*stream))?;
        super::tar::shared(layer, layers)
    };
    Ok(image.layers.iter().enumerate().map(shared).collect())
}
