//! Version 4 against the crates of Miden VM 0.23, which the tests can link.

use std::collections::BTreeSet;
use std::num::NonZeroU16;
use std::sync::Arc;

use miden_assembly::ast::types::{
    AddressSpace, ArrayType, CallConv, EnumType, FunctionType, NameAndType, PointerType, StructType, Type, TypeRepr,
    Variant,
};
use miden_assembly::ast::{Module, ModuleKind};
use miden_assembly::{Assembler, DefaultSourceManager, PathBuf};
use miden_core::prettier::PrettyPrint;
use miden_core::serde::{Deserializable, Serializable};
use miden_core_lib::CoreLibrary;
use miden_mast_package::{Package as Masp, PackageExport, PackageManifest, Section, SectionId, TargetType};

use super::super::specimen::{self, MATH, MATH_MASP, assert_fails, decode, files, read_forest};
use super::*;
use crate::error::ErrorKind;
use crate::limits::package::{EXPORT_TYPE_BYTES, EXPORT_TYPE_DEPTH};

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

/// Miden's printer takes the format's width for that of a line, and drops the commas of what it wraps.
fn on_one_line(item: &impl std::fmt::Display) -> String {
    format!("{item:60000}")
}

fn random_type(rng: &mut fastrand::Rng, depth: usize) -> Type {
    use Type::{F64, Felt, I1, I8, I16, I32, I64, I128, U8, U16, U32, U64, U128, U256};
    let integers = [I8, U8, I16, U16, I32, U32, I64, U64, I128, U128];
    let name = |rng: &mut fastrand::Rng| Arc::<str>::from("n".repeat(rng.usize(1..20)));
    let mut inner = || random_type(&mut rng.fork(), depth - 1);
    if depth == 0 {
        return rng.choice([&integers[..], &[I1, U256, F64, Felt]].concat()).unwrap();
    }
    let mut members = vec![inner(), inner(), inner()];
    let first = members[0].clone();
    members.truncate(rng.usize(..=3));
    match rng.u8(..7) {
        0 => {
            let addrspace = rng.choice([AddressSpace::Byte, AddressSpace::Element]).unwrap();
            Type::Ptr(Arc::new(PointerType { addrspace, pointee: first }))
        }
        1 => Type::Array(Arc::new(ArrayType { ty: random_type(rng, 0), len: rng.usize(..20) })),
        2 => Type::Ptr(Arc::new(PointerType { addrspace: AddressSpace::Byte, pointee: Type::List(Arc::new(first)) })),
        3 => {
            let abi = rng.choice([CallConv::Fast, CallConv::C, CallConv::Wasm, CallConv::ComponentModel]).unwrap();
            let results = members.split_off(members.len() / 2);
            Type::Function(Arc::new(FunctionType::new(abi, members, results)))
        }
        4 => {
            let variant = |(index, ty)| Variant {
                name: format!("V{index}").into(),
                value: rng.bool().then_some(ty),
                discriminant_value: rng.bool().then_some(10 * index as u128),
            };
            let variants: Vec<_> = members.into_iter().enumerate().map(variant).collect();
            Type::Enum(Arc::new(EnumType::new(name(rng), rng.choice(integers).unwrap(), variants).unwrap()))
        }
        _ => {
            let bytes = NonZeroU16::new(16).unwrap();
            let layouts = [TypeRepr::Default, TypeRepr::Align(bytes), TypeRepr::Packed(bytes), TypeRepr::BigEndian];
            let field = |ty| NameAndType { name: rng.bool().then(|| name(rng)), ty };
            let fields: Vec<_> = members.into_iter().map(field).collect();
            let (name, layout) = (rng.bool().then(|| name(rng)), rng.choice(layouts).unwrap());
            Type::Struct(Arc::new(StructType::from_parts(name, layout, fields)))
        }
    }
}

#[test]
fn types_print_as_miden_prints_them() {
    let mut rng = fastrand::Rng::with_seed(4);
    for round in 0..1000 {
        let ty = random_type(&mut rng, round % 4);
        assert_eq!(types::read_type(&mut WireReader::new(&ty.to_bytes())).unwrap(), on_one_line(&ty));
    }
}

#[test]
fn a_long_signature_keeps_its_commas() {
    let field = |index| NameAndType { name: Some(format!("a_long_name_of_field_{index}").into()), ty: Type::Felt };
    let asset = StructType::from_parts(Some("Asset".into()), TypeRepr::Default, (1..=3).map(field));
    let signature = FunctionType::new(CallConv::Fast, [Type::Struct(Arc::new(asset)), Type::U32], []);
    let package = with_first_export(|export| export.signature = Some(signature)).unwrap();
    assert_eq!(
        table(&package, "exports.toml")["::acme::math::countdown"]["signature"].as_str().unwrap(),
        "extern \"fast\" fn(struct Asset {a_long_name_of_field_1 : felt, a_long_name_of_field_2 : felt, \
         a_long_name_of_field_3 : felt}, u32)"
    );
}

#[test]
fn paths_are_spelled_as_miden_spells_them() {
    let paths = ["a", "::a::b", r#"::"a"::"b-c""#, r#""x:y/z@1.0.0"::"a::b"::c"#, "$exec::$main", "::$kernel::f"];
    for path in paths {
        let bytes = [&(path.len() as u16).to_le_bytes(), path.as_bytes()].concat();
        let expected = PathBuf::read_from_bytes(&bytes).unwrap();
        assert_eq!(values::read_path(&mut WireReader::new(&bytes)).unwrap(), expected.as_str());
    }
}

#[test]
fn constants_and_attributes_print_as_miden_prints_them() {
    let long = format!("@long({})\npub proc wide add end", ["\"argument\""; 9].join(", "));
    let source = [include_str!("../../../../tests/fixtures/masp/source/shapes.masm"), &long].concat();
    let sources = Arc::new(DefaultSourceManager::default());
    let module = Module::parser(ModuleKind::Library).parse_str("shapes", source, sources.clone()).unwrap();
    let library = Assembler::new(sources).assemble_library([module]).unwrap();
    let masp = Masp::from_library("shapes".into(), "1.0.0".parse().unwrap(), TargetType::Library, library, []);
    let package = decode(&masp.to_bytes()).unwrap();
    assert_eq!(package.digest, masp.digest().to_hex());
    let exports = table(&package, "exports.toml");
    assert_eq!(exports.len(), masp.manifest.num_exports());
    for export in masp.manifest.exports() {
        let (key, expected): (_, toml::Value) = match export {
            PackageExport::Procedure(procedure) if procedure.attributes.is_empty() => {
                ("root", procedure.digest.to_hex().into())
            }
            PackageExport::Procedure(procedure) => {
                ("attributes", procedure.attributes.iter().map(on_one_line).collect::<Vec<_>>().into())
            }
            PackageExport::Constant(constant) => ("value", constant.value.to_pretty_string().into()),
            PackageExport::Type(named) => ("definition", on_one_line(&named.ty).into()),
        };
        assert_eq!(exports[export.path().as_str()][key], expected);
    }
}

#[test]
fn the_deepest_type_prints_and_a_deeper_one_is_refused() {
    // A struct without a name, whose one field has none either.
    let nested = |depth| [[17, 0, 0, 1, 0].repeat(depth), vec![15]].concat();
    let read = |depth| super::super::guard::contained(|| types::read_type(&mut WireReader::new(&nested(depth))));
    assert_eq!(read(EXPORT_TYPE_DEPTH).unwrap().matches("struct").count(), EXPORT_TYPE_DEPTH);
    assert_eq!(read(EXPORT_TYPE_DEPTH + 1).unwrap_err().kind(), ErrorKind::TooLarge);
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
