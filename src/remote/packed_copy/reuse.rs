//! Chooses the packs of earlier copies that a new copy is to rest on.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{CREATED, PackedCopy, image_of, store_client};
use crate::digest::Sha256Digest;
use crate::error::{Context, ErrorKind, Result};
use crate::limits;
use crate::registry::RegistryClient;
use crate::remote::client::{DOWNLOAD_RETRIES, Fetched};
use crate::remote::layout::{self, MAPS, Map, PACK_BYTES, PACKS, Pack, Piece};
use crate::remote::packing::{self, PushItem, StoredPacks};
use crate::remote::publish::{PushOptions, REQUESTS_AT_ONCE, UPLOADS_AT_ONCE};
use crate::store::Objects;
use crate::sys::parallel;

const COPIES_REUSED: usize = 4;
/// A tag has no time, so the latest copies are found by reading manifests, which some registries count as pulls.
const COPIES_READ: usize = 100;
/// A pack is small if a copy uses less than this of it. A copy rests on no more small ones than the limit.
const SMALL_PACK_BYTES: u64 = PACK_BYTES / 8;
const SMALL_PACKS: usize = 16;

/// Returns what puts tags in the order of their versions, with `latest` last.
fn version_order(tag: &str) -> (bool, Vec<u64>) {
    (tag == "latest", tag.split(|c: char| !c.is_ascii_digit()).filter_map(|number| number.parse().ok()).collect())
}

/// Returns the images whose copies are worth reading. Of too many, it prefers those with the highest tags.
fn likely_images(client: &RegistryClient, image: Sha256Digest) -> Result<Vec<Sha256Digest>> {
    let mut tags = client.tags()?;
    let mut images: Vec<_> = tags.iter().filter_map(|tag| image_of(tag)).collect();
    if images.len() > COPIES_READ {
        tags.retain(|tag| !tag.starts_with("sha256-"));
        tags.sort_by_cached_key(|tag| Reverse(version_order(tag)));
        tags.truncate(COPIES_READ / 2);
        let highest = parallel::try_map(&tags, REQUESTS_AT_ONCE, |tag| client.digest_of(tag))?;
        images.sort_by_key(|other| (*other != image, !highest.contains(&Some(*other))));
        images.truncate(COPIES_READ);
    }
    Ok(images)
}

/// Returns the copy of the image itself, if it has one, and the repository's latest for the platform.
fn latest_copies(client: &RegistryClient, image: Sha256Digest, platform: &str) -> Result<Vec<PackedCopy>> {
    let latest = Mutex::new(Vec::new());
    parallel::try_map(&likely_images(client, image)?, REQUESTS_AT_ONCE, |other| {
        let copy = match PackedCopy::find(client, *other) {
            Err(error) if error.kind() == ErrorKind::Io => return Err(error),
            found => found.ok().flatten().filter(|copy| copy.description.platform == platform),
        };
        let mut latest = latest.lock();
        latest.extend(copy);
        latest.sort_by_key(|copy| {
            let of = copy.description.manifest;
            Reverse((of == image, copy.manifest.annotations.get(CREATED).cloned(), of))
        });
        latest.truncate(COPIES_REUSED);
        Ok(())
    })?;
    Ok(latest.into_inner())
}

/// What cannot be reused is only uploaded again, so no earlier copy can stop a push.
fn or_none<T>(reusable: Result<Vec<T>>) -> Vec<T> {
    reusable.unwrap_or_else(|error| {
        tracing::warn!("{error}; less is reused");
        Vec::new()
    })
}

fn used_bytes(pack: &Pack) -> u64 {
    pack.pieces.iter().map(Piece::len).sum()
}

/// Returns the packs that are worth keeping. Each lists only the pieces that the new copy would take from it.
///
/// What is left out is packed afresh, so a line of versions never comes to rest on ever more packs that it hardly uses.
fn worth_keeping(mut packs: Vec<Pack>) -> Vec<Pack> {
    packs.retain(|pack| 8 * used_bytes(pack) >= pack.size);
    if packs.iter().filter(|pack| used_bytes(pack) < SMALL_PACK_BYTES).count() > SMALL_PACKS {
        packs.retain(|pack| used_bytes(pack) >= SMALL_PACK_BYTES);
    }
    // The least used go, until at most a quarter of the kept packs' bytes is of no use.
    packs.sort_by_cached_key(|pack| Reverse(1000 * used_bytes(pack) / pack.size.max(1)));
    let (mut used, mut size) = (0, 0);
    let is_affordable = |pack: &Pack| {
        (used, size) = (used + used_bytes(pack), size + pack.size);
        4 * used >= 3 * size
    };
    packs.into_iter().take_while(is_affordable).collect()
}

/// Returns the packs that the copy of `image` can use. Under a signature or a repair, each is either in a signed copy
/// or is downloaded and compared.
pub(super) fn reusable_packs(
    client: &Arc<RegistryClient>,
    (image, platform): (Sha256Digest, &str),
    objects: &Objects,
    item: &PushItem,
    options: &PushOptions,
) -> Result<StoredPacks> {
    let store = store_client(client, "an earlier copy".to_owned(), String::new());
    let wanted: HashSet<_> = item.objects().collect();
    let (mut seen, mut candidates, mut starts) = (StoredPacks::default(), Vec::new(), Vec::new());
    for copy in or_none(latest_copies(client, image, platform).context("cannot read the earlier copies")) {
        let is_believed =
            !options.repair && (options.sign_key.is_none() || client.is_signed_by(copy.digest, &options.keys)?);
        let map = store.get_by_digest(MAPS, &copy.description.map, limits::MAP_BYTES);
        let listed: HashMap<_, _> = copy.manifest.layers.iter().map(|blob| (blob.digest, blob.size)).collect();
        let mut packs =
            or_none(map.and_then(|map| Ok(Map::parse(&map).context("an earlier copy's map")?.into_packs())));
        // The registry's gc keeps only what a manifest lists.
        packs.retain(|pack| listed.get(&pack.name) == Some(&pack.stored_size()));
        let (of_starts, of_objects): (Vec<_>, Vec<_>) = packs.into_iter().partition(|pack| !pack.excerpts.is_empty());
        let news: Vec<_> = of_objects.iter().filter_map(|pack| seen.news_in(pack, &wanted)).collect();
        let confirm = |pack: &Pack| {
            let check = |fetched: Fetched| Ok(packing::check(objects, pack, &fetched.bytes));
            let checked = store.get(&layout::key(PACKS, &pack.name), None, pack.stored_size(), DOWNLOAD_RETRIES, check);
            Ok(or_none(checked.flatten().map(|()| vec![pack.clone()]).context(pack.name)))
        };
        let news = if is_believed { news } else { parallel::try_map(&news, UPLOADS_AT_ONCE, confirm)?.concat() };
        news.iter().for_each(|pack| seen.add(pack.clone()));
        candidates.extend(news);
        starts.extend(of_starts.into_iter().filter(|_| is_believed));
    }
    // Several copies may have named parts of one pack, which count together.
    let merged = StoredPacks::of(candidates).packs_of(item);
    Ok(StoredPacks::of(worth_keeping(merged).into_iter().chain(starts)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::ObjectId;

    /// Returns how many of the packs are kept, each given by its size and its used bytes in KiB.
    fn kept(packs: &[(u64, u64)]) -> usize {
        let pack = |&(size, used): &(u64, u64)| {
            let piece = Piece { id: ObjectId::from_bytes(&[1; 32]).unwrap(), object_size: 1024, number: 0, offset: 0 };
            let (name, pieces) = (Sha256Digest::of(b""), vec![piece; used as usize]);
            Pack { name, size: size << 10, structure: false, chunks: Vec::new(), pieces, excerpts: Vec::new() }
        };
        worth_keeping(packs.iter().map(pack).collect()).len()
    }

    #[test]
    fn tags_are_ordered_by_their_numbers() {
        assert!(["main", "v1.9", "v1.10", "2", "latest"].is_sorted_by_key(|tag| version_order(tag)));
    }

    #[test]
    fn packs_that_are_hardly_used_or_many_and_small_are_left_out() {
        assert_eq!(kept(&[(8192, 8192), (8192, 7000), (8192, 4000), (100, 100)]), 4);
        assert_eq!(kept(&[[(8192, 8192); 20].as_slice(), &[(8192, 500)]].concat()), 20);
        assert_eq!(kept(&[(8192, 8192), (8192, 4096), (8192, 4000), (8192, 3000)]), 2);
        assert_eq!(kept(&[(100, 100); SMALL_PACKS]), SMALL_PACKS);
        assert_eq!(kept(&[(100, 100); SMALL_PACKS + 1]), 0);
    }
}
