//! Miden packages through the real binary and real mounts.
#![cfg(feature = "miden")]

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;

use crate::support::*;
use miden_assembly::Assembler;
use miden_core::mast::MastForest;
use miden_core::program::Program;
use miden_core::serde::{Deserializable, Serializable};
use miden_core_lib::CoreLibrary;
use miden_mast_package::{Package, TargetType};
use miden_processor::DefaultHost;
use serde_json::{Value, json};

/// Packs `NAME-VERSION.mpkg`, a library whose manifest ends with `rest`, and returns its digest.
fn pack_library(scratch: &Scratch, name: &str, version: &str, rest: &str) -> String {
    let directory = format!("{name}-{version}");
    let forest = Assembler::default().assemble_program("begin add end").unwrap().mast_forest().to_bytes();
    let manifest = format!("[package]\nname = '{name}'\nversion = '{version}'\n[lib]\n{rest}");
    scratch.write(format!("{directory}/manifest.toml"), manifest);
    scratch.write(format!("{directory}/component.wat"), "(component)");
    scratch.write(format!("{directory}/lib/all.mast"), forest);
    scratch.run(&format!("pack {directory} -o {directory}.mpkg"));
    format!("0x{}", hex::encode(&scratch.read(format!("{directory}.mpkg"))[8..40]))
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).unwrap()
}

#[test]
fn packages_from_another_writer_show_their_files_from_a_folder_and_from_a_repository() {
    let scratch = Scratch::new();
    scratch.shell("mkdir folder; cp $FIXTURES/packages/*.mpkg folder; mpkgfs import repo folder/*");
    let expected: BTreeMap<String, Value> =
        serde_json::from_slice(&fs::read(fixture("packages/expected.json")).unwrap()).unwrap();
    for source in ["folder", "repo"] {
        let mount = scratch.mount(source);
        assert_eq!(names(mount.path("packages")), ["acme", "hello@0.1.0", "math@1.2.0"]);
        for (id, want) in &expected {
            let (file, root) = (want["file"].as_str().unwrap(), mount.path("packages").join(id));
            assert_eq!(mount.read(format!("files/{file}")), scratch.read(format!("folder/{file}")));
            let paths = tree(&root).into_keys().filter(|path| root.join(path).is_file());
            let mut files: BTreeMap<_, _> =
                paths.map(|path| (path.display().to_string(), mount.read(root.join(path)))).collect();
            assert_eq!(toml::from_slice::<Value>(&files.remove("manifest.toml").unwrap()).unwrap(), want["manifest"]);
            let (lib, others): (Vec<_>, Vec<_>) = files.iter().partition(|(path, _)| path.starts_with("lib/"));
            assert_eq!(json!(lib.iter().map(|(path, _)| path).collect::<Vec<_>>()), want["lib"]);
            let digests: BTreeMap<_, _> = others.into_iter().map(|(path, data)| (path, sha256(data))).collect();
            assert_eq!(json!(digests), want["files"]);
        }
    }
    scratch.run("fsck repo");
}

#[test]
fn a_tampered_package_gives_eio_and_spoils_no_other() {
    let scratch = Scratch::new();
    scratch.shell("mkdir folder; cp $FIXTURES/packages/{hello,math}@*.mpkg folder; mpkgfs init repo");
    flip(scratch.path("folder/hello@0.1.0.mpkg"), 5000);
    let mount = scratch.mount("folder");
    assert_eq!(names(mount.path("packages")), ["hello@0.1.0", "math@1.2.0"]);
    assert_eio(mount.try_read("packages/hello@0.1.0/rodata/0x0.bin"));
    assert_eio(mount.try_read("files/hello@0.1.0.mpkg"));
    assert!(text(mount.read("packages/math@1.2.0/manifest.toml")).contains("1.2.0"));
    assert!(mount.log().contains("content signature"), "{}", mount.log());

    scratch.attempt("import repo folder/hello@0.1.0.mpkg").failed_with(&["hello@0.1.0.mpkg", "content signature"]);
    assert!(scratch.objects("repo").is_empty());
    scratch.attempt("fsck folder").failed_with(&[]);
}

#[test]
fn a_damaged_object_of_a_stored_package_gives_eio_until_it_is_imported_again() {
    let scratch = Scratch::new();
    scratch.shell("cp $FIXTURES/packages/hello@0.1.0.mpkg .; mpkgfs import repo hello@0.1.0.mpkg");
    let path = "packages/hello@0.1.0/rodata/0xdeadbeef.bin";
    let segment = scratch.run(&format!("cat repo {path}")).stdout;
    flip(scratch.object("repo", &segment), 100);
    assert_eio(scratch.mount("repo").try_read(path));
    scratch.run("import repo hello@0.1.0.mpkg");
    assert_eq!(scratch.mount("repo").read(path), segment);
}

#[test]
fn versions_share_the_parts_that_did_not_change() {
    let scratch = Scratch::new();
    let (table, guide) = (random_bytes(1, 200_000), random_bytes(2, 3_000_000));
    for version in ["1.0.0", "1.0.1"] {
        scratch.write(format!("big-{version}/table"), &table);
        scratch.write(format!("big-{version}/etc/guide.pdf"), &guide);
        scratch.write(format!("big-{version}/etc/NEWS"), version);
        pack_library(&scratch, "big", version, "[rodata]\n0x10 = { path = 'table', encoding = 'bytes' }");
    }
    let stored = || scratch.objects("repo").iter().map(|path| path.metadata().unwrap().len()).sum::<u64>();
    scratch.run("import repo big-1.0.0.mpkg");
    let first = stored();
    scratch.run("import repo big-1.0.1.mpkg");
    assert!(first > 3_400_000 && stored() - first < 4096, "{first}, then {}", stored());
    let mount = scratch.mount("repo");
    assert!(mount.read("packages/big@1.0.1/etc/guide.pdf") == guide);
    assert_eq!(mount.read("packages/big@1.0.1/etc/NEWS"), b"1.0.1");
    assert!(mount.read("files/big-1.0.1.mpkg") == scratch.read("big-1.0.1.mpkg"));
}

#[test]
fn of_two_packages_with_one_name_a_repository_keeps_one_and_a_folder_shows_the_first() {
    let scratch = Scratch::new();
    for (file, dependency) in [("a", "first"), ("b", "second")] {
        pack_library(&scratch, "twin", "1.0.0", &format!("[dependencies]\n{dependency} = '1.0.0'"));
        scratch.write(format!("folder/{file}.mpkg"), scratch.read("twin-1.0.0.mpkg"));
    }
    let manifest = "packages/twin@1.0.0/manifest.toml";
    let mount = scratch.mount("folder");
    assert!(text(mount.read(manifest)).contains("first"));
    assert!(mount.log().contains("b.mpkg"), "{}", mount.log());
    assert_eq!(names(mount.path("files")), ["a.mpkg", "b.mpkg"]);

    scratch.run("import repo folder/a.mpkg");
    scratch.run("import repo folder/a.mpkg");
    scratch.attempt("import repo folder/b.mpkg").failed_with(&["twin@1.0.0", "a.mpkg", "--force"]);
    assert!(scratch.run(&format!("cat repo {manifest}")).text().contains("first"));
    scratch.run("import repo --force folder/b.mpkg");
    let mount = scratch.mount("repo");
    assert!(text(mount.read(manifest)).contains("second"));
    assert_eq!(names(mount.path("files")), ["b.mpkg"]);
}

#[test]
fn info_resolves_the_dependency_tree_against_the_source() {
    let scratch = Scratch::new();
    let leaf = pack_library(&scratch, "leaf", "1.4.0", "");
    pack_library(&scratch, "middle", "2.0.0", "[dependencies]\nleaf = '1.1.0'");
    pack_library(&scratch, "other", "1.0.0", "");
    let inner = pack_library(&scratch, "inner", "0.1.0", "");
    scratch.write("app-1.0.0/etc/vendor/inner@0.1.0.mpkg", scratch.read("inner-0.1.0.mpkg"));
    let dependencies = format!(
        "[dependencies]\nabsent = '1.0.0'\ninner = {{ version = '0.1.0', vendored = true, digest = '{inner}' }}\n\
         middle = '2.0.0'\nother = {{ version = '1.0.0', digest = '{leaf}' }}"
    );
    let digest = pack_library(&scratch, "app", "1.0.0", &dependencies);
    scratch.run("import repo app-1.0.0.mpkg leaf-1.4.0.mpkg middle-2.0.0.mpkg other-1.0.0.mpkg");

    let info = scratch.run("info repo packages/app@1.0.0 --json").json();
    assert_eq!((&info["digest"], &info["format"]), (&json!(digest), &json!("mpkg")));
    let tree = info["dependencies"].as_array().unwrap();
    let statuses: Vec<_> = tree.iter().map(|entry| [&entry["name"], &entry["status"]]).collect();
    let expected = [["absent", "missing"], ["inner", "vendored"], ["middle", "found"], ["other", "wrong digest"]];
    assert_eq!(json!(statuses), json!(expected));
    assert_eq!(tree[2]["dependencies"][0]["package"], "leaf@1.4.0");
    let printed = scratch.run("info repo packages/app@1.0.0").text();
    assert!(printed.contains(&digest) && printed.contains("other@1.0.0: wrong digest"), "{printed}");
}

#[test]
fn the_core_library_mounts_and_packs_as_an_mpkg_with_the_same_code() {
    let scratch = Scratch::new();
    let library = Arc::new(CoreLibrary::default().library().clone());
    let mut roots: Vec<_> = library.mast_forest().procedure_digests().map(|root| root.to_hex() + ".mast").collect();
    roots.sort();
    roots.dedup();
    let core = Package::from_library("core".into(), "0.23.0".parse().unwrap(), TargetType::Library, library, []);
    scratch.write("core.masp", core.to_bytes());
    scratch.run("import repo core.masp");
    let mount = scratch.mount("repo");
    assert!(mount.read("files/core.masp") == core.to_bytes());
    assert_eq!(names(mount.path("packages/core@0.23.0/lib")), roots);
    let exports: toml::Table = toml::from_slice(&mount.read("packages/core@0.23.0/exports.toml")).unwrap();
    assert_eq!(exports.len(), core.manifest.num_exports());

    scratch.run("extract repo packages/core@0.23.0 core");
    // A copy of the forest for each root would take 345 MiB.
    let resident = mount.statistic("status", "VmHWM");
    assert!(resident < 100 << 10, "the daemon took {resident} KiB");
    scratch.write("draft/manifest.toml", "[package]\nname = 'core'\nversion = '1.0.0'\n[lib]");
    scratch.write("draft/component.wat", "(component)");
    scratch.shell("cp -r core/lib draft; mpkgfs pack draft -o core.mpkg");
    scratch.run("extract core.mpkg packages/core@1.0.0 again");
    for root in roots {
        let original = mount.read(format!("packages/core@0.23.0/lib/{root}"));
        assert!(scratch.read(format!("again/lib/{root}")) == original, "{root}");
    }
}

#[test]
fn an_assembled_program_runs_from_its_mounted_file() {
    const SOURCE: &str = r#"
        adv_map FACTOR = [6]
        proc factor push.FACTOR adv.push_mapval dropw adv_push end
        proc seven push.7 swap drop end
        begin
            push.0 call.seven exec.factor mul
            dup push.42 assert_eq.err="wrong product"
            swap drop
        end"#;
    let scratch = Scratch::new();
    let assembled = Assembler::default().assemble_program(SOURCE).unwrap();
    let root = assembled.hash().to_hex();
    scratch.write(
        "app/manifest.toml",
        format!("[package]\nname = 'app'\nversion = '1.0.0'\n[bin]\nentrypoint = '{root}'"),
    );
    scratch.write("app/component.wit", "package demo:app;\nworld app { export run: func() -> u32; }");
    scratch.write("app/lib/app.mast", assembled.mast_forest().to_bytes());
    scratch.shell("mpkgfs pack app -o app.mpkg; mpkgfs import repo app.mpkg");

    let mount = scratch.mount("repo");
    let manifest: toml::Table = toml::from_slice(&mount.read("packages/app@1.0.0/manifest.toml")).unwrap();
    let path = format!("packages/app@1.0.0/lib/{}.mast", manifest["bin"]["entrypoint"].as_str().unwrap());
    let forest = MastForest::read_from_bytes(&mount.read(path)).unwrap();
    let &[entrypoint] = forest.procedure_roots() else { panic!("there is not exactly one root") };
    let program = Program::new(Arc::new(forest), entrypoint);
    let (inputs, advice, options) = Default::default();
    let output = miden_processor::execute_sync(&program, inputs, advice, &mut DefaultHost::default(), options).unwrap();
    assert_eq!(output.stack[0].as_canonical_u64(), 42);
}

#[test]
fn the_sample_packs_to_the_same_bytes_after_extracting_and_a_fault_leaves_no_output() {
    let scratch = Scratch::new();
    scratch.shell("cp -r $FIXTURES/../../samples/hello .; mpkgfs pack hello -o first.mpkg");
    scratch.run("extract first.mpkg packages/hello@0.1.0 again");
    scratch.run("pack again -o second.mpkg");
    assert_eq!(scratch.read("first.mpkg"), scratch.read("second.mpkg"));

    scratch.shell("sed -i s/^version/verison/ hello/manifest.toml");
    scratch.attempt("pack hello -o third.mpkg").failed_with(&["hello/manifest.toml:3", "verison"]);
    assert!(!scratch.path("third.mpkg").exists());
}
