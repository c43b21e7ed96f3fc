//! Keeps one tree for each stored tar, however many names, images and engines show it.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::tree::{SharedLayer, Tree};
use crate::error::Result;
use crate::source::Item;
use crate::store::ObjectId;

/// Holds the layers of one source. A tar that is an image's layer follows other rules than one by itself.
#[derive(Default)]
pub(super) struct Layers(Mutex<LayerMap>);

#[derive(Default)]
struct LayerMap {
    by_stream: HashMap<(ObjectId, bool), Weak<SharedLayer>>,
    /// The entries of dropped layers are removed when there are this many in all.
    sweep_at: usize,
}

impl Layers {
    /// Returns `None` for a loose file, which nothing else can be the same as.
    pub(super) fn of(&self, item: &Item, index: fn(&Item) -> Result<Tree>) -> Option<Arc<SharedLayer>> {
        let (_, stream) = item.stored()?.ok()?;
        let mut known = self.0.lock();
        if let Some(layer) = known.by_stream.get(&(stream, item.is_layer)).and_then(Weak::upgrade) {
            layer.offer(item);
            return Some(layer);
        }
        if known.by_stream.len() >= known.sweep_at {
            known.by_stream.retain(|_, layer| layer.strong_count() > 0);
            known.sweep_at = 64 + 2 * known.by_stream.len();
        }
        let layer = Arc::new(SharedLayer::new(item, &stream, index));
        known.by_stream.insert((stream, item.is_layer), Arc::downgrade(&layer));
        Some(layer)
    }
}
