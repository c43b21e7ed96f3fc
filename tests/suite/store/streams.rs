//! The store: importing, the three splitstream dialects, and reading originals back.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::support::archive::Tar;
use crate::support::*;

const REPOSITORY_KINDS: [&str; 4] =
    ["", "--hash sha512", "--stream-format draft", "--hash sha512 --stream-format draft"];
/// Around every size at which the store changes its way.
const EDGE_SIZES: [usize; 13] =
    [0, 1, 64, 65, 4095, 4096, 4097, 131_072, 131_073, 524_289, 2_097_152, 2_097_153, 9_000_001];

fn edge_tar() -> Vec<u8> {
    let tar =
        EDGE_SIZES.iter().fold(Tar::new(), |tar, &size| tar.file(&format!("f{size}"), random_bytes(size as u64, size)));
    (0..600).fold(tar, |tar, n| tar.file(&format!("small/{n}"), random_bytes(n, n as usize % 200))).finish()
}

#[test]
fn random_reads_through_a_mount_equal_the_originals() {
    let scratch = Scratch::new();
    scratch.write("edges.tar", edge_tar());
    scratch.write("plain.bin", random_bytes(1, 3_000_017));
    scratch.write("empty", "");
    scratch.shell("cp $FIXTURES/wasm/original/component.wasm $FIXTURES/packages/hello@0.1.0.mpkg .");
    let inputs = ["edges.tar", "plain.bin", "empty", "component.wasm", "hello@0.1.0.mpkg"];
    let mut rng = fastrand::Rng::with_seed(7);
    for (number, kind) in REPOSITORY_KINDS.iter().enumerate() {
        scratch.run(&format!("init repo{number} {kind}"));
        scratch.run(&format!("import repo{number} {}", inputs.join(" ")));
        let mount = scratch.mount(&format!("repo{number}"));
        for name in inputs {
            let original = scratch.read(name);
            // Past the page cache, so that the daemon sees these very offsets.
            let direct = rustix::fs::OFlags::RDONLY | rustix::fs::OFlags::DIRECT;
            let file = fs::File::from(
                rustix::fs::open(mount.path("files").join(name), direct, rustix::fs::Mode::empty()).unwrap(),
            );
            for _ in 0..150 {
                let (offset, bits) = (rng.usize(..=original.len()), rng.u32(..21));
                let mut buf = vec![0; rng.usize(..=1 << bits)];
                let read = file.read_at(&mut buf, offset as u64).unwrap();
                assert!(
                    buf[..read] == original[offset..original.len().min(offset + buf.len())],
                    "{kind} {name} at {offset}"
                );
            }
            assert!(mount.read(format!("files/{name}")) == original, "{kind} {name}");
        }
        scratch.run(&format!("fsck repo{number}"));
    }
}

#[test]
fn objects_are_named_as_the_fsverity_tool_names_them() {
    let scratch = Scratch::new();
    scratch.write("edges.tar", edge_tar());
    for hash in ["sha256", "sha512"] {
        scratch.shell(&format!("mpkgfs init {hash} --hash {hash}; mpkgfs import {hash} edges.tar"));
        let digests = scratch.shell(&format!("cd {hash}/objects; fsverity digest --hash-alg={hash} */*"));
        assert!(digests.lines().count() > 400);
        for (digest, path) in digests.lines().map(|line| line.split_once(' ').unwrap()) {
            assert_eq!(digest, format!("{hash}:{}", path.replace('/', "")));
        }
    }
}

#[test]
fn repositories_of_other_writers_mount_as_they_are() {
    let expected: serde_json::Value = serde_json::from_slice(&fs::read(fixture("expected.json")).unwrap()).unwrap();
    for (archive, files) in expected["streams"].as_object().unwrap() {
        let scratch = Scratch::new();
        scratch.shell(&format!("mkdir repo; tar -C repo -xf $FIXTURES/{archive}"));
        let (before, mount) = (tree(scratch.path("repo")), scratch.mount("repo"));
        for (name, digest) in files.as_object().unwrap() {
            assert_eq!(sha256(mount.read(format!("files/{name}"))), *digest, "{archive} {name}");
        }
        assert_eq!(mount.read("layers/base.tar/bin/big").len(), 560_000);
        scratch.run("fsck repo");
        assert_eq!(tree(scratch.path("repo")), before, "reading wrote to {archive}");
    }
}

#[test]
fn a_stream_without_a_ref_shows_only_without_meta_json() {
    let scratch = Scratch::new();
    scratch.shell("for r in bootc-1.15 cfsctl-sha256; do mkdir $r; tar -C $r -xf $FIXTURES/repos/$r.tar.gz; rm -r $r/streams/refs/*; done");
    assert!(scratch.run("ls bootc-1.15 files").text().starts_with("oci-layer-sha256:cac172fa"));
    assert_eq!(scratch.run("gc bootc-1.15 --json").json()["removed_objects"], 0);
    assert_eq!(scratch.run("ls cfsctl-sha256 files").text(), "");
}

#[test]
fn cfsctl_reads_what_we_import_and_its_gc_keeps_it() {
    let scratch = Scratch::new();
    scratch.write("edges.tar", edge_tar());
    scratch.shell("cp $FIXTURES/wasm/original/component.wasm $FIXTURES/packages/hello@0.1.0.mpkg .");
    scratch.shell("mpkgfs init repo0; cfsctl --repo repo1 init --insecure");
    for repo in ["repo0", "repo1"] {
        scratch.shell(&format!(
            "mpkgfs import {repo} edges.tar component.wasm hello@0.1.0.mpkg
             cfsctl --repo {repo} cat refs/edges.tar | cmp - edges.tar
             cfsctl --repo {repo} fsck; cfsctl --repo {repo} gc; mpkgfs fsck {repo}
             for f in edges.tar component.wasm hello@0.1.0.mpkg; do mpkgfs cat {repo} files/$f | cmp - $f; done"
        ));
    }
    scratch.run("init draft --stream-format draft");
    scratch.attempt_shell("cfsctl --repo draft fsck").failed_with(&["splitstream-draft"]);
}

#[test]
fn a_second_import_writes_no_object_and_shared_files_are_stored_once() {
    let scratch = Scratch::new();
    let big = random_bytes(1, 3_000_000);
    scratch.write("a.tar", Tar::new().file("x", &big).file("y", &big).finish());
    scratch.write("b.tar", Tar::new().file("z", &big).finish());
    scratch.run("import repo a.tar");
    assert_eq!(scratch.path("repo").metadata().unwrap().mode() & 0o777, 0o700);
    let before = tree(scratch.path("repo"));
    assert_eq!(scratch.run("import repo a.tar --json").json()[0]["new_objects"], 0);
    assert_eq!(tree(scratch.path("repo")), before);
    let second = scratch.run("import repo b.tar --json").json();
    assert_eq!((&second[0]["new_objects"], &second[0]["shared_bytes"]), (&1.into(), &3_000_000.into()));
    let info = scratch.run("info repo --json").json();
    assert_eq!(info["logical_bytes"], scratch.read("a.tar").len() + scratch.read("b.tar").len());
    assert_eq!(
        info["stored_bytes"],
        scratch.objects("repo").iter().map(|path| path.metadata().unwrap().len()).sum::<u64>()
    );
    assert_eq!(scratch.run("info repo layers/b.tar --json").json()["shared_bytes"], 3_000_000);
}

#[test]
fn a_bad_input_names_its_cause_and_leaves_the_repository_as_it_was() {
    let scratch = Scratch::new();
    scratch.write("good", "good");
    scratch.run("import repo good");
    let tar = Tar::new().file("a", random_bytes(1, 5000)).file("b", random_bytes(2, 5000)).finish();
    let (wasm, package) = (
        fs::read(fixture("wasm/original/module.wasm")).unwrap(),
        fs::read(fixture("packages/hello@0.1.0.mpkg")).unwrap(),
    );
    let gzipped = archive::gzip(&tar);
    let cases: [(&str, &[u8], &str); 8] = [
        ("cut-data.tar", &tar[..8000], "truncated"),
        ("cut-extension.tar", &Tar::new().pax(&[("path", b"a")]).unfinished()[..520], "truncated"),
        ("checksum.tar", &[&tar[..5632], b"X", &tar[5633..]].concat(), "checksum"),
        ("cut.tar.gz", &gzipped[..gzipped.len() - 9], "gzip"),
        ("cut.wasm", &wasm[..wasm.len() - 9], "truncated"),
        ("future.wasm", b"\0asm\x07\0\0\0", "version"),
        ("lonely.split.wasm", &fs::read(fixture("wasm/canonical/module.split.wasm")).unwrap(), "missing"),
        ("cut.mpkg", &package[..package.len() - 9], "signature"),
    ];
    let before = tree(scratch.path("repo"));
    for (name, bytes, cause) in cases {
        scratch.write(name, bytes);
        scratch.attempt(&format!("import repo {name}")).failed_with(&[name, cause]);
        assert_eq!(tree(scratch.path("repo")), before, "{name}");
    }
    for (name, bytes, _) in cases {
        scratch.run(&format!("import repo {name} --raw"));
        assert!(scratch.run(&format!("cat repo files/{name}")).stdout == bytes, "{name}");
    }
}

#[test]
fn one_bad_input_does_not_stop_the_others() {
    let scratch = Scratch::new();
    let tar = Tar::new().file("a", random_bytes(1, 5000)).file("b", random_bytes(2, 5000)).finish();
    scratch.write("cut.tar", &tar[..8000]);
    scratch.write("whole.tar", &tar);
    scratch.attempt("import repo cut.tar absent whole.tar").failed_with(&["cut.tar", "absent"]);
    assert_eq!(scratch.run("ls repo files").text(), "whole.tar\n");
    assert_eq!(scratch.run("fsck repo --json").json()["objects"], 3);
}

#[test]
fn names_that_would_escape_or_clash_are_refused() {
    let scratch = Scratch::new();
    scratch.shell("echo 1 > f; mkdir d; echo 2 > d/f; mpkgfs import repo f --name a/b");
    for name in ["../x", "/x", "a//b", "a", "a/b/c", "oci/x", "oci"] {
        scratch.attempt(&format!("import repo f --name {name}")).failed_with(&[name]);
    }
    scratch.attempt("import repo f d/f").failed_with(&["d/f", "earlier input"]);
    scratch.attempt("import repo -").failed_with(&["--name"]);
    assert_eq!(scratch.attempt("import repo f d/f --name x").code, Some(2));
    scratch.attempt("import d f").failed_with(&["neither a repository nor empty"]);
}

#[test]
fn meta_json_decides_what_may_be_read_and_written() {
    let scratch = Scratch::new();
    scratch.shell("echo 1 > f; mpkgfs import repo f");
    let meta = |version: u32, list: &str| {
        scratch.write(
            "repo/meta.json",
            format!(r#"{{"version":{version},"algorithm":"fsverity-sha256-12","features":{{"{list}":["novel"]}}}}"#),
        )
    };
    meta(1, "compatible");
    scratch.run("import repo f");
    meta(1, "read-only-compatible");
    scratch.run("cat repo files/f");
    for command in ["import repo f", "rm repo files/f", "gc repo"] {
        scratch.attempt(command).failed_with(&["novel"]);
    }
    meta(1, "incompatible");
    scratch.attempt("ls repo").failed_with(&["meta.json", "novel"]);
    meta(2, "compatible");
    scratch.attempt("ls repo").failed_with(&["version 2"]);
}

#[test]
fn a_tar_that_was_not_split_by_member_still_shows_as_a_tree() {
    let scratch = Scratch::new();
    scratch.write("edges.tar", edge_tar());
    scratch.shell("mpkgfs init repo --stream-format draft; mpkgfs import repo edges.tar --raw; mkdir gnu; tar -C gnu -xf edges.tar");
    assert_same_tree(scratch.mount("repo").path("layers/edges.tar"), scratch.path("gnu"));
}

#[test]
fn extract_makes_the_whole_copy_or_nothing() {
    let scratch = Scratch::new();
    scratch.shell("mkdir repo gnu empty; tar -C repo -xf $FIXTURES/repos/cfsctl-sha256.tar.gz");
    scratch.shell("mpkgfs cat repo files/base.tar | tar --numeric-owner --xattrs --xattrs-include='*' -xpC gnu");
    for destination in ["new/deep", "empty"] {
        scratch.run(&format!("extract repo layers/base.tar {destination}"));
        assert_same_tree(scratch.path(destination), scratch.path("gnu"));
    }
    scratch.attempt("extract repo layers/base.tar gnu").failed_with(&["exists"]);
    assert_eq!(scratch.run("cat repo images/demo@1/rootfs/bin/sh").stdout, scratch.read("gnu/bin/big"));
    flip(&scratch.objects("repo")[0], 9);
    scratch.attempt("extract repo layers/base.tar new/other").failed_with(&["bin/big", "digest"]);
    assert_eq!(names(scratch.path("new")), ["deep"]);
}
