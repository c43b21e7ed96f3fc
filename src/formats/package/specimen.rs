//! Packages and parts of packages for the tests of this module.

use std::collections::BTreeMap;

use miden_assembly::Assembler;
use miden_core::mast::MastForest;
use miden_core::serde::Serializable;

use super::manifest::{Extras, Manifest, Target};
use super::mast::{self, Code, Root, Version, WireReader};
use super::mpkg::Parts;
use super::{Package, PackageId};
use crate::content::{Content, Splicer};
use crate::error::{Result, error};

pub(super) const HELLO: &[u8] = include_bytes!("../../../tests/fixtures/packages/hello@0.1.0.mpkg");
pub(super) const MATH: &[u8] = include_bytes!("../../../tests/fixtures/packages/math@1.2.0.mpkg");
pub(super) const MATH_MASP: &[u8] = include_bytes!("../../../tests/fixtures/packages/math.masp");

/// The forest of an assembled program, and its entrypoint.
pub(super) fn program(source: &str) -> (MastForest, Root) {
    let program = Assembler::default().assemble_program(source).unwrap();
    ((**program.mast_forest()).clone(), program.hash().into())
}

/// A valid program with nothing optional.
pub(super) fn parts() -> Parts {
    let (forest, entrypoint) = program("begin push.7 add end");
    let manifest = Manifest {
        id: PackageId::new("demo".into(), "1.0.0".into()).unwrap(),
        miden_version: None,
        kind: None,
        description: None,
        target: Target::Program { entrypoint },
        extras: Extras::default(),
        dependencies: Vec::new(),
    };
    let wit = wat::parse_str("(component)").unwrap();
    Parts { manifest, rodata: Vec::new(), wit, mast: forest.to_bytes(), zip: Vec::new() }
}

pub(super) fn decode(bytes: &[u8]) -> Result<Package> {
    Package::decode(&bytes.to_vec().into())
}

/// Returns `bytes`, of which only the first `readable` can be read.
pub(super) fn damaged_after(bytes: &[u8], readable: usize) -> Content {
    let mut splicer = Splicer::default();
    splicer.push_bytes(&bytes[..readable]).unwrap();
    splicer.push_content(Content::lazy((bytes.len() - readable) as u64, || Err(error!(Damaged, "lost")))).unwrap();
    splicer.finish()
}

pub(super) fn read_forest(bytes: &[u8]) -> Result<MastForest> {
    mast::read(&mut WireReader::new(bytes))
}

/// A forest of any version.
pub(super) fn read_code(bytes: &[u8]) -> Result<Code> {
    let mut reader = WireReader::new(bytes);
    let number = mast::peek_version(&reader)?;
    let version = [Version::V2, Version::V3, Version::V4, Version::V5].into_iter().find(|it| it.number == number);
    let code = Code::read(&mut reader, version.unwrap())?;
    assert!(reader.rest().is_empty());
    Ok(code)
}

pub(super) fn files(package: &Package) -> BTreeMap<String, Vec<u8>> {
    package.files.iter().map(|(path, file)| (path.clone(), file.read_all(u64::MAX).unwrap())).collect()
}

#[track_caller]
pub(super) fn assert_fails<T>(result: Result<T>, expected: &str) {
    let message = result.err().unwrap_or_else(|| panic!("no error, where `{expected}` was due")).to_string();
    assert!(message.contains(expected) && !message.contains('\n'), "`{message}` is not one line with `{expected}`");
}

/// Changes, inserts or removes a few bytes at or after `from`.
pub(super) fn mutate(bytes: &mut Vec<u8>, from: usize, rng: &mut fastrand::Rng) {
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(from..bytes.len());
        match rng.u8(..8) {
            0 => bytes.insert(at, rng.u8(..)),
            1 => drop(bytes.remove(at)),
            2 => bytes[at] = 0,
            3 => bytes[at] = 0xff,
            _ => bytes[at] ^= 1 << rng.u8(..8),
        }
    }
}

/// Returns whether `bytes` decode. If they do, the package must keep what [`Package`] promises.
pub(super) fn survives(bytes: &[u8]) -> bool {
    let package = match decode(bytes) {
        Ok(package) => package,
        Err(error) => {
            assert!(!error.to_string().contains(char::is_control), "{error:?}");
            return false;
        }
    };
    assert!(package.parts.windows(2).all(|pair| pair[0].end <= pair[1].start));
    assert!(package.files.windows(2).all(|pair| pair[0].0 < pair[1].0));
    let is_whole = package.check_files().is_ok();
    for (path, file) in &package.files {
        super::names::check_path(path).unwrap();
        match file.read_all(u64::MAX) {
            Ok(bytes) if path.starts_with("lib/0x") => {
                let code = read_code(&bytes).unwrap();
                assert_eq!(code.root_count(), 1);
                assert!(code.has_root(Root(hex::decode(&path[6..70]).unwrap().try_into().unwrap())));
            }
            Ok(_) => {}
            Err(error) => assert!(!is_whole, "{path}: {error}"),
        }
    }
    true
}
