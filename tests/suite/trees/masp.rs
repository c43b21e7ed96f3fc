//! Every version of masp through the real binary and real mounts. Each folder of
//! `fixtures/masp` has what one Miden release wrote, and what it says of those files.
#![cfg(feature = "miden")]

use std::collections::BTreeMap;
use std::fs;

use crate::support::*;
use serde_json::{Value, json};

/// The Miden VM release, and the versions of masp and MAST that it writes.
const RELEASES: [[&str; 3]; 4] = [
    ["0.22.4", "4.0.0", "0.0.2"],
    ["0.29.4", "6.0.0", "0.0.4"],
    ["0.36.3", "7.0.0", "0.0.4"],
    ["1.0.0-rc.0", "8.0.0", "0.0.5"],
];

fn package(release: &str, name: &str) -> Vec<u8> {
    fs::read(fixture(&format!("masp/{release}/{name}.masp"))).unwrap()
}

fn expected(release: &str, name: &str) -> Value {
    serde_json::from_slice(&fs::read(fixture(&format!("masp/{release}/{name}.json"))).unwrap()).unwrap()
}

/// A scratch directory with the two packages of `release` in `folder` and in `repo`.
fn scratch_with(release: &str) -> Scratch {
    let scratch = Scratch::new();
    for name in ["shapes", "app"] {
        scratch.write(format!("folder/{name}.masp"), package(release, name));
    }
    scratch.run("import repo folder/shapes.masp folder/app.masp");
    scratch
}

/// What `describe` makes of each file in a directory of the mount, by name.
fn each_file(mount: &Mount, directory: &str, describe: impl Fn(Vec<u8>) -> Value) -> Value {
    let mut files = BTreeMap::new();
    for name in names(mount.path(directory)) {
        files.insert(name.clone(), describe(mount.read(format!("{directory}/{name}"))));
    }
    json!(files)
}

fn statuses(scratch: &Scratch, source: &str) -> Value {
    let info = scratch.run(&format!("info {source} packages/app@1.2.0 --json")).json();
    let tree = info["dependencies"].as_array().unwrap();
    Value::Object(tree.iter().map(|entry| (entry["name"].as_str().unwrap().into(), entry["status"].clone())).collect())
}

#[test]
fn each_version_shows_what_its_own_release_reads_in_it() {
    for [release, ..] in RELEASES {
        let scratch = scratch_with(release);
        for source in ["folder", "repo"] {
            let mount = scratch.mount(source);
            assert_eq!(names(mount.path("packages")), ["app@1.2.0", "shapes@1.2.0"]);
            for name in ["shapes", "app"] {
                let (want, root) = (expected(release, name), format!("packages/{name}@1.2.0"));
                let table = |file: &str| toml::from_slice::<Value>(&mount.read(format!("{root}/{file}"))).unwrap();
                assert_eq!(mount.read(format!("files/{name}.masp")), package(release, name));
                assert_eq!(table("exports.toml"), want["exports"], "{release}");
                assert_eq!(each_file(&mount, &format!("{root}/lib"), |data| json!(sha256(data))), want["lib"]);
                assert_eq!(each_file(&mount, &format!("{root}/sections"), |data| json!(data.len())), want["sections"]);

                let manifest = table("manifest.toml");
                assert_eq!(manifest["package"]["kind"], want["kind"]);
                assert_eq!(manifest["bin"]["entrypoint"], want["entrypoint"]);
                for (dependency, digest) in want["dependencies"].as_object().unwrap() {
                    assert_eq!(&manifest["dependencies"][dependency]["digest"], digest);
                }
            }
            scratch.run(&format!("fsck {source}"));
        }
    }
}

#[test]
fn info_gives_the_versions_the_digest_and_the_dependency_tree() {
    for [release, masp, mast] in RELEASES {
        let scratch = scratch_with(release);
        for name in ["shapes", "app"] {
            let info = scratch.run(&format!("info repo packages/{name}@1.2.0 --json")).json();
            assert_eq!([&info["format"], &info["masp_version"], &info["mast_version"]], ["masp", masp, mast]);
            assert_eq!(info["digest"], expected(release, name)["digest"], "{release}");
            assert!(info["verified"].as_str().unwrap().contains("every MAST digest"));
        }
        assert_eq!(statuses(&scratch, "repo"), json!({"os": "vendored", "shapes": "found"}), "{release}");
    }
}

#[test]
fn a_dependency_is_not_met_by_the_same_source_from_another_release() {
    let scratch = Scratch::new();
    scratch.write("folder/app.masp", package("0.36.3", "app"));
    assert_eq!(statuses(&scratch, "folder")["shapes"], "missing");
    scratch.write("folder/shapes.masp", package("0.29.4", "shapes"));
    assert_eq!(statuses(&scratch, "folder")["shapes"], "wrong digest");
}

#[test]
fn a_vendored_dependency_of_an_unknown_version_is_not_called_damaged() {
    let (scratch, mut app) = (Scratch::new(), package("0.36.3", "app"));
    let kernel = app.windows(5).rposition(|window| window == b"MASP\0").unwrap();
    assert!(kernel > 0);
    app[kernel + 5] = 9;
    scratch.write("folder/app.masp", app);
    assert_eq!(statuses(&scratch, "folder")["os"], "unknown format");
    scratch.run("import repo folder/app.masp");
    assert_eq!(statuses(&scratch, "repo")["os"], "unknown format");
    scratch.run("fsck repo");
}

#[test]
fn two_versions_of_a_package_share_the_sections_that_did_not_change() {
    let scratch = scratch_with("0.36.3");
    let mut next = package("0.36.3", "shapes");
    let at = next.windows(5).position(|window| window == b"1.2.0").unwrap();
    next[at + 4] = b'1';
    scratch.write("next.masp", next);
    let before = scratch.objects("repo").len();
    scratch.run("import repo next.masp");
    // The one new object is the splitstream.
    assert_eq!(scratch.objects("repo").len(), before + 1);
    let section = scratch.run("cat repo packages/shapes@1.2.1/sections/debug_info").stdout;
    assert!(scratch.object("repo", &section).exists());
}

#[test]
fn changed_code_is_refused_by_import_and_found_by_fsck() {
    for [release, ..] in RELEASES {
        let scratch = Scratch::new();
        let mut bytes = package(release, "shapes");
        let pushed = bytes.windows(8).position(|window| window == 1000u64.to_le_bytes()).unwrap();
        bytes[pushed] ^= 1;
        scratch.write("folder/shapes.masp", bytes);
        scratch.attempt("import repo folder/shapes.masp").failed_with(&["shapes.masp", "digest does not match"]);
        scratch.attempt("fsck folder").failed_with(&[]);
        assert_eio(scratch.mount("folder").try_read("packages/shapes@1.2.0/exports.toml"));

        scratch.run("import repo --raw folder/shapes.masp");
        assert_eq!(scratch.run("ls repo packages").text(), "");
        scratch.run("fsck repo");
    }
}

#[test]
fn an_unknown_version_is_a_plain_file_and_both_versions_are_named() {
    let intact = package("0.36.3", "shapes");
    let mast_patch_at = intact.windows(4).position(|window| window == b"MAST").unwrap() + 7;
    for (at, found, known) in [(5, "9.0.0", "7.0.0"), (mast_patch_at, "0.0.9", "0.0.4")] {
        let (scratch, mut bytes) = (Scratch::new(), intact.clone());
        bytes[at] = 9;
        scratch.write("folder/later.masp", &bytes);
        let warning = scratch.run("import repo folder/later.masp").stderr;
        assert!(warning.contains(found) && warning.contains(known), "{warning}");
        for source in ["repo", "folder"] {
            let mount = scratch.mount(source);
            assert_eq!(mount.read("files/later.masp"), bytes);
            assert!(names(mount.path("packages")).is_empty());
            assert!(source == "repo" || mount.log().contains(found), "{}", mount.log());
            scratch.run(&format!("fsck {source}"));
        }
    }
}

#[test]
fn what_an_earlier_mpkgfs_stored_as_a_plain_file_opens_as_a_package() {
    let scratch = Scratch::new();
    scratch.shell("tar xf $FIXTURES/masp/stored-as-files.tar.xz");
    let mount = scratch.mount("repo");
    assert_eq!(names(mount.path("files")), ["app.bin", "cut.masp", "math.masp", "shapes.masp"]);
    assert_eq!(names(mount.path("packages")), ["shapes@1.2.0"]);
    let lib = each_file(&mount, "packages/shapes@1.2.0/lib", |data| json!(sha256(data)));
    assert_eq!(lib, expected("0.36.3", "shapes")["lib"]);
    scratch.run("fsck repo");

    for name in ["app.bin", "shapes.masp"] {
        scratch.write(name, mount.read(format!("files/{name}")));
    }
    scratch.run("import repo app.bin shapes.masp");
    assert_eq!(names(scratch.mount("repo").path("packages")), ["app@1.2.0", "shapes@1.2.0"]);
    scratch.run("fsck repo");
}

#[test]
fn a_masp_that_is_imported_raw_stays_a_plain_file() {
    let scratch = Scratch::new();
    scratch.write("shapes.masp", package("0.36.3", "shapes"));
    scratch.run("import repo --raw shapes.masp");
    assert_eq!(scratch.run("ls repo packages").text(), "");
    assert_eq!(scratch.run("cat repo files/shapes.masp").stdout, package("0.36.3", "shapes"));
    scratch.run("fsck repo");
}
