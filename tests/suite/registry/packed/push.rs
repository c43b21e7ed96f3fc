//! `push` to a registry.

use serde_json::{Value, json};

use super::{FILE_BYTES, Site, content, layer_of};
use crate::support::archive::{Layout, gzip, host_architecture};
use crate::support::copies::RegistrySite;
use crate::support::podman::{Podman, busybox_layer};
use crate::support::servers::Fault;
use crate::support::{fixture, flip, sha256};

#[test]
fn a_copy_is_added_beside_the_image_once_and_needs_the_same_config() {
    let site = Site::new();
    site.publish("app:1", &[layer_of(0..3), layer_of(3..5)]);
    let before = site.digest("app:1");
    let report = site.push("app:1", "");
    assert_eq!((&report["digest"], &report["uploaded"]), (&before.clone().into(), &false.into()));
    assert_eq!(site.digest("app:1"), before);
    assert_eq!(report["packed_copy"]["digest"], site.digest(&site.copy_of("app:1")));
    let again = site.push("app:1", "");
    assert_eq!(again["packed_copy"]["digest"], report["packed_copy"]["digest"]);
    assert_eq!(again["packed_copy"]["uploaded_bytes"], 0);

    site.import("other:1", &[layer_of(9..10)]);
    let push = |rest: &str| site.scratch.attempt(&format!("push repo {} {rest}", site.watched("app:1")));
    push("--item other:1").failed_with(&["another image", "--force"]);
    push("").failed_with(&["has no 127.0.0.1", "--item"]);
    site.scratch.write("note", "text");
    site.scratch.run("import repo note");
    push("--item note").failed_with(&["files/note", "images, Wasm and packages"]);
    site.scratch.attempt("push repo docker://app:1").failed_with(&["name its registry"]);
    assert_eq!(site.digest("app:1"), before);
    let replaced = push("--item other:1 --force").succeeded().text();
    assert!(site.digest("app:1") != before && replaced.contains(&site.digest("app:1")), "{replaced}");
}

#[test]
fn a_missing_image_is_uploaded_and_podman_runs_it() {
    let site = Site::new();
    let name = site.direct("team/app:1");
    site.import(&name, &[busybox_layer(), layer_of(0..2), layer_of(0..2)]);
    let said = site.scratch.run(&format!("push repo docker://{name} --plain-http")).text();
    assert!(said.contains(&site.digest("team/app:1")), "{said}");
    let seen = Podman::new(&site.scratch).shell(&format!("podman run --rm {name} /bin/busybox sha256sum /f1"));
    assert_eq!(seen, format!("{}  /f1\n", sha256(content(1))));

    // An image whose blobs the registry has keeps its digest under another tag.
    site.publish("team/app:2", &[layer_of(5..6)]);
    site.scratch.run(&format!("pull repo {} --name team/app:3", site.watched("team/app:2")));
    assert_eq!(site.push("team/app:3", "")["digest"], site.digest("team/app:2"));
}

#[test]
fn in_an_index_the_copy_is_of_the_items_platform_and_the_index_is_never_replaced() {
    let site = Site::new();
    let (layout, layers) = (site.scratch.path("index"), [[layer_of(0..1)], [layer_of(1..2)]]);
    let layout = Layout(&layout);
    let entry = |layers: &[Vec<u8>], architecture: &str| {
        let mut entry = layout.manifest(layers, &Layout::config(layers, architecture));
        entry["platform"] = json!({"os": "linux", "architecture": architecture});
        entry
    };
    let manifests = [entry(&layers[0], host_architecture()), entry(&layers[1], "s390x")];
    let index =
        json!({"schemaVersion": 2, "mediaType": "application/vnd.oci.image.index.v1+json", "manifests": manifests});
    layout.index(vec![("1", layout.blob("index.v1+json", index.to_string().as_bytes()))]);
    site.scratch
        .shell(&format!("skopeo copy -q --all --dest-tls-verify=false oci:index:1 docker://{}", site.direct("app:1")));
    site.scratch.run("import repo index --platform linux/s390x --name app:1");
    assert_eq!(site.push("app:1", "")["digest"], manifests[1]["digest"]);

    let cat = |file: &str, flags: &str| {
        site.scratch.run(&format!("cat {} {}/rootfs/{file} {flags}", site.watched("app:1"), site.path_of("app:1")))
    };
    let (lazy, whole) = (cat("f1", "--platform linux/s390x"), cat("f0", ""));
    assert!(lazy.stdout == content(1) && lazy.stderr.is_empty(), "{}", lazy.stderr);
    assert!(whole.stdout == content(0) && whole.stderr.contains("no packed copy"), "{}", whole.stderr);

    site.import("app:1", &[layer_of(7..8)]);
    site.scratch
        .attempt(&format!("push repo {} --item app:1 --force", site.watched("app:1")))
        .failed_with(&["never replaced"]);
}

#[test]
fn a_new_version_adds_only_its_new_files_and_outlives_the_old_one_through_the_registrys_gc() {
    let site = Site::new();
    site.publish("app:1", &[layer_of(0..200)]);
    site.push("app:1", "");
    site.publish("app:2", &[layer_of(3..203)]);
    let before = site.stored_bytes();
    assert!(site.push("app:2", "")["packed_copy"]["reused_packs"].as_u64().unwrap() >= 3);
    assert!(site.stored_bytes() - before < 4 * FILE_BYTES, "{}", site.stored_bytes() - before);

    let old_copy = site.copy_of("app:1");
    assert_eq!(site.push("app:2", "--prune")["pruned"], json!([]));
    site.delete("app:1");
    assert_eq!(site.push("app:2", "--prune")["pruned"], json!([old_copy.strip_prefix("app:")]));
    site.collect_garbage("--delete-untagged");
    let checked = site.scratch.run(&format!("fsck {}", site.watched("app:2")));
    assert_eq!(checked.stderr, "");

    site.delete(&site.copy_of("app:2"));
    site.collect_garbage("");
    assert!(site.stored_bytes() < gzip(&layer_of(3..203)).len() + 10_000, "{}", site.stored_bytes());
    assert_eq!(site.tags("app"), ["2"]);
}

#[test]
fn a_long_line_of_versions_does_not_rest_on_ever_more_packs() {
    let site = Site::new();
    for version in 0..30 {
        // Each version replaces some files, and adds one that stays.
        let name = format!("app:{version}");
        site.import(&name, &[layer_of((version * 3..version * 3 + 12).chain(1000..1000 + version))]);
        site.push(&name, "");
        let copy: Value = serde_json::from_str(&site.manifest(&site.copy_of(&name))).unwrap();
        let sizes: Vec<_> =
            copy["layers"].as_array().unwrap().iter().map(|blob| blob["size"].as_u64().unwrap()).collect();
        let needed = (12 + version) * FILE_BYTES as u64;
        assert!(sizes.len() <= 20 && sizes.iter().sum::<u64>() < needed * 3 / 2, "{version}: {sizes:?}");
    }
    assert_eq!(site.scratch.run(&format!("fsck {}", site.watched("app:29"))).stderr, "");
}

#[test]
fn an_interrupted_push_shows_nothing_and_resumes() {
    let site = Site::new();
    site.import("app:1", &[layer_of(0..200)]);
    site.proxy
        .set(|head| if head.starts_with("PUT") && head.contains(".mpkgfs") { Fault::Status(400) } else { Fault::None });
    site.scratch.attempt(&format!("push repo {} --item app:1", site.watched("app:1"))).failed_with(&["400"]);
    assert!(!site.scratch.path("registry/docker/registry/v2/repositories/app/_manifests/tags").exists());

    // Every request now fails once.
    let mut seen = std::collections::HashSet::new();
    site.proxy.set(move |head| {
        if seen.insert(head.split(['?', '\r']).next().unwrap().to_owned()) && !head.contains("uploads/") {
            Fault::Status(503)
        } else {
            Fault::None
        }
    });
    site.proxy.take_log();
    assert_eq!(site.push("app:1", "")["packed_copy"]["uploaded_packs"], 0);
    let sent = |(head, _): &(String, usize)| {
        crate::support::servers::header(head, "content-length").map_or(0, |length| length.parse().unwrap())
    };
    assert!(site.proxy.take_log().iter().map(sent).sum::<usize>() < FILE_BYTES);
    site.proxy.set(|_| Fault::None);
    site.scratch.run(&format!("fsck {}", site.watched("app:1")));
}

#[test]
fn a_recorded_start_goes_along() {
    let site = Site::new();
    site.publish("app:1", &[layer_of(0..50)]);
    let first = site.push("app:1", "");
    site.scratch.shell(
        "mkdir mnt; mpkgfs mount repo mnt --record; cat mnt/images/app@1/rootfs/f{3,40} >/dev/null; mpkgfs unmount mnt",
    );
    let second = site.push("app:1", "");
    assert_eq!(
        (&second["packed_copy"]["has_recorded_start"], &second["packed_copy"]["uploaded_packs"]),
        (&true.into(), &1.into())
    );
    // The copy that it replaces would keep its packs from the registry's gc.
    let earlier = format!(
        "skopeo inspect --raw --tls-verify=false docker://{}@{}",
        site.direct("app"),
        first["packed_copy"]["digest"].as_str().unwrap()
    );
    site.scratch.attempt_shell(&earlier).failed_with(&["unknown"]);

    site.downloaded();
    let mount = site.scratch.mount(&site.watched("app:1"));
    for seed in [3, 40] {
        assert!(mount.read(format!("{}/rootfs/f{seed}", site.path_of("app:1"))) == content(seed));
    }
    assert!(site.downloaded() < 3 * FILE_BYTES);
}

#[test]
fn wasm_and_packages_go_as_artifacts_that_skopeo_and_pull_fetch() {
    let site = Site::new();
    site.scratch.write("module.wasm", b"\0asm\x01\0\0\0");
    let mut files = vec![site.scratch.path("module.wasm")];
    if cfg!(feature = "miden") {
        site.scratch.shell("mpkgfs cat $FIXTURES/packages packages/hello@0.1.0/component.wasm > component.wasm");
        files.extend([
            site.scratch.path("component.wasm"),
            fixture("packages/math.masp"),
            fixture("packages/hello@0.1.0.mpkg"),
        ]);
    }
    for (number, file) in files.iter().enumerate() {
        let (item, bytes) = (file.file_name().unwrap().to_str().unwrap(), std::fs::read(file).unwrap());
        let (name, url) = (format!("tool:{number}"), site.watched(&format!("tool:{number}")));
        site.scratch.run(&format!("import repo {}", file.display()));
        assert_eq!(site.scratch.run(&format!("push repo {url} --item {item} --json")).json()["uploaded"], true);
        site.scratch
            .shell(&format!("skopeo copy -q --src-tls-verify=false docker://{} dir:out{number}", site.direct(&name)));
        assert!(site.scratch.read(format!("out{number}/{}", sha256(&bytes))) == bytes);

        let pulled = site.scratch.run(&format!("pull other {url} --json")).json();
        assert!(site.scratch.run(&format!("cat other {}", pulled[0]["path"].as_str().unwrap())).stdout == bytes);
        assert_eq!(site.scratch.run(&format!("push other {url} --json")).json()["uploaded"], false);
    }
    site.scratch.write("second.wasm", b"\0asm\x01\0\0\0\0\x02\x01a");
    site.scratch.run("import repo second.wasm");
    site.scratch.attempt(&format!("push repo {} --item second.wasm", site.watched("tool:0"))).failed_with(&["--force"]);
}

#[test]
fn a_repair_replaces_the_blobs_that_the_registry_has_damaged() {
    let site = Site::new();
    site.publish("app:1", &[layer_of(0..10)]);
    site.push("app:1", "");
    let fsck = || site.scratch.attempt(&format!("fsck {}", site.watched("app:1"))).code;
    // The map comes first, and the pack of data last.
    for position in [0, 2] {
        let copy: Value = serde_json::from_str(&site.manifest(&site.copy_of("app:1"))).unwrap();
        let hex = copy["layers"][position]["digest"].as_str().unwrap().strip_prefix("sha256:").unwrap();
        flip(site.scratch.path(format!("registry/docker/registry/v2/blobs/sha256/{}/{hex}/data", &hex[..2])), 100);
        assert_eq!(fsck(), Some(1));
        site.push("app:1", "--repair");
        assert_eq!(fsck(), Some(0));
    }
}

#[test]
fn a_push_does_without_the_list_of_tags() {
    let site = Site::new();
    site.publish("app:1", &[layer_of(0..1)]);
    site.proxy.set(|head| if head.contains("/tags/list") { Fault::Status(400) } else { Fault::None });
    let warned = site.scratch.run(&format!("push repo {} --item app:1", site.watched("app:1"))).stderr;
    assert!(warned.contains("less is reused"), "{warned}");
}
