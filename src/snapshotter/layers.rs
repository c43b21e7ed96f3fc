//! Finds the layer that containerd asks for in the source.
//!
//! containerd names a layer by its chain id alone, so each known diff id is tried with the parent's.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use super::chain_id;
use super::database::SnapshotRecord;
use super::holds::Holds;
use super::reservations::Reservation;
use crate::digest::Sha256Digest;
use crate::error::{Context, Error, Result, error};
use crate::formats::oci::diff_id_in;
use crate::formats::splitstream::{ContentType, Stream};
use crate::source::{Item, ItemAddress};
use crate::store::repository::{Repository, STREAMS};
use crate::view::Source;

pub(super) struct LayerProvider {
    pub(super) source: Source,
    pub(super) holds: Holds,
}

/// A layer that stays for as long as this lives, and after that if a record names it.
pub(super) struct HeldLayer<'l> {
    pub(super) diff_id: Sha256Digest,
    pub(super) item: Arc<Item>,
    pub(super) is_lazy: bool,
    _reservation: Reservation<'l, Sha256Digest>,
}

fn absent() -> Error {
    error!(NotFound, "the source does not have it")
}

/// Returns the diff id that a name in `streams/` gives, if it may be a layer's.
pub(super) fn layer_of_stream(name: &str) -> Option<Sha256Digest> {
    match name.strip_prefix(ContentType::LAYER.name_prefix()) {
        Some(digest) => digest.parse().ok(),
        // The draft dialect names every stream by its digest alone.
        None => Sha256Digest::from_hex(name),
    }
}

/// Returns the names in `streams/` that may be layers, each with its content's digest.
fn layer_streams(repository: &Repository) -> Result<Vec<(Sha256Digest, String)>> {
    let names = repository.stream_names()?.into_iter().filter_map(|name| name.into_string().ok());
    Ok(names.filter_map(|name| Some((layer_of_stream(&name)?, name))).collect())
}

/// Returns the name in `streams/` of the layer with this diff id, if the repository has it.
pub(super) fn stream_name_of(repository: &Repository, diff_id: &Sha256Digest) -> Option<String> {
    let names = [format!("{}{diff_id}", ContentType::LAYER.name_prefix()), diff_id.hex()];
    names.into_iter().find(|name| repository.resolve(&Path::new(STREAMS).join(name)).is_ok())
}

/// Returns the test of whether a diff id gives the chain id `wanted` on top of `parent`.
pub(super) fn fit_for(
    wanted: Sha256Digest,
    parent: Option<&SnapshotRecord>,
) -> Result<impl Fn(&Sha256Digest) -> bool + Copy + use<>> {
    let below = parent.map(|parent| parent.chain_id().ok_or_else(|| error!(NotFound, "its parent is no layer")));
    let below = below.transpose()?;
    Ok(move |diff_id: &Sha256Digest| chain_id(below.as_ref(), diff_id) == wanted)
}

impl LayerProvider {
    /// Returns the layer that gives the chain id `wanted` on top of `parent`. The error says why there is none.
    pub(super) fn obtain(&self, wanted: Sha256Digest, parent: Option<&SnapshotRecord>) -> Result<HeldLayer<'_>> {
        let fits = fit_for(wanted, parent)?;
        let Some(repository) = self.source.item_table.stores.repository() else { return self.obtain_remote(fits) };
        let found = layer_streams(repository)?.into_iter().find(|(diff_id, _)| fits(diff_id));
        let (diff_id, stream) = found.ok_or_else(absent)?;
        let reservation = self.holds.reserve(diff_id);
        self.held(reservation, &self.holds.hold_stream(repository, &stream, &diff_id)?)
    }

    pub(super) fn held<'l>(
        &self,
        reservation: Reservation<'l, Sha256Digest>,
        address: &ItemAddress,
    ) -> Result<HeldLayer<'l>> {
        let item = self.source.item_table.stores.reopen(address, None)?;
        self.check_noted_damage(&item).context("a read has met damage in it")?;
        Ok(HeldLayer { diff_id: reservation.value, item, is_lazy: false, _reservation: reservation })
    }

    /// Fails if the layer has an object that a read could not use, and that has not healed since.
    fn check_noted_damage(&self, layer: &Item) -> Result<()> {
        let notes = self.holds.damage_notes();
        let noted: HashSet<_> = notes.objects()?.into_iter().collect();
        let Some((objects, stream)) = layer.stored().transpose()?.filter(|_| !noted.is_empty()) else { return Ok(()) };
        let tables = Stream::open(objects, &stream)?.tables()?;
        for id in tables.objects.iter().chain([stream]).filter(|id| noted.contains(id)) {
            objects.check(&id)?;
            notes.remove(&id);
        }
        Ok(())
    }

    /// Returns a layer that a snapshot holds already. It fails as [`Self::obtain`] would for a damaged one.
    pub(super) fn held_already(&self, diff_id: Sha256Digest) -> Result<HeldLayer<'_>> {
        self.held(self.holds.reserve(diff_id), &self.holds.address(&diff_id)?)
    }

    fn obtain_remote(&self, fits: impl Fn(&Sha256Digest) -> bool) -> Result<HeldLayer<'_>> {
        let mut found = self.in_catalogue(&fits)?;
        if found.is_none()
            && let Some(diff_id) = self.holds.layers()?.into_iter().find(&fits)
        {
            found = Some((diff_id, self.holds.address(&diff_id)?));
        }
        if found.is_none() {
            self.refresh().context("cannot ask the source for new images")?;
            found = self.in_catalogue(&fits)?;
        }
        let (diff_id, address) = found.ok_or_else(absent)?;
        let reservation = self.holds.reserve(diff_id);
        self.holds.hold_address(&address, &diff_id)?;
        self.held(reservation, &address)
    }

    /// The probe comes first, since a refresh would try again and again.
    pub(super) fn refresh(&self) -> Result<()> {
        self.source.item_table.stores.probe()?;
        self.source.refresh()
    }

    fn in_catalogue(&self, fits: impl Fn(&Sha256Digest) -> bool) -> Result<Option<(Sha256Digest, ItemAddress)>> {
        let snapshot = self.source.item_table.snapshot()?;
        let layers = snapshot.image_layers();
        Ok(layers.iter().find_map(|(name, item)| Some((diff_id_in(name).filter(&fits)?, item.address()))))
    }

    /// Makes the holds of `recorded` again where they are gone, as after a repository was restored or replaced.
    pub(super) fn renew(&self, recorded: &HashSet<Sha256Digest>) -> Result<()> {
        let Some(repository) = self.source.item_table.stores.repository() else { return Ok(()) };
        let streams: HashMap<_, _> = layer_streams(repository)?.into_iter().collect();
        for diff_id in recorded {
            let stream = streams.get(diff_id).ok_or_else(|| error!(NotFound, "the repository does not have it"));
            if let Err(error) = stream.and_then(|stream| self.holds.hold_stream(repository, stream, diff_id)) {
                tracing::warn!(
                    "snapshots use the layer {diff_id}: {error}; import its image, or remove it from containerd"
                );
            }
        }
        Ok(())
    }
}
