use super::super::specimen::{self, HELLO, MATH, assert_fails, decode, files};
use super::super::{check_signatures, recognises};
use super::*;
use crate::error::ErrorKind;

/// Where the type, the features and the first length are.
const KIND: usize = 41;
const FEATURES: usize = 42;
const NAME_LENGTH: usize = 43;

fn with_parts(edit: impl FnOnce(&mut Parts)) -> Result<Package> {
    let mut parts = specimen::parts();
    edit(&mut parts);
    decode(&parts.encode().unwrap())
}

fn with_bytes(edit: impl FnOnce(&mut Vec<u8>)) -> Result<Package> {
    let mut bytes = HELLO.to_vec();
    edit(&mut bytes);
    resign(&mut bytes);
    decode(&bytes)
}

fn with_header(edit: impl FnOnce(&mut MpkgHeader)) -> Result<Package> {
    let (mut header, start) = MpkgHeader::read(&HELLO.to_vec().into()).unwrap();
    edit(&mut header);
    with_bytes(|bytes| drop(bytes.splice(..start as usize, header.to_bytes())))
}

fn dependency(name: &str, version: &str, digest: Option<[u8; 32]>, vendored: bool) -> Dependency {
    Dependency { name: name.into(), version: version.into(), digest: digest.as_ref().map(names::digest_text), vendored }
}

#[test]
fn a_package_from_another_writer_decodes() {
    let package = decode(HELLO).unwrap();
    package.check_files().unwrap();
    assert!(recognises(HELLO) && !recognises(b"MIDEN"));
    assert_eq!(package.id.to_string(), "hello@0.1.0");
    assert_eq!(package.digest, format!("0x{}", hex::encode(&HELLO[8..40])));
    assert!(package.metadata.contains(&("miden_version", "0.8.0".into())));
    let [math, std] = &package.dependencies[..] else { panic!("{:?}", package.dependencies) };
    assert_eq!(package.vendored(math).unwrap().read_all(u64::MAX).unwrap(), MATH);
    assert!(package.vendored(std).is_none());
    assert!(
        package
            .parts
            .iter()
            .any(|part| HELLO[part.start as usize..part.end as usize] == files(&package)["rodata/0xdeadbeef.bin"])
    );
}

#[test]
fn our_header_and_signatures_equal_those_of_another_writer() {
    let (header, start) = MpkgHeader::read(&HELLO.to_vec().into()).unwrap();
    assert_eq!(header.to_bytes(), HELLO[..start as usize]);
    let mut bytes = HELLO.to_vec();
    bytes[8..40].fill(0);
    bytes[start as usize - 32..start as usize].fill(0);
    resign(&mut bytes);
    assert_eq!(bytes, HELLO);
}

#[test]
fn identifying_needs_only_the_header_and_the_names() {
    let end = memchr::memmem::find(HELLO, b"0.8.0").unwrap();
    assert_eq!(identify(&specimen::damaged_after(HELLO, end)).unwrap().to_string(), "hello@0.1.0");
}

#[test]
fn every_flipped_byte_and_every_truncation_fails_a_signature() {
    check_signatures(&MATH.to_vec().into()).unwrap();
    for at in 0..MATH.len() {
        let mut bytes = MATH.to_vec();
        bytes[at] ^= 0x10;
        assert!(check_signatures(&bytes.into()).is_err(), "flipped at {at}");
        assert!(check_signatures(&MATH[..at].to_vec().into()).is_err(), "cut at {at}");
    }
    let flipped = |at: usize| decode(&[&HELLO[..at], &[!HELLO[at]], &HELLO[at + 1..]].concat());
    assert_fails(flipped(1000), "content signature");
    assert_fails(flipped(50), "package signature");
}

#[test]
fn each_fault_in_the_header_is_named() {
    assert_fails(with_bytes(|b| b[0] = b'X'), "magic number");
    assert_fails(with_bytes(|b| b[40] = 2), "version 2, and this build reads 1");
    assert_fails(with_bytes(|b| b[KIND] = 2), "package type 2");
    assert_fails(with_bytes(|b| b[FEATURES] |= 0x40), "unknown feature flags 0x40");
    assert_fails(with_bytes(|b| b.truncate(90)), "header is truncated");
    assert_fails(with_bytes(|b| b[NAME_LENGTH..][..10].fill(0xff)), "more than 64 bits");
    assert_fails(with_bytes(|b| b[NAME_LENGTH + 35..][..4].fill(0xff)), "rodata segments is over the limit");
    assert_fails(with_header(|h| h.name_length = u64::MAX), "over the limit");
    assert_fails(with_header(|h| h.start = [0; 32]), "without an entrypoint");
    assert_fails(with_header(|h| h.start[0] ^= 1), "not a root of the package's own MAST");
    assert_fails(with_header(|h| h.segments[1].offset += 1), "0xdeadbeef.bin: its offset");
    assert_fails(with_header(|h| h.segments[1].base = 0), "two segments");
    assert_fails(with_header(|h| h.segments[1].size = u32::MAX), "run past the end");
    assert_fails(with_header(|h| h.dependencies[1].offset += 1), "dependency std: its offset");
    assert_fails(with_header(|h| h.dependencies[0].flags = 3), "unknown flags 0x02");
    assert_fails(with_header(|h| h.dependencies[0].digest_length = 31), "31 bytes, not 32");
    assert_fails(with_header(|h| h.features |= header::DEBUG), "declares debug info");
}

#[test]
fn a_repeated_first_dependency_offset_is_accepted() {
    let package = with_header(|h| h.dependencies[1].offset = h.dependencies[0].offset).unwrap();
    assert_eq!(package.dependencies[1].name, "std");
}

#[test]
fn each_fault_in_the_content_is_named() {
    assert_fails(with_parts(|p| p.manifest.id.name = "../x".into()), "name `../x`");
    assert_fails(with_parts(|p| p.manifest.id.version = "1.0".into()), "not a semantic version");
    assert_fails(with_parts(|p| p.manifest.miden_version = Some("new".into())), "miden-version: `new`");
    assert_fails(with_parts(|p| p.manifest.dependencies = vec![dependency("a", "one", None, false)]), "not a version");
    assert_fails(with_parts(|p| p.manifest.dependencies = vec![dependency("a", "1", None, false); 2]), "listed twice");
    assert_fails(with_parts(|p| p.wit = wat::parse_str("(module)").unwrap()), "core module");
    assert_fails(with_parts(|p| p.wit.clear()), "does not begin as a Wasm component");
    assert_fails(with_parts(|p| p.wit.extend([7, 2, 1, 0x30])), "the WIT component: ");
    assert_fails(with_parts(|p| p.mast.clear()), "do not lead to the MAST");
    assert_fails(with_parts(|p| p.mast.truncate(40)), "the MAST: it is truncated");
    assert_fails(with_parts(|p| p.zip = b"not a zip".into()), "the zip of etc/");
    assert_fails(with_parts(|p| p.manifest.extras.docs = true), "etc/docs/index.html");
    let name = memchr::memmem::find(HELLO, b"hello").unwrap();
    assert_fails(with_bytes(|b| b[name] = 0xff), r"`\xffello` is not UTF-8");
}

#[test]
fn a_mast_of_another_version_names_both() {
    let error = with_parts(|p| p.mast[7] = 9).err().unwrap();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert_fails::<()>(Err(error), "version 0.0.9, and this build reads 0.0.3");
}

#[test]
fn the_word_mast_inside_a_wit_section_does_not_end_it() {
    let component = wat::parse_str(r#"(component (@custom "MAST" "MAST"))"#).unwrap();
    assert_eq!(files(&with_parts(|p| p.wit = component.clone()).unwrap())["component.wasm"], component);
}

#[test]
fn a_deeply_nested_wit_type_is_refused() {
    let nest = [[0x41, 1, 1].repeat(100_000), vec![0x41, 0]].concat();
    let size = nest.len() + 1;
    let section = [7, size as u8 | 0x80, (size >> 7) as u8 | 0x80, (size >> 14) as u8, 1];
    assert_fails(with_parts(|p| p.wit.extend([&section[..], &nest].concat())), "the WIT component: ");
}

#[test]
fn a_vendored_dependency_must_be_present_whole_and_the_one_named() {
    let check = |dependency: Dependency, path: &str, bytes: &[u8]| {
        let zip = etc::write([(path, bytes)]).unwrap();
        with_parts(|p| (p.manifest.dependencies, p.zip) = (vec![dependency], zip)).unwrap().check_files()
    };
    let (path, digest) = ("etc/vendor/math@1.2.0.mpkg", MATH[8..40].try_into().ok());
    check(dependency("math", "1.1.0", digest, true), path, MATH).unwrap();
    assert_fails(check(dependency("math", "1.2.0", Some([1; 32]), true), path, MATH), "the manifest asks for 0x0101");
    assert_fails(check(dependency("math", "2.0.0", None, true), path, MATH), "math@2.0.0.mpkg is missing");
    assert_fails(check(dependency("math", "1.2.0", None, true), path, HELLO), "holds hello@0.1.0");
    assert_fails(check(dependency("math", "1.2.0", digest, true), path, &MATH[..1400]), "signature");
}

#[test]
fn mutated_packages_are_refused_or_keep_every_promise() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut decoded = 0;
    for round in 0..4000 {
        let (mut bytes, from) = if round % 2 == 0 { (MATH.to_vec(), 40) } else { (HELLO.to_vec(), 8300) };
        specimen::mutate(&mut bytes, from, &mut rng);
        resign(&mut bytes);
        decoded += usize::from(specimen::survives(&bytes));
    }
    assert!((100..3900).contains(&decoded), "{decoded} of 4000 decoded");
}
