//! What the fuzz targets run. Any input may give an error; none may panic or break a round trip.
//! Each function returns whether the input was sound.

use std::collections::HashMap;
use std::io::Read;

use crate::content::Content;
use crate::error::{Result, error};
use crate::formats::compression::Compression;
use crate::formats::delta::{self, FrameStore};
use crate::formats::splitstream::{Sizes, Stream};
use crate::formats::wasm::{self, Fragments};
use crate::formats::{oci, tar};
use crate::store::{Backend, HashAlgorithm, ObjectId, Objects};
use crate::view::{FileType, Node, detached};

/// Looks at the first nodes of a tree in every way.
fn explore(top: Node) -> Result<()> {
    let mut pending = vec![top];
    for _ in 0..300 {
        let Some(node) = pending.pop() else { break };
        let (metadata, _, _) = (node.metadata()?, node.xattrs()?, node.shown_path());
        match metadata.file_type {
            FileType::Directory => {
                for (name, child) in node.entries()? {
                    assert!(
                        name != "." && name != ".." && !name.is_empty() && !name.as_encoded_bytes().contains(&b'/')
                    );
                    assert!(node.lookup(name)?.is_some());
                    pending.push(child);
                }
            }
            FileType::File => {
                node.read_at(&mut [0; 600], 0)?;
                node.read_at(&mut [0; 600], metadata.size.saturating_sub(300))?;
            }
            FileType::Symlink => drop(node.read_link()?),
            _ => {}
        }
    }
    Ok(())
}

/// A tar as a layer, and merged on top of itself.
pub fn tar(data: &[u8]) -> bool {
    // Mutations would seldom get past the checksums.
    let mut bytes = data.to_vec();
    for block in bytes.as_chunks_mut::<{ tar::BLOCK }>().0.iter_mut().filter(|block| block[257..].starts_with(b"us")) {
        block[148..156].fill(b' ');
        let sum: u32 = block.iter().map(|&byte| u32::from(byte)).sum();
        block[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    }
    let archive = Content::from(bytes);
    explore(detached::of_tars(vec![archive.clone()])).and(explore(detached::of_tars(vec![archive; 2]))).is_ok()
}

/// Every object exists, is all zeros, and has the size that its id begins with.
struct AnyObject;

impl Backend for AnyObject {
    fn size(&self, id: &ObjectId) -> Result<u64> {
        Ok(id.prefix() >> 50)
    }

    fn read(&self, _: &ObjectId, _: u64, buf: &mut [u8], _: u64) -> Result<()> {
        buf.fill(0);
        Ok(())
    }

    fn read_hashes(&self, _: &ObjectId, _: &mut [u8], _: u64) -> Result<()> {
        Err(error!(NotFound, "it has no block hashes"))
    }
}

/// A splitstream of any dialect.
pub fn splitstream(data: &[u8]) -> bool {
    let read = |algorithm| -> Result<()> {
        let stream = Stream::parse(&Objects::new(AnyObject, algorithm, false), data.to_vec().into())?;
        let _ = (stream.kind(), stream.first_entry(), stream.tables().map(|tables| tables.links_by_digest()));
        let content = stream.scan_tar(Sizes::FromHeaders, |_| Ok(())).or_else(|_| stream.content())?;
        assert_eq!(content.size(), stream.size());
        content.head(1 << 20).map(drop)
    };
    HashAlgorithm::ALL.into_iter().any(|algorithm| read(algorithm).is_ok())
}

/// A binary in any form. A whole one must come back from every split.
pub fn wasm(data: &[u8]) -> bool {
    let form = Content::from(data.to_vec());
    let itself = form.clone();
    // Unverified, a binary can be every one of its own fragments.
    let _ = (
        wasm::spliced_size(&form),
        explore(detached::of_wasm(form.clone(), Fragments::new(false, move |_, _| Ok(itself.clone())))),
    );
    let Ok(digest) = wasm::digest(&form) else { return false };
    for inline_below in [0, 24].into_iter().filter(|_| !wasm::is_split(data)) {
        let mut store = HashMap::new();
        let split = wasm::split(&form, inline_below, &mut |digest, fragment, nested| {
            store.insert((digest, nested), fragment);
            Ok(())
        });
        let (split, fragments) =
            (split.unwrap(), Fragments::new(true, move |digest, nested| Ok(store[&(*digest, nested)].clone())));
        assert_eq!((wasm::digest(&split).unwrap(), wasm::spliced_size(&split).unwrap()), (digest, form.size()));
        assert!(fragments.splice(&split).unwrap().read_all(u64::MAX).unwrap() == data);
    }
    true
}

/// A recipe, over frames that all inflate to the same bytes. Also any bytes as a binary and,
/// with their halves swapped, as the next one, both of which must come back.
pub fn delta(data: &[u8]) -> bool {
    let (mut frame_index, mut store) = (delta::FrameIndex::default(), delta::MemoryStore::default());
    let (front, back) = data.split_at(data.len() / 2);
    for binary in [data.to_vec(), [back, front, data].concat()] {
        let header = delta::Header { size: binary.len() as u64, digest: crate::Sha256Digest::of(&binary) };
        let encoder = delta::Encoder::new(&mut frame_index, &mut store).unwrap();
        let recipe = encoder.encode(&binary.clone().into(), header).unwrap();
        let (recipe, store) =
            (delta::Recipe::parse(&recipe.to_bytes().into(), recipe.objects()).unwrap(), store.clone());
        assert!(recipe.into_content(move |id| store.open(id)).read_all(u64::MAX).unwrap() == binary);
    }

    let objects = (0..8).filter_map(|byte| ObjectId::from_bytes(&[byte; 32]));
    let Ok(recipe) = delta::Recipe::parse(&data.to_vec().into(), objects) else { return false };
    frame_index.add_recipe(&recipe);
    let frame = Content::from(zstd::bulk::compress(&[7; 1024], 1).unwrap());
    recipe.into_content(move |_| Ok(frame.clone())).head(1 << 20).is_ok()
}

/// An mpkg, signed again so that mutations reach the parsers, or a masp.
#[cfg(feature = "miden")]
pub fn package(data: &[u8]) -> bool {
    use crate::formats::package::{Package, identify, resign};
    // The fuzzer's hook aborts at any panic.
    static SILENCED: std::sync::Once = std::sync::Once::new();
    SILENCED.call_once(crate::report::panic::silence_contained);
    let mut bytes = data.to_vec();
    resign(&mut bytes);
    let file = Content::from(bytes);
    let read = Package::decode(&file).and_then(|package| {
        assert_eq!(identify(&file).unwrap(), package.id);
        package.files.iter().try_for_each(|(_, content)| content.head(1 << 16).map(drop)).and(package.check_files())
    });
    read.is_ok()
}

/// The JSON of a remote catalogue or map.
#[cfg(feature = "remote")]
pub fn remote(data: &[u8]) -> bool {
    crate::remote::parse_documents(data).is_ok()
}

/// A signed payload or a bundle of cosign's, or a key. No input has a true signature.
pub fn signature(data: &[u8]) -> bool {
    let keys = crate::signing::PublicKey::parse_all(&String::from_utf8_lossy(data));
    let (tried, manifest) = (keys.clone().unwrap_or_default(), crate::digest::Sha256Digest([0; 32]));
    assert!(!oci::cosign::payload_signs(&oci::Descriptor::of("", data), data, manifest, &tried));
    assert!(!oci::cosign::bundle_signs(data, manifest, &tried));
    assert!(!tried.iter().any(|key| key.verifies(data, data)));
    keys.is_ok() || serde_json::from_slice::<serde_json::Value>(data).is_ok()
}

/// An image's config, its name, or a compressed layer.
pub fn image(data: &[u8]) -> bool {
    if let Some(tag) = str::from_utf8(data).ok().and_then(|name| oci::tag_ref(name).ok()) {
        let path = oci::image_path(&tag).unwrap();
        assert!(!path.contains(&b':') && !path.contains(&b','));
        assert!(!path.split(|&byte| byte == b'/').any(|part| part == b".."));
    }
    let inflates = |compression: Compression| {
        compression.decoder(data).is_ok_and(|decoder| decoder.take(1 << 20).read_to_end(&mut Vec::new()).is_ok())
    };
    oci::Config::parse(data).is_ok() || Compression::of(data).is_some_and(inflates)
}

#[cfg(all(test, feature = "miden", feature = "remote"))]
mod tests {
    use std::path::Path;

    /// Seeds named `sound-*` must pass. The others are what fuzzing has found.
    #[test]
    fn seeds_and_findings_and_their_mutations_never_panic() {
        type Target = fn(&[u8]) -> bool;
        let targets: [(&str, Target); 8] = [
            ("tar", super::tar),
            ("splitstream", super::splitstream),
            ("wasm", super::wasm),
            ("delta", super::delta),
            ("package", super::package),
            ("remote", super::remote),
            ("signature", super::signature),
            ("image", super::image),
        ];
        let mut rng = fastrand::Rng::with_seed(5);
        for (name, target) in targets {
            let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join(".fuzz/seeds").join(name);
            let mut paths: Vec<_> = seeds.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
            paths.sort();
            for path in paths {
                let mut bytes = std::fs::read(&path).unwrap();
                assert!(
                    target(&bytes) || !path.file_name().unwrap().as_encoded_bytes().starts_with(b"sound-"),
                    "{path:?}"
                );
                for _ in 0..50 {
                    let at = rng.usize(..bytes.len());
                    let original = std::mem::replace(&mut bytes[at], rng.u8(..));
                    target(&bytes);
                    bytes[at] = original;
                }
            }
        }
    }
}
