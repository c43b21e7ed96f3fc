//! A repository stores only what changed between Wasm binaries, and keeps all that they share.

use std::fs;

use crate::support::wasm::*;
use crate::support::*;
use serde_json::json;

const DIALECTS: [&str; 2] = ["", "--hash sha512 --stream-format draft"];

/// Its code compresses to a little over half, and never splits.
fn module(seed: u64) -> Vec<u8> {
    let code: Vec<_> = random_bytes(seed, 900_000).iter().map(|byte| byte % 16).collect();
    [MODULE, &section(10, &code)].concat()
}

/// A new build: some code is added, and an address changes every few hundred bytes.
fn rebuilt(module: &[u8]) -> Vec<u8> {
    let (mut code, mut rng) = (module[12..].to_vec(), fastrand::Rng::with_seed(module.len() as u64));
    for _ in 0..code.len() / 400 {
        let at = rng.usize(..code.len());
        code[at] = rng.u8(..);
    }
    code.splice(1000..1000, random_bytes(1, 5000));
    [MODULE, &section(10, &code)].concat()
}

fn stored_bytes(scratch: &Scratch) -> u64 {
    scratch.objects("repo").iter().map(|path| path.metadata().unwrap().len()).sum()
}

fn added_by(scratch: &Scratch, name: &str) -> u64 {
    let before = stored_bytes(scratch);
    let reported = scratch.run(&format!("import repo {name} --json")).json()[0]["new_bytes"].clone();
    scratch.shell(&format!("mpkgfs cat repo files/{name} | cmp - {name}"));
    assert_eq!(reported, stored_bytes(scratch) - before);
    stored_bytes(scratch) - before
}

/// `old`, and `new` as a delta over it.
fn two_builds(dialect: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("old", module(1));
    scratch.write("new", rebuilt(&module(1)));
    scratch.shell(&format!("mpkgfs init repo {dialect}; mpkgfs import repo old new"));
    assert_eq!(scratch.run("info repo files/new --json").json()["delta_depth"], "1");
    scratch
}

#[test]
fn each_binary_costs_about_what_zstd_needs_for_what_is_new_in_it() {
    for dialect in DIALECTS {
        let (scratch, first) = (Scratch::new(), module(1));
        scratch.write("first", &first);
        scratch.write("unrelated", module(2));
        scratch.write("signed", [MODULE, &custom("signature", &[7; 64]), &first[MODULE.len()..]].concat());
        scratch.write("composed", [COMPONENT, &section(1, &module(2)), &section(1, &first)].concat());
        scratch.write("next", rebuilt(&first));
        scratch.shell(&format!("mpkgfs init repo {dialect}"));
        let zstd = |flags: &str| scratch.shell(&format!("zstd -qc -3 {flags} | wc -c")).trim().parse::<u64>().unwrap();
        for (name, most) in [
            ("first", zstd("first") * 115 / 100),
            ("unrelated", zstd("unrelated") * 115 / 100),
            ("signed", first.len() as u64 / 100),
            ("composed", first.len() as u64 / 100),
            ("next", zstd("--patch-from first next") * 3 / 2),
        ] {
            let added = added_by(&scratch, name);
            assert!(added <= most, "{name} adds {added}, over {most}");
            assert_eq!(added_by(&scratch, name), 0);
        }
        scratch.run("fsck repo");
    }
}

#[test]
fn removing_the_older_binary_frees_what_info_said_and_spares_the_newer() {
    for dialect in DIALECTS {
        let scratch = two_builds(dialect);
        scratch.write("half", [MODULE, &section(10, &module(1)[12..400_000])].concat());
        scratch.run("import repo half");
        for (doomed, survivor) in [("old", "new"), ("new", "half")] {
            let said = scratch.run(&format!("info repo files/{doomed} --json")).json()["exclusive_bytes"].clone();
            let before = stored_bytes(&scratch);
            scratch.shell(&format!("mpkgfs rm repo files/{doomed}; mpkgfs gc repo; mpkgfs fsck repo"));
            assert_eq!(said, before - stored_bytes(&scratch));
            assert!(scratch.mount("repo").read(format!("files/{survivor}")) == scratch.read(survivor));
        }
        assert!(stored_bytes(&scratch) < 300_000, "the frames that only `old` and `new` needed are gone");
        scratch.shell("mpkgfs rm repo files/half; mpkgfs gc repo");
        assert_eq!(stored_bytes(&scratch), 0);
    }
}

#[test]
fn nothing_is_built_on_a_binary_that_was_removed() {
    let scratch = Scratch::new();
    scratch.write("old", module(1));
    scratch.write("new", rebuilt(&module(1)));
    scratch.shell("mpkgfs import repo old; mpkgfs rm repo files/old; mpkgfs import repo new");
    assert_eq!(scratch.run("info repo files/new --json").json()["delta_depth"], "0");
}

#[test]
fn a_binary_that_came_as_an_artifact_serves_as_a_base() {
    let scratch = Scratch::new();
    let blob = |media_type: &str, bytes: &[u8]| {
        scratch.write(format!("layout/blobs/sha256/{}", sha256(bytes)), bytes);
        json!({ "mediaType": media_type, "digest": format!("sha256:{}", sha256(bytes)), "size": bytes.len() })
    };
    let (config, layer) = (blob("application/vnd.wasm.config.v0+json", b"{}"), blob("application/wasm", &module(1)));
    let manifest = json!({ "schemaVersion": 2, "config": config, "layers": [layer] }).to_string();
    let manifest = blob("application/vnd.oci.image.manifest.v1+json", manifest.as_bytes());
    scratch.write("layout/index.json", json!({ "schemaVersion": 2, "manifests": [manifest] }).to_string());
    scratch.write("layout/oci-layout", r#"{"imageLayoutVersion":"1.0.0"}"#);
    scratch.write("new", rebuilt(&module(1)));
    scratch.run("import repo layout --name app:1");
    assert!(added_by(&scratch, "new") < 50_000);
}

#[test]
fn cfsctl_gc_keeps_the_bases_of_a_delta() {
    two_builds("").shell(
        "mpkgfs rm repo files/old; cfsctl --repo repo gc; cfsctl --repo repo fsck; ls repo/streams/wasm* | wc -l | grep -x 1
         mpkgfs fsck repo; mpkgfs cat repo files/new | cmp - new",
    );
}

#[cfg(feature = "remote")]
#[test]
fn a_pushed_delta_reads_without_the_binary_that_it_was_made_over() {
    let scratch = two_builds("");
    scratch.shell("mpkgfs rm repo files/old; mpkgfs push repo www");
    let server = servers::Server::nginx(&scratch, "");
    let mount = scratch.mount(&server.url());
    assert!(mount.read("files/new") == scratch.read("new"));
    assert_eq!(mount.read("wasm/new/digest"), scratch.run("wasm digest new").stdout);
    scratch.run(&format!("fsck {}", server.url()));
}

#[test]
fn a_damaged_base_spoils_both_binaries_until_its_original_heals_both() {
    for dialect in DIALECTS {
        let scratch = two_builds(dialect);
        let objects = scratch.objects("repo");
        flip(&objects[0], 5000);
        fs::remove_file(&objects[1]).unwrap();
        let report = scratch.attempt("fsck repo").text();
        assert!(report.contains("files/old") && report.contains("files/new"), "{report}");
        let mount = scratch.mount("repo");
        assert_eio(mount.try_read("files/old"));
        assert_eio(mount.try_read("files/new"));
        assert_eq!(scratch.run("import repo old --json").json()[0]["healed_objects"], 1);
        scratch.run("fsck repo");
        assert!(mount.read("files/new") == scratch.read("new"));
    }
}

#[test]
fn any_one_object_of_a_delta_can_be_lost_and_its_import_mends_it() {
    let scratch = two_builds("");
    scratch.shell("mpkgfs rm repo files/old; mpkgfs gc repo; mpkgfs tag repo new alias; mv repo sound");
    for object in scratch.objects("sound") {
        scratch.shell("rm -rf repo; cp -a sound repo");
        flip(scratch.path("repo").join(object.strip_prefix(scratch.path("sound")).unwrap()), 20);
        scratch.attempt("cat repo files/alias").failed_with(&["digest"]);
        scratch
            .shell("mpkgfs import repo new; mpkgfs cat repo files/alias | cmp - new; mpkgfs gc repo; mpkgfs fsck repo");
    }
}

#[test]
fn fsck_notices_a_stream_that_leads_to_another_binary() {
    let scratch = two_builds("");
    scratch.shell("cd repo/streams/refs; ln -sf $(readlink $(readlink old)) $(readlink new)");
    let report = scratch.attempt("fsck repo").text();
    assert!(report.contains("where its name says") && report.contains("files/new"), "{report}");
    scratch.shell("mpkgfs import repo new; mpkgfs fsck repo; mpkgfs cat repo files/new | cmp - new");
}

/// A reader of format version 1 takes a stream that begins as split Wasm for a split form.
#[test]
fn a_recipe_cannot_be_taken_for_a_binary() {
    let scratch = two_builds("");
    scratch.shell("cfsctl --repo repo cat refs/new > recipe");
    for command in ["wasm splice recipe -o out", "wasm digest recipe", "import repo recipe"] {
        scratch.attempt(command).failed_with(&["its Wasm version, 02000044, is unknown"]);
    }
}

#[test]
fn importing_a_delta_again_lets_gc_free_a_base_that_has_no_name() {
    for dialect in DIALECTS {
        let scratch = two_builds(dialect);
        assert_eq!(added_by(&scratch, "new"), 0);
        scratch.shell("mpkgfs tag repo new other; mpkgfs rm repo old; mpkgfs gc repo");
        assert!(added_by(&scratch, "new") > 0);
        assert_eq!(added_by(&scratch, "new"), 0);
        scratch
            .shell(&format!("mpkgfs gc repo; mpkgfs fsck repo; mpkgfs init alone {dialect}; mpkgfs import alone new"));
        assert_eq!(scratch.objects("repo").len(), scratch.objects("alone").len());
        assert_eq!(scratch.run("info repo files/other --json").json()["delta_depth"], "0");
    }
}

#[test]
fn info_gives_the_blocks_that_du_counts() {
    let scratch = two_builds("");
    let counted = scratch.shell("du -cB1 repo/*/ | tail -n 1 | cut -f 1");
    assert_eq!(scratch.run("info repo --json").json()["disk_bytes"], counted.trim().parse::<u64>().unwrap());
    assert!(scratch.run("info repo").text().contains("on disk "));
}
