//! The versions whose crates the tests cannot link, on what those crates wrote.

use std::fs;

use miden_core::mast::MastNodeEntry;
use miden_core::serde::ByteWriter;
use miden_core::{Felt, Word};

use super::super::mast::Version;
use super::super::specimen::{self, MATH_MASP, assert_fails, decode, files, read_code};
use super::super::unknown_version;
use super::*;
use crate::error::ErrorKind;
use crate::limits::package::MAST_COPIED_NODES;

const RELEASES: [&str; 4] = ["0.22.4", "0.29.4", "0.36.3", "1.0.0-rc.0"];

fn fixture(release: &str, name: &str) -> Vec<u8> {
    fs::read(format!("{}/tests/fixtures/masp/{release}/{name}.masp", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn position(bytes: &[u8], wanted: &[u8]) -> usize {
    memchr::memmem::find(bytes, wanted).unwrap()
}

#[test]
fn an_unknown_version_of_the_file_or_of_its_mast_is_named_and_is_no_damage() {
    let mut intact: Vec<_> = RELEASES.iter().flat_map(|it| [fixture(it, "shapes"), fixture(it, "app")]).collect();
    intact.push(MATH_MASP.to_vec());
    for bytes in intact {
        assert!(unknown_version(&bytes.clone().into()).is_none());
        let mast_patch_at = position(&bytes, b"MAST") + 7;
        for (at, expected) in [
            (MAGIC.len(), "version 9.0.0, and this build reads 4.0.0, 6.0.0, 7.0.0, 8.0.0"),
            (mast_patch_at, "its MAST is version 0.0.9"),
        ] {
            let mut later = bytes.clone();
            later[at] = 9;
            assert_eq!(decode(&later).err().unwrap().kind(), ErrorKind::Unsupported);
            assert_fails::<()>(Err(unknown_version(&later.into()).unwrap()), expected);
        }
    }
}

#[test]
fn a_file_that_ends_early_is_damaged_and_not_of_an_unknown_version() {
    for release in RELEASES {
        let bytes = fixture(release, "app");
        for length in (MAGIC.len()..200).chain((200..bytes.len()).step_by(17)) {
            assert_eq!(decode(&bytes[..length]).err().unwrap().kind(), ErrorKind::Damaged, "{release}: {length}");
            assert!(unknown_version(&bytes[..length].to_vec().into()).is_none());
        }
    }
}

#[test]
fn changed_code_is_caught_with_each_hash() {
    for release in RELEASES {
        let mut bytes = fixture(release, "shapes");
        let pushed = position(&bytes, &1000u64.to_le_bytes());
        bytes[pushed] ^= 1;
        assert_fails(decode(&bytes), "its digest does not match its code");
    }
}

#[test]
fn a_forest_without_digests_gives_the_same_files_and_its_exports_verify_it() {
    let mut bytes = fixture("0.36.3", "shapes-hashless");
    let (bare, whole) = (decode(&bytes).unwrap(), decode(&fixture("0.36.3", "shapes")).unwrap());
    assert!(files(&bare) == files(&whole) && bare.digest == whole.digest);
    let pushed = position(&bytes, &1000u64.to_le_bytes());
    bytes[pushed] ^= 1;
    assert_fails(decode(&bytes), "its digest is not that of its node");
}

#[test]
fn version_6_also_answers_to_the_digest_of_its_exports() {
    let package = decode(&fixture("0.29.4", "shapes")).unwrap();
    let exports: toml::Table = toml::from_slice(&files(&package)["exports.toml"]).unwrap();
    let roots = exports.values().filter_map(|export| Word::try_from(export.get("root")?.as_str()?).ok());
    let of_exports = Version::V4.hasher.sorted_words(roots.collect()).to_hex();
    assert!(package.has_digest(&of_exports) && package.digest != of_exports);
    assert!(!package.has_digest(&Word::default().to_hex()));
}

#[test]
fn a_forest_whose_files_would_be_over_the_limit_is_shown_whole() {
    // A chain of loops around an external node, in which every node is a root.
    let count = (2 * MAST_COPIED_NODES).isqrt() as u32 + 1;
    let mut bytes = b"MAST\x02\0\0\x04".to_vec();
    bytes.write_many([count as usize - 1, 1, count as usize]);
    bytes.write_many(0..count);
    bytes.write_usize(0);
    bytes.write(MastNodeEntry::External);
    bytes.write_many((1..count).map(|id| MastNodeEntry::Loop { body_id: id - 1 }));
    bytes.write(Word::new([Felt::new_unchecked(7); 4]));
    bytes.write_usize(0);

    let lib = read_code(&bytes).unwrap().into_lib(bytes.into()).unwrap();
    let [(path, file)] = &lib.files[..] else { panic!("there are {} files", lib.files.len()) };
    assert!(path == "lib/forest.mast" && lib.description.contains("over the limit"));
    let whole = file.read_all(u64::MAX).unwrap();
    assert!(whole.starts_with(b"MAST\0"));
    assert_eq!(read_code(&whole).unwrap().root_count(), count as usize);
}

#[test]
fn mutated_packages_of_each_version_are_refused_or_keep_every_promise() {
    let mut rng = fastrand::Rng::with_seed(3);
    for release in RELEASES {
        let intact = fixture(release, "shapes");
        // Most of a later version is its debug section, which is not read.
        let read_bytes = memchr::memmem::find(&intact, b"debug_info").unwrap_or(intact.len());
        let mut decoded = 0;
        for _ in 0..400 {
            let mut bytes = intact[..read_bytes].to_vec();
            specimen::mutate(&mut bytes, MAGIC.len(), &mut rng);
            bytes.extend(&intact[read_bytes..]);
            decoded += usize::from(specimen::survives(&bytes));
        }
        assert!((5..395).contains(&decoded), "{release}: {decoded} of 400 decoded");
    }
}
