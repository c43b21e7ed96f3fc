use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::*;
use crate::ErrorKind;
use crate::limits::DELTA_FRAME_BYTES as FRAME_BYTES;

/// A frame index with its frames in memory.
#[derive(Default)]
struct TestStore {
    frame_index: FrameIndex,
    store: MemoryStore,
}

impl TestStore {
    /// The recipe as it reads back, and the bytes of the frames that were new.
    fn add(&mut self, binary: &[u8]) -> (Recipe, usize) {
        let stored_bytes = |store: &MemoryStore| store.0.values().map(Vec::len).sum::<usize>();
        let before = stored_bytes(&self.store);
        let header = Header { size: binary.len() as u64, digest: Sha256Digest::of(binary) };
        let encoder = Encoder::new(&mut self.frame_index, &mut self.store).unwrap();
        let recipe = encoder.encode(&binary.to_vec().into(), header).unwrap();
        assert!(self.content(&recipe).read_all(u64::MAX).unwrap() == binary);
        (reparsed(&recipe).unwrap(), stored_bytes(&self.store) - before)
    }

    /// Returns the binary, read from only the objects that the recipe lists.
    fn content(&self, recipe: &Recipe) -> Content {
        let kept: HashMap<_, _> = recipe.objects().map(|id| (id, self.store.0[&id].clone())).collect();
        reparsed(recipe).unwrap().into_content(move |id| Ok(kept[id].clone().into()))
    }
}

fn reparsed(recipe: &Recipe) -> Result<Recipe> {
    Recipe::parse(&recipe.to_bytes().into(), recipe.objects())
}

fn noise(rng: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes
}

/// Changes one byte in every few hundred, as a new build shifts addresses.
fn rebuilt(rng: &mut fastrand::Rng, binary: &[u8]) -> Vec<u8> {
    let mut bytes = binary.to_vec();
    for _ in 0..binary.len() / 300 {
        bytes[rng.usize(..binary.len())] = rng.u8(..);
    }
    bytes
}

#[test]
fn any_history_of_edits_reads_back_at_any_offset() {
    let mut rng = fastrand::Rng::with_seed(1);
    for size in [1, 40, 700, 5000, 70_000, FRAME_BYTES, FRAME_BYTES + 1, 3 * FRAME_BYTES] {
        let (mut stored, mut binary) = (TestStore::default(), noise(&mut rng, size));
        for _ in 0..12 {
            let (recipe, _) = stored.add(&binary);
            let content = stored.content(&recipe);
            for _ in 0..20 {
                let start = rng.usize(..binary.len());
                let end = rng.usize(start..=binary.len());
                assert!(content.read_vec(start as u64, (end - start) as u64).unwrap() == binary[start..end]);
            }
            for _ in 0..rng.usize(1..4) {
                let (start, bits) = (rng.usize(..binary.len()), rng.u32(..18));
                let (length, from) = (rng.usize(1..=1 << bits), rng.usize(..binary.len()));
                let insert = match rng.u8(..4) {
                    0 => vec![rng.u8(..); length],
                    1 => binary[from..binary.len().min(from + length)].to_vec(),
                    2 => rebuilt(&mut rng, &binary[from..binary.len().min(from + length)]),
                    _ => noise(&mut rng, length),
                };
                binary.splice(start..binary.len().min(start + rng.usize(..=length)), insert);
            }
        }
    }
}

#[test]
fn a_long_history_keeps_short_chains_and_small_deltas() {
    let (mut stored, mut rng) = (TestStore::default(), fastrand::Rng::with_seed(2));
    let mut binary = noise(&mut rng, 400_000);
    stored.add(&binary);
    let mut deepest = 0;
    for _ in 0..12 {
        binary = rebuilt(&mut rng, &binary);
        let (recipe, added) = stored.add(&binary);
        assert!(added < binary.len() / 5, "{added}");
        deepest = deepest.max(recipe.depth());
        // However deep it lies, a binary can still be wrapped for nothing.
        assert!(stored.add(&[b"before", &binary[..], b"after"].concat()).1 < 100);
    }
    assert_eq!(deepest, limits::DELTA_DEPTH);
}

#[test]
fn a_binary_shares_with_several_others_at_once() {
    let (mut stored, mut rng) = (TestStore::default(), fastrand::Rng::with_seed(3));
    let parts = [600, 3000, 20_000, 90_000, 700_000].map(|size| noise(&mut rng, size));
    for part in &parts {
        stored.add(part);
    }
    let (recipe, added) = stored.add(&parts.join(&b"between"[..]));
    assert!(added < 100 && recipe.depth() == 0, "{added}");
}

#[test]
fn a_read_opens_only_the_frames_of_its_range_and_their_bases() {
    let (mut stored, mut rng) = (TestStore::default(), fastrand::Rng::with_seed(4));
    let first = noise(&mut rng, 6 * FRAME_BYTES);
    let (old, _) = stored.add(&first);
    let (new, _) = stored.add(&rebuilt(&mut rng, &first));
    let expected = [old.frames[3].object, new.frames[new.extents[3].frame].object];
    let opened = Arc::new(Mutex::new(Vec::new()));
    let log = opened.clone();
    let content = new.into_content(move |id| {
        log.lock().push(*id);
        stored.store.open(id)
    });
    content.read_vec(3 * FRAME_BYTES as u64 + 100, 1000).unwrap();
    content.read_vec(3 * FRAME_BYTES as u64 + 9000, 1000).unwrap();
    assert_eq!(*opened.lock(), expected);
}

#[test]
fn a_recipe_that_breaks_a_rule_is_refused() {
    let (mut stored, mut rng) = (TestStore::default(), fastrand::Rng::with_seed(5));
    let (sound, _) = stored.add(&noise(&mut rng, 4 * FRAME_BYTES));
    type Breach = fn(&mut Recipe);
    let breaches: [(&str, Breach); 9] = [
        ("add up", |recipe| recipe.header.size += 1),
        ("over the limit", |recipe| recipe.header.size = u64::MAX),
        ("bytes in a frame", |recipe| recipe.frames[0].size += 1),
        ("before it", |recipe| recipe.frames[1].bases.push(1)),
        ("bases of a frame", |recipe| recipe.frames[1].bases = vec![0; 5]),
        ("chain", |recipe| (1..4).for_each(|number| recipe.frames[number].bases.push(number - 1))),
        ("outside", |recipe| recipe.extents[0].frame = 4),
        ("outside", |recipe| recipe.extents[0].range = 1..FRAME_BYTES + 1),
        ("in a row", |recipe| {
            recipe.extents.extend(vec![Extent { frame: 0, range: 0..1 }; 2]);
            recipe.header.size += 2;
        }),
    ];
    for (cause, breach) in breaches {
        let mut recipe = reparsed(&sound).unwrap();
        breach(&mut recipe);
        let error = reparsed(&recipe).err().unwrap().to_string();
        assert!(error.contains(cause), "{cause}: {error}");
    }
    assert!(Recipe::parse(&sound.to_bytes().into(), sound.objects().skip(1)).is_err());
    let mut later = sound.to_bytes();
    later[4] += 1;
    assert_eq!(Header::parse(&later).err().unwrap().kind(), ErrorKind::Unsupported);
}

#[test]
fn a_frame_over_the_wrong_base_gives_an_error() {
    let (mut stored, mut rng) = (TestStore::default(), fastrand::Rng::with_seed(6));
    let first = noise(&mut rng, 50_000);
    stored.add(&first);
    let (other, _) = stored.add(&noise(&mut rng, 50_000));
    let (mut delta, _) = stored.add(&rebuilt(&mut rng, &first));
    delta.frames[0] = other.frames[0].clone();
    assert_eq!(stored.content(&delta).head(1).err().unwrap().kind(), ErrorKind::Damaged);
}
