//! Reads the images of a snapshot for podman, once, and skips those that it could not use.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::documents::Documents;
use super::inventory::{Inventory, TaggedImage};
use crate::error::{Context, Error, Result, ensure, error};
use crate::formats::splitstream::Stream;
use crate::formats::{Kind, oci};
use crate::report::warn_once;
use crate::source::kinds::image::Image;
use crate::source::{Item, ItemSnapshot};
use crate::sys::parallel;
use crate::text::escape::escaped;
use crate::view::listing::Listings;

/// From a URL, each image costs a few round trips.
const READERS: usize = 16;
/// An image that could not be read is tried again, in at most a tenth of the time.
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// What parsing an image gave, by the version of its item.
type Parsed = HashMap<Vec<u8>, Result<Arc<Documents>>>;

pub(super) struct StoreState {
    snapshot: Weak<ItemSnapshot>,
    pub(super) inventory: Inventory,
    /// This is set if an image is missing that an import or a server's return may bring back.
    retry_at: Option<Instant>,
    parsed: Parsed,
    pub(super) listings: Listings,
}

/// Holds the state of the latest snapshot that podman has asked about.
#[derive(Default)]
pub(super) struct CurrentState(Mutex<Option<Arc<StoreState>>>);

impl CurrentState {
    pub(super) fn of(&self, snapshot: &Arc<ItemSnapshot>) -> Arc<StoreState> {
        let mut current = self.0.lock();
        if let Some(state) = &*current
            && state.snapshot.as_ptr() == Arc::as_ptr(snapshot)
            && state.retry_at.is_none_or(|due| Instant::now() < due)
        {
            return state.clone();
        }
        let parsed = current.as_ref().map(|earlier| earlier.parsed.clone()).unwrap_or_default();
        current.insert(Arc::new(StoreState::read(snapshot, parsed))).clone()
    }
}

impl StoreState {
    /// Reads every image, and parses those that `parsed` lacks.
    fn read(snapshot: &Arc<ItemSnapshot>, mut parsed: Parsed) -> Self {
        let versions: HashSet<_> = snapshot.images.values().map(|image| image.version()).collect();
        parsed.retain(|version, _| versions.contains(version));
        let parsed = Mutex::new(parsed);
        let started = Instant::now();
        let images: Vec<_> = snapshot.images.values().collect();
        let read = |image: &&Arc<Item>| {
            let warn = |error: &Error| {
                warn_once(format_args!("podman is not shown {} for now: {error}", escaped(&name_of(image))))
            };
            Ok(read_image(image, &parsed).inspect_err(warn))
        };
        let outcomes = parallel::try_map(&images, READERS, read).unwrap_or_default();
        let is_complete = outcomes.iter().all(Result::is_ok);
        let tags: Vec<_> = outcomes.into_iter().filter_map(|outcome| outcome.ok()?).collect();
        let inventory = Inventory::new(&tags);
        let retry_at = (!is_complete).then(|| Instant::now() + RETRY_AFTER.max(10 * started.elapsed()));
        Self {
            snapshot: Arc::downgrade(snapshot),
            inventory,
            retry_at,
            parsed: parsed.into_inner(),
            listings: Listings::default(),
        }
    }
}

fn name_of(image: &Item) -> String {
    oci::image_name(&image.name).unwrap_or_default()
}

/// Returns `None` for an image that will never be of use to podman. After an error it is tried again.
fn read_image(item: &Item, parsed: &Mutex<Parsed>) -> Result<Option<TaggedImage>> {
    let summary = item.summary()?;
    if summary.kind != Kind::Image {
        return Ok(None);
    }
    let known = parsed.lock().get(&item.version()).cloned();
    let documents = match known {
        Some(documents) => documents,
        None => {
            let image = Image::open(&item.open()?)?;
            let originals = image.originals()?;
            Documents::parse(image, originals).map(Arc::new)
        }
    };
    parsed.lock().insert(item.version(), documents.clone());
    let documents = match documents {
        Ok(documents) => documents,
        Err(error) => {
            warn_once(format_args!("podman is not shown {}: {error}", escaped(&name_of(item))));
            return Ok(None);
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
    Ok(Some(TaggedImage { name: name_of(item), documents, layers }))
}
