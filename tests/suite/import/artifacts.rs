//! Wasm and packages that are published as OCI artifacts.

use crate::support::archive::{Layout, Tar, gzip};
use crate::support::registry::{Registry, Reply};
use crate::support::servers::Server;
use crate::support::*;
use serde_json::{Value, json};

const IMAGE_CONFIG: &str = "application/vnd.oci.image.config.v1+json";
const EMPTY: &str = "application/vnd.oci.empty.v1+json";
const TAR: &str = "application/vnd.oci.image.layer.v1.tar";
const WASM_TO_OCI: &str = "application/vnd.wasm.content.layer.v1+wasm";

/// A module whose `answer` returns `number`, which is below 64, with 16,000 bytes of a custom section.
fn module(number: u8) -> Vec<u8> {
    let head =
        b"\0asm\x01\0\0\0\x01\x05\x01\x60\0\x01\x7f\x03\x02\x01\0\x07\x0a\x01\x06answer\0\0\x0a\x06\x01\x04\0\x41";
    [&head[..], &[number, 0x0b], b"\0\x82\x7d\x01n", &random_bytes(number.into(), 16_000)].concat()
}

fn blob(layout: &Layout, media_type: &str, bytes: impl AsRef<[u8]>) -> Value {
    let mut descriptor = layout.blob("", bytes.as_ref());
    descriptor["mediaType"] = media_type.into();
    descriptor
}

fn titled(mut layer: Value, title: &str) -> Value {
    layer["annotations"] = json!({"org.opencontainers.image.title": title});
    layer
}

/// Makes it the layout's only entry, tagged `1`. Returns its digest.
fn publish(layout: &Layout, config_type: &str, config: &Value, layers: &[Value]) -> String {
    let (config, media_type) =
        (blob(layout, config_type, config.to_string()), "application/vnd.oci.image.manifest.v1+json");
    let manifest = json!({"schemaVersion": 2, "mediaType": media_type, "config": config, "layers": layers});
    layout.index(vec![("1", blob(layout, media_type, manifest.to_string()))]);
    format!("sha256:{}", sha256(manifest.to_string()))
}

fn wasm_config(diff_ids: &[String]) -> Value {
    json!({"architecture": "wasm", "os": "wasip1", "rootfs": {"type": "layers", "diff_ids": diff_ids}})
}

#[test]
fn a_pulled_artifact_runs_from_the_mount_and_keeps_its_origin_through_gc_and_push() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("layout"));
    let config =
        json!({"architecture": "wasm", "os": "wasip1", "layerDigests": [format!("sha256:{}", sha256(module(42)))]});
    let layer = titled(blob(&layout, "application/wasm", module(42)), "answer.wasm");
    let digest = publish(&layout, "application/vnd.wasm.config.v0+json", &config, &[layer]);
    let server = Server::registry(&scratch, "", "");
    let reference = format!("127.0.0.1:{}/team/answer:1", server.port);
    scratch.shell(&format!("skopeo copy -q --dest-tls-verify=false oci:layout:1 docker://{reference}"));
    scratch.run(&format!("pull repo {reference} --plain-http"));
    scratch.shell(
        "mpkgfs gc repo; cfsctl --repo repo gc; cfsctl --repo repo fsck; mpkgfs fsck repo; mpkgfs push repo www",
    );

    let name = format!("{}.wasm", reference.replace(':', "@"));
    let web = Server::nginx(&scratch, "");
    for source in ["repo".to_owned(), web.url()] {
        let info = scratch.run(&format!("info {source} files/{name} --json")).json();
        assert_eq!([&info["kind"], &info["reference"], &info["source_digest"]], ["wasm", &reference, &digest]);
    }
    let mount = scratch.mount("repo");
    assert!(mount.path("wasm").join(&name).is_dir());
    let cache = std::env::var("MPKGFS_DEV_CACHE").expect("scripts/test installs wasmtime and sets MPKGFS_DEV_CACHE");
    let program = "import sys, wasmtime as w; s = w.Store(); m = w.Module.from_file(s.engine, sys.argv[1]); \
        print(w.Instance(s, m, []).exports(s)[\"answer\"](s))";
    assert_eq!(scratch.shell(&format!("'{cache}/python/bin/python' -c '{program}' mnt0/files/{name}")), "42\n");
}

#[test]
fn each_familys_layout_gives_the_binary_and_shares_it_with_a_loose_one() {
    let scratch = Scratch::new();
    scratch.write("loose.wasm", module(1));
    scratch.run("import repo loose.wasm");
    let component = "application/vnd.bytecodealliance.wasm.component.layer.v0+wasm";
    for (family, config_type, config, layer_type) in [
        ("wasm-to-oci", "application/vnd.wasm.config.v1+json", json!({}), WASM_TO_OCI),
        ("oras", EMPTY, json!({}), TAR),
        ("old-oras", "application/vnd.unknown.config.v1+json", json!({"any": "thing"}), TAR),
        ("runwasi", IMAGE_CONFIG, wasm_config(&[]), component),
        ("diff-id", IMAGE_CONFIG, wasm_config(&[format!("sha256:{}", sha256(module(1)))]), WASM_TO_OCI),
    ] {
        let layout = Layout(&scratch.path(family));
        publish(&layout, config_type, &config, &[blob(&layout, layer_type, module(1))]);
        let report = scratch.run(&format!("import repo {family} --json")).json();
        assert!(report[0]["new_bytes"].as_u64().unwrap() < 1000, "{report}");
        assert!(scratch.run(&format!("cat repo files/{family}@1.wasm")).stdout == module(1));
        assert_eq!(
            scratch.run(&format!("info repo files/{family}@1.wasm --json")).json()["reference"],
            format!("{family}:1")
        );
    }
    assert!(scratch.run("info repo files/loose.wasm --json").json().get("reference").is_none());
    assert!(scratch.run("ls repo images").stdout.is_empty());
    scratch.run("import repo oras --name tool.wasm");
    scratch
        .shell("mpkgfs rm repo files/loose.wasm; mpkgfs gc repo; mpkgfs cat repo files/tool.wasm | cmp - loose.wasm");
}

#[test]
fn a_spin_application_has_its_components_by_name_and_a_new_version_replaces_it_whole() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("app"));
    let [api, web] = [1, 2].map(|number| blob(&layout, WASM_TO_OCI, module(number)));
    let page = blob(&layout, "application/vnd.wasm.content.layer.v1+data", "<p>");
    let bundle = gzip(&Tar::new().file("f", "text").finish());
    let application = json!({"components": [
        {"id": "api", "source": {"digest": api["digest"]}},
        {"id": "web", "source": {"digest": web["digest"]}, "files": [{"digest": page["digest"], "path": "index.html"}]},
    ]});
    let listing = blob(&layout, "application/vnd.fermyon.spin.application.v1+config", application.to_string());
    let packed = blob(&layout, "application/vnd.wasm.content.bundle.v1.tar+gzip", &bundle);
    publish(&layout, IMAGE_CONFIG, &wasm_config(&[]), &[api.clone(), web, page, packed, listing]);
    scratch.shell("mpkgfs import repo app; echo mine > notes; mpkgfs import repo notes --name app@1/notes");
    assert_eq!(scratch.run("ls repo files/app@1").text(), "3\napi.wasm\nnotes\nspin.json\nweb\nweb.wasm\n");
    assert_eq!(scratch.run("ls repo wasm/app@1").text(), "api.wasm\nweb.wasm\n");
    assert_eq!(scratch.run("cat repo files/app@1/web/index.html").text(), "<p>");
    assert!(scratch.run("cat repo files/app@1/3").stdout == bundle);

    publish(&layout, IMAGE_CONFIG, &wasm_config(&[]), &[api]);
    scratch.run("import repo app");
    assert_eq!(scratch.run("ls repo files/app@1").text(), "notes\n");
    assert!(scratch.run("cat repo files/app@1.wasm").stdout == module(1));
}

#[test]
fn a_layer_is_fetched_once_whether_the_pull_before_failed_or_not() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("app"));
    publish(&layout, EMPTY, &json!({}), &[1, 2].map(|number| blob(&layout, "application/wasm", module(number))));
    let registry = Registry::new(scratch.path("app"));
    let pull = format!("pull repo {}/app:1 --plain-http --name app:1", registry.host);
    let fetched = || registry.take_log().iter().filter(|request| request.path.contains("/blobs/")).count();
    registry.set(|request| request.path.ends_with(&sha256(module(2))).then(|| Reply::new(404, "")));
    scratch.attempt(&pull).failed_with(&["404"]);
    assert_eq!((fetched(), scratch.run("ls repo files").text()), (2, String::new()));
    registry.set(|_| None);
    for expected in [1, 0] {
        scratch.shell(&format!("mpkgfs {pull}; mpkgfs gc repo"));
        assert_eq!(fetched(), expected);
        assert!(scratch.run("cat repo files/app@1/0.wasm").stdout == module(1));
    }
}

#[test]
fn a_title_that_is_unsafe_or_taken_gives_way_to_the_layers_position() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("app"));
    let titles = ["a", "a", "a/b", "../../up", "/etc/passwd", ""];
    publish(&layout, EMPTY, &json!({}), &titles.map(|title| titled(blob(&layout, TAR, title), title)));
    scratch.run("import repo app");
    assert_eq!(scratch.run("ls repo files").text(), "app@1\n");
    assert_eq!(scratch.run("ls repo files/app@1").text(), "1\n2\n3\n4\n5\na\n");
    assert_eq!(scratch.run("cat repo files/app@1/3").text(), "../../up");
}

#[test]
fn a_package_appears_in_packages_and_a_wrong_layer_leaves_nothing() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("app"));
    let package = std::fs::read(fixture("packages/hello@0.1.0.mpkg")).unwrap();
    publish(
        &layout,
        EMPTY,
        &json!({}),
        &[blob(&layout, TAR, &package), titled(blob(&layout, "text/plain", "hi"), "README")],
    );
    let readme = scratch.path("app/blobs/sha256").join(sha256("hi"));
    flip(&readme, 0);
    scratch.attempt("import repo app").failed_with(&[&sha256("hi"), "does not match its digest"]);
    assert!(scratch.objects("repo").is_empty());
    flip(&readme, 0);
    scratch.shell("mpkgfs import repo app; mpkgfs fsck repo");
    assert_eq!(scratch.run("ls repo packages").text(), "hello@0.1.0\n");
    assert!(scratch.run("cat repo files/app@1.mpkg").stdout == package);
    assert_eq!(scratch.run("info repo packages/hello@0.1.0 --json").json()["reference"], "app:1");
}

#[test]
fn a_repository_of_draft_streams_takes_an_artifact_and_says_what_it_cannot_keep() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("app"));
    publish(&layout, EMPTY, &json!({}), &[blob(&layout, "application/wasm", module(1))]);
    scratch.run("init repo --stream-format draft");
    assert!(scratch.run("import repo app").stderr.contains("cannot note where"));
    assert!(scratch.run("cat repo files/app@1.wasm").stdout == module(1));
}

#[test]
fn a_file_that_is_named_like_a_folder_of_other_artifacts_leaves_them_alone() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("layout"));
    let import = |name: &str, layers: &[Value]| {
        publish(&layout, EMPTY, &json!({}), layers);
        scratch.run(&format!("import repo layout --name {name}"));
        scratch.run("ls repo files/team").text()
    };
    let [first, second] = [1, 2].map(|number| blob(&layout, WASM_TO_OCI, module(number)));
    import("team/app:1", &[first]);
    let notes = titled(blob(&layout, "text/plain", "text"), "notes");
    assert_eq!(import("team.wasm", &[second.clone(), notes]), "app@1.wasm\nnotes\n");
    assert_eq!(import("team.wasm", &[second]), "app@1.wasm\n");
}

#[test]
fn a_pull_that_got_over_a_fault_and_is_then_refused_names_nothing() {
    let scratch = Scratch::new();
    let (layout, registry) = (Layout(&scratch.path("layout")), Registry::new(scratch.path("layout")));
    let mut moved = titled(blob(&layout, "text/plain", "first"), "a");
    moved["urls"] = json!([format!("http://{}/moved", registry.host)]);
    publish(&layout, EMPTY, &json!({}), &[moved, titled(blob(&layout, "text/plain", "second"), "b")]);
    registry.set(|request| match &*request.path {
        "/moved" => Some(Reply::new(200, "first")),
        path => path.ends_with(&sha256("first")).then(|| Reply::new(404, "")),
    });
    scratch.shell("echo mine > notes; mpkgfs import repo notes --name app@1/b/notes");
    let pull = format!("pull repo {}/app:1 --plain-http --name app:1", registry.host);
    scratch.attempt(&pull).failed_with(&["both a file and a folder"]);
    assert_eq!(scratch.run("ls repo files/app@1").text(), "b\n");
}

#[test]
fn an_artifact_and_a_file_of_one_import_do_not_replace_each_other() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("app"));
    publish(&layout, EMPTY, &json!({}), &[blob(&layout, "application/wasm", module(1))]);
    scratch.write("app@1.wasm", module(2));
    for (inputs, first) in [("app app@1.wasm", 1), ("app@1.wasm app", 2)] {
        scratch.attempt(&format!("import repo {inputs}")).failed_with(&["an earlier", "--name"]);
        assert!(scratch.run("cat repo files/app@1.wasm").stdout == module(first));
    }
}

#[test]
fn the_package_of_an_artifact_that_failed_counts_for_nothing() {
    let scratch = Scratch::new();
    scratch.shell(
        "cp -r $FIXTURES/../../samples/hello .; mpkgfs pack hello -o old.mpkg
         mkdir -p hello/etc; echo > hello/etc/more; mpkgfs pack hello -o new.mpkg",
    );
    let layout = Layout(&scratch.path("app"));
    let broken = blob(&layout, "application/wasm", b"\0asm\x01\0\0\0\x01\xff");
    publish(&layout, EMPTY, &json!({}), &[blob(&layout, TAR, scratch.read("new.mpkg")), broken]);
    // It is no rival to a later input, and has not removed one either.
    for (arguments, kept) in [("old.mpkg", "old.mpkg\n"), ("new.mpkg --force", "new.mpkg\n")] {
        scratch.attempt(&format!("import repo app {arguments}")).failed_with(&["malformed"]);
        assert_eq!(scratch.run("ls repo files").text(), kept);
    }
}

#[test]
fn a_whole_binary_needs_nothing_of_the_working_directory() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("app"));
    publish(&layout, EMPTY, &json!({}), &[blob(&layout, "application/wasm", module(1))]);
    scratch.shell(&format!(
        "cp \"$(command -v mpkgfs)\" .; mkdir -m 700 private; mkdir -m 777 open; top=$PWD; cd private
         {AS_NOBODY} $top/mpkgfs import $top/open/repo $top/app"
    ));
}
