use std::sync::Arc;

use miden_assembly::Assembler;
use miden_assembly::ast::types::{CallConv, FunctionType, Type};
use miden_core_lib::CoreLibrary;
use miden_mast_package::{Package as Masp, PackageManifest, Section};

use super::super::specimen::{self, MATH, MATH_MASP, assert_fails, decode, files, read_forest};
use super::*;
use crate::error::ErrorKind;

fn math() -> Masp {
    Masp::read_from_bytes(MATH_MASP).unwrap()
}

fn table(package: &Package, path: &str) -> toml::Table {
    toml::from_slice(&files(package)[path]).unwrap()
}

fn with_first_export(edit: impl FnOnce(&mut miden_mast_package::ProcedureExport)) -> Result<Package> {
    let mut masp = math();
    let Some(PackageExport::Procedure(mut export)) = masp.manifest.exports().next().cloned() else { unreachable!() };
    edit(&mut export);
    masp.manifest = PackageManifest::new([PackageExport::Procedure(export)]).unwrap();
    decode(&masp.to_bytes())
}

#[test]
fn the_version_that_we_read_is_the_one_that_the_crate_writes() {
    assert_eq!(math().to_bytes()[MAGIC.len()..][..3], VERSION);
    let mut bytes = MATH_MASP.to_vec();
    bytes[MAGIC.len()] = 9;
    let error = identify(&bytes.into()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unsupported);
    assert_fails::<()>(Err(error), "version 9.0.0, and this build reads 4.0.0");
}

#[test]
fn identifying_needs_only_the_name_and_the_version() {
    let end = memchr::memmem::find(MATH_MASP, b"1.2.0").unwrap() + 5;
    assert_eq!(identify(&specimen::damaged_after(MATH_MASP, end)).unwrap().to_string(), "math@1.2.0");
}

#[test]
fn a_masp_and_an_mpkg_of_the_same_code_have_the_same_lib() {
    let lib = |bytes| files(&decode(bytes).unwrap()).into_iter().filter(|(path, _)| path.starts_with("lib/"));
    assert_eq!(lib(MATH_MASP).count(), 3);
    assert!(lib(MATH_MASP).eq(lib(MATH)));
}

#[test]
fn the_manifest_has_kind_description_and_dependencies() {
    let mut masp = math();
    (masp.kind, masp.description) = (TargetType::Note, Some("Two\nlines".into()));
    masp.manifest.add_dependency(math().to_dependency()).unwrap();
    let package = decode(&masp.to_bytes()).unwrap();
    assert_eq!(package.digest, masp.digest().to_hex());
    let expected = format!(
        "package = {{ name = 'math', version = '1.2.0', kind = 'note', description = \"Two\\nlines\" }}\n\
         lib = {{}}\ndependencies.math = {{ version = '1.2.0', digest = '{}' }}",
        package.digest
    );
    assert_eq!(table(&package, "manifest.toml"), expected.parse().unwrap());
}

#[test]
fn exports_show_their_roots_and_signatures() {
    let signature = FunctionType::new(CallConv::Fast, [Type::U32, Type::Felt], [Type::U32]);
    let package = with_first_export(|export| export.signature = Some(signature)).unwrap();
    let export = &table(&package, "exports.toml")["::acme::math::countdown"];
    assert!(export["signature"].as_str().unwrap().ends_with("fn(u32, felt) -> u32"), "{export}");
    assert!(files(&package).contains_key(&format!("lib/{}.mast", export["root"].as_str().unwrap())));
    assert_fails(with_first_export(|export| export.digest = Default::default()), "is not in the MAST");
}

#[test]
fn the_longest_signature_prints_and_a_longer_one_is_refused() {
    let with_parameters = |count| {
        let signature = FunctionType::new(CallConv::Fast, vec![Type::U8; count], []);
        with_first_export(|export| export.signature = Some(signature))
    };
    assert!(files(&with_parameters(EXPORT_TYPE_BYTES - 8).unwrap())["exports.toml"].len() > EXPORT_TYPE_BYTES);
    assert_fails(with_parameters(EXPORT_TYPE_BYTES), "over the limit");
    assert_fails(with_parameters(EXPORT_TYPE_BYTES + 1), "exceeds budget");
}

#[test]
fn sections_get_safe_and_distinct_names() {
    let mut masp = math();
    let section = |name, data: Vec<u8>| Section::new(SectionId::custom(name).unwrap(), data);
    masp.sections = vec![section("notes", vec![1; 2000]), section("notes", vec![2]), section("XXXX", vec![3])];
    let mut bytes = masp.to_bytes();
    let at = memchr::memmem::find(&bytes, b"XXXX").unwrap();
    bytes[at..at + 4].copy_from_slice(b"../x");
    let package = decode(&bytes).unwrap();
    let files = files(&package);
    assert_eq!(files["sections/notes"], [1; 2000]);
    assert_eq!((&files["sections/notes~1"][..], &files["sections/.._x~2"][..]), (&[2][..], &[3][..]));
    assert_eq!(package.parts.last().map(|part| part.end - part.start), Some(2000));
    assert_fails(decode(&bytes[..bytes.len() - 1]), "runs past the end");
    assert_fails(decode(&[&bytes[..], &[0]].concat()), "stray bytes");
}

#[test]
fn a_program_has_its_entrypoint_and_carries_its_kernel() {
    let library = Assembler::default().assemble_kernel("pub proc call_me add end").unwrap();
    let library = Arc::new(library.as_ref().clone());
    let kernel = Masp::from_library("os".into(), "1.0.0".parse().unwrap(), TargetType::Kernel, library, []);
    let mut masp = math().make_executable(&"acme::math::double".parse().unwrap()).unwrap();
    let entrypoint = masp.unwrap_program().hash().to_hex();
    masp.manifest.add_dependency(kernel.to_dependency()).unwrap();
    masp.sections.push(Section::new(SectionId::KERNEL, kernel.to_bytes()));
    let package = decode(&masp.to_bytes()).unwrap();
    package.check_files().unwrap();
    assert!(package.metadata.contains(&("entrypoint", entrypoint)));
    assert_eq!(package.vendored(&package.dependencies[0]).unwrap().read_all(u64::MAX).unwrap(), kernel.to_bytes());
}

#[test]
fn every_root_of_the_core_library_is_a_valid_forest_of_its_own() {
    let library = Arc::new(CoreLibrary::default().library().clone());
    let roots: BTreeSet<_> = library.mast_forest().procedure_digests().collect();
    let bytes =
        Masp::from_library("core".into(), "0.23.0".parse().unwrap(), TargetType::Library, library, []).to_bytes();
    let package = decode(&bytes).unwrap();
    assert!(roots.len() > 300 && package.files_under("lib/").len() == roots.len());
    assert!(package.memory < 16 * bytes.len(), "{} bytes are held", package.memory);
    for root in roots {
        let file = package.file(&format!("lib/{}.mast", root.to_hex())).unwrap();
        let tree = read_forest(&file.read_all(u64::MAX).unwrap()).unwrap();
        assert_eq!(tree.procedure_digests().collect::<Vec<_>>(), [root]);
    }
}

#[test]
fn mutated_packages_are_refused_or_keep_every_promise() {
    let mut rng = fastrand::Rng::with_seed(2);
    let mutant = |_: &usize| {
        let mut bytes = MATH_MASP.to_vec();
        specimen::mutate(&mut bytes, MAGIC.len(), &mut rng);
        specimen::survives(&bytes)
    };
    let decoded = (0..4000).filter(mutant).count();
    assert!((100..3900).contains(&decoded), "{decoded} of 4000 decoded");
}
