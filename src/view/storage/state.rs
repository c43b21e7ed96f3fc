//! Reads the images of a snapshot for podman, once, and passes over those that it could not use.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::documents::Documents;
use super::inventory::{Inventory, Tag};
use crate::error::{Context, Result, ensure, error};
use crate::formats::splitstream::Stream;
use crate::formats::{Kind, oci};
use crate::report::warn_once;
use crate::source::kinds::image::Image;
use crate::source::{Item, Snapshot};
use crate::sys::parallel;
use crate::text::escape::escaped;

/// From a URL, each image costs a few round trips.
const READERS: usize = 16;
/// An image that could not be read is tried again, in at most a tenth of the time.
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// Cookies and names, sorted.
type Listing = Vec<(u64, String)>;

pub(super) struct State {
    pub(super) inventory: Inventory,
    /// Set if an image is missing that an import or a server's return may bring back.
    retry_at: Option<Instant>,
    /// By the directory's path.
    listings: Mutex<HashMap<String, Arc<Listing>>>,
}

/// Attached to a snapshot.
#[derive(Default)]
struct Current(Mutex<Option<Arc<State>>>);

/// Attached to an image, which outlives the snapshot if it does not change.
#[derive(Default)]
struct Parsed(OnceLock<Result<Arc<Documents>>>);

enum Reading {
    Usable(Tag),
    /// It will never be of use to podman.
    Unusable,
    Unreadable,
}

impl State {
    pub(super) fn of(snapshot: &Snapshot) -> Arc<Self> {
        let current = snapshot.attachments.get::<Current>();
        let mut current = current.0.lock();
        match &*current {
            Some(state) if state.retry_at.is_none_or(|due| Instant::now() < due) => state.clone(),
            _ => current.insert(Arc::new(Self::read(snapshot))).clone(),
        }
    }

    fn read(snapshot: &Snapshot) -> Self {
        let started = Instant::now();
        let images: Vec<_> = snapshot.images.values().collect();
        let read = |image: &&Arc<Item>| {
            Ok(read_image(image).unwrap_or_else(|error| {
                warn_once(format_args!("podman is not shown {} for now: {error}", escaped(&name_of(image))));
                Reading::Unreadable
            }))
        };
        let (mut tags, mut is_complete) = (Vec::new(), true);
        for reading in parallel::try_map(&images, READERS, read).unwrap_or_default() {
            match reading {
                Reading::Usable(tag) => tags.push(tag),
                Reading::Unusable => {}
                Reading::Unreadable => is_complete = false,
            }
        }
        let inventory = Inventory::new(&tags);
        let retry_at = (!is_complete).then(|| Instant::now() + RETRY_AFTER.max(10 * started.elapsed()));
        Self { inventory, retry_at, listings: Mutex::default() }
    }

    pub(super) fn listing(&self, path: &str, make: impl FnOnce() -> Listing) -> Arc<Listing> {
        self.listings.lock().entry(path.to_owned()).or_insert_with(|| Arc::new(make())).clone()
    }
}

fn name_of(image: &Item) -> String {
    oci::image_name(&image.name).unwrap_or_default()
}

fn read_image(item: &Item) -> Result<Reading> {
    let summary = item.summary()?;
    if summary.kind != Kind::Image {
        return Ok(Reading::Unusable);
    }
    let parsed = item.attachments.get::<Parsed>();
    let documents = match parsed.0.get() {
        Some(documents) => documents,
        None => {
            let image = Image::open(&item.open()?)?;
            let originals = image.originals()?;
            parsed.0.get_or_init(|| Documents::parse(image, originals).map(Arc::new))
        }
    };
    let documents = match documents {
        Ok(documents) => documents.clone(),
        Err(error) => {
            warn_once(format_args!("podman is not shown {}: {error}", escaped(&name_of(item))));
            return Ok(Reading::Unusable);
        }
    };
    let mut layers = Vec::new();
    for layer in &summary.layers {
        let size = match layer.size {
            Some(size) => size,
            // The summary keeps what it first found, and the layer may have healed since.
            None => {
                let (objects, _) = item.stored().ok_or_else(|| error!(Refused, "it is not stored"))??;
                Stream::open(objects, &layer.stream).with_context(|| format!("layer {}", layer.diff_id))?.size()
            }
        };
        ensure!(i64::try_from(size).is_ok(), Damaged, "layer {}: its size is out of range", layer.diff_id);
        layers.push((layer.diff_id, size));
    }
    Ok(Reading::Usable(Tag { name: name_of(item), documents, layers }))
}
