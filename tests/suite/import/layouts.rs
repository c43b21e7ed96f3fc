//! Importing layouts and archives that hold more than one image, or hold it in skopeo's own way.

use crate::support::archive::{Layout, Tar, host_architecture};
use crate::support::registry::Registry;
use crate::support::*;
use serde_json::{Value, json};

fn layer(text: &str) -> Vec<u8> {
    Tar::new().file("f", text).finish()
}

fn image(layout: &Layout, architecture: &str, layers: &[Vec<u8>]) -> Value {
    let mut descriptor = layout.manifest(layers, &Layout::config(layers, architecture));
    descriptor["platform"] = json!({"os": "linux", "architecture": architecture});
    descriptor
}

fn index(layout: &Layout, manifests: &[Value]) -> Value {
    layout.blob("index.v1+json", json!({"schemaVersion": 2, "manifests": manifests}).to_string().as_bytes())
}

/// A manifest with one layer of a type of its own.
fn artifact(layout: &Layout, config: &Value, layer_type: &str, bytes: &[u8]) -> Value {
    let mut layer = layout.blob("", bytes);
    layer["mediaType"] = layer_type.into();
    let config = layout.blob("config.v1+json", config.to_string().as_bytes());
    layout.blob(
        "manifest.v1+json",
        json!({"schemaVersion": 2, "config": config, "layers": [layer]}).to_string().as_bytes(),
    )
}

#[test]
fn a_folder_from_skopeo_and_a_tar_of_it_import_as_the_image() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("layout"));
    let images =
        ["s390x", host_architecture()].map(|architecture| image(&layout, architecture, &[layer(architecture)]));
    layout.index(vec![("t", index(&layout, &images))]);
    scratch.shell(
        "skopeo copy -q oci:layout:t dir:one; skopeo copy -q --all oci:layout:t dir:all
         skopeo copy -q --format v2s2 oci:layout:t dir:docker; tar -czf packed.tgz -C one .
         mpkgfs import repo one all docker packed.tgz; mpkgfs import repo all --platform linux/s390x --name other",
    );
    for name in ["one", "all", "docker", "packed"] {
        assert_eq!(scratch.run(&format!("cat repo images/{name}@latest/rootfs/f")).text(), host_architecture());
    }
    assert_eq!(scratch.run("cat repo images/other@latest/rootfs/f").text(), "s390x");
}

#[test]
fn nothing_that_stands_beside_an_image_stops_it() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("app"));
    let good = image(&layout, host_architecture(), &[layer("good")]);
    let payload = br#"{"signed": true}"#;
    let cosign = json!({"os": "", "architecture": "", "rootfs": {"diff_ids": [format!("sha256:{}", sha256(payload))]}});
    let signature = artifact(&layout, &cosign, "application/vnd.dev.cosign.simplesigning.v1+json", payload);
    let signature_tag = format!("{}.sig", good["digest"].as_str().unwrap().replace(':', "-"));
    let foreign = ["s390x", "riscv64"].map(|architecture| image(&layout, architecture, &[layer(architecture)]));
    let hollow = image(&layout, "mips", &[layer("gone")]);
    std::fs::remove_file(scratch.path("app/blobs/sha256").join(sha256(archive::gzip(&layer("gone"))))).unwrap();
    let mut unknown = layout.blob("", b"not JSON");
    unknown["mediaType"] = "application/vnd.example.notes".into();
    layout.index(vec![
        (&signature_tag, signature.clone()),
        ("signature", signature),
        (
            "chart",
            artifact(&layout, &json!({"name": "chart"}), "application/vnd.cncf.helm.chart.content.v1.tar+gzip", b"x"),
        ),
        ("broken-wasm", artifact(&layout, &json!({}), "application/wasm", b"\0asm\x01\0\0\0\x01\xff")),
        ("elsewhere", index(&layout, &foreign)),
        ("hollow", hollow),
        ("notes", unknown),
        ("sha512", json!({"mediaType": good["mediaType"], "digest": format!("sha512:{}", "0".repeat(128)), "size": 1})),
        ("good", good),
    ]);
    let said = scratch.run("import repo app").stderr;
    for passed_over in [".sig", "signature", "chart", "broken-wasm", "elsewhere", "hollow", "notes", "sha512"] {
        assert!(said.lines().any(|line| line.contains(passed_over) && line.contains("passed over")), "{said}");
    }
    scratch.run("import repo app --name named:1");
    assert_eq!(scratch.run("ls repo images").text(), "app@good\nnamed@1\n");
    assert_eq!(scratch.run("ls repo files").text().lines().count(), 1);
    scratch.run("import other app --platform linux/riscv64");
    assert_eq!(scratch.run("ls other images").text(), "app@elsewhere\n");
}

#[test]
fn a_variant_that_is_not_offered_falls_back_to_an_older_one() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("app"));
    let images = ["v5", "v6", "v8"].map(|variant| {
        let mut descriptor = image(&layout, "arm", &[layer(variant)]);
        descriptor["platform"]["variant"] = variant.into();
        descriptor
    });
    layout.index(vec![("t", index(&layout, &images))]);
    scratch.run("import repo app --platform linux/arm/v7");
    assert_eq!(scratch.run("cat repo images/app@t/rootfs/f").text(), "v6");
}

#[test]
fn a_name_that_is_too_long_is_refused_as_such() {
    let scratch = Scratch::new();
    Layout(&scratch.path("app")).image("t", &[layer("text")]);
    let name = format!("registry.test/{}:{}", ["g".repeat(20).as_str(); 5].join("/"), "t".repeat(128));
    scratch.attempt(&format!("import repo app --name {name}")).failed_with(&["too long", "255"]);
}

#[test]
fn a_layer_that_five_images_share_is_read_once() {
    const BASE_BYTES: usize = 2 << 20;
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("five"));
    let base = Tar::new().file("base", random_bytes(1, BASE_BYTES)).finish();
    let tags = ["1", "2", "3", "4", "5"];
    layout.index(tags.map(|tag| (tag, image(&layout, host_architecture(), &[base.clone(), layer(tag)]))).into());

    // As `docker save` wrote it before version 25: a layer's other places are symlinks to the first.
    let (mut saved, mut listed) = (Tar::new().file("base.tar", &base), Vec::new());
    for tag in tags {
        let config = Layout::config(&[base.clone(), layer(tag)], host_architecture()).to_string();
        let [link, top, config_name] = [format!("{tag}/layer.tar"), format!("{tag}.tar"), format!("{tag}.json")];
        saved = saved.symlink(&link, "../base.tar").file(&top, layer(tag)).file(&config_name, config);
        listed.push(json!({"Config": config_name, "RepoTags": [format!("five:{tag}")], "Layers": [link, top]}));
    }
    scratch.write("five.tar", saved.file("manifest.json", json!(listed).to_string()).finish());

    for input in ["five", "five.tar"] {
        // A process's counters take in those of the children that it has waited for.
        let script = format!("mpkgfs import repo-{input} {input} >&2; awk '/^rchar/ {{print $2}}' /proc/$$/io; true");
        let read: usize = scratch.shell(&script).trim().parse().unwrap();
        assert!((BASE_BYTES..2 * BASE_BYTES).contains(&read), "{input}: {read}");
        assert_eq!(scratch.run(&format!("ls repo-{input} images/five@5/rootfs")).text(), "base\nf\n");
    }
}

#[test]
fn one_large_config_under_many_manifests_cannot_fill_the_memory() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("many"));
    let mut config = Layout::config(&[], host_architecture());
    config["comment"] = "x".repeat(15 << 20).into();
    let config = layout.blob("config.v1+json", config.to_string().as_bytes());
    let tags: Vec<_> = (0..20).map(|number| format!("t{number}")).collect();
    let mut entries = Vec::new();
    for tag in &tags {
        let manifest = json!({"schemaVersion": 2, "config": config, "layers": [], "annotations": {"tag": tag}});
        entries.push((tag.as_str(), layout.blob("manifest.v1+json", manifest.to_string().as_bytes())));
    }
    layout.index(entries);
    scratch.attempt("import repo many").failed_with(&["many", "manifests and configs have over"]);
}

#[test]
fn an_old_docker_archive_for_another_platform_is_imported_with_a_warning() {
    let scratch = Scratch::new();
    let config = Layout::config(&[layer("text")], "s390x").to_string();
    let listed = json!([{"Config": "c.json", "RepoTags": ["app:1"], "Layers": ["l.tar"]}]).to_string();
    let saved = Tar::new().file("manifest.json", listed).file("c.json", config).file("l.tar", layer("text"));
    scratch.write("saved.tar", saved.finish());
    assert!(scratch.run("import repo saved.tar").stderr.contains("app:1: the image is for linux/s390x"));
    assert_eq!(scratch.run("import repo saved.tar --platform linux/s390x").stderr, "");
}

#[test]
fn a_layer_that_ends_inside_a_header_is_refused_whether_or_not_the_repository_has_the_tar() {
    let whole = Tar::new().file("a", random_bytes(1, 512)).pax(&[("mtime", b"1")]).file("b", "").finish();
    // The first ends inside a header, and the second after an extension header.
    for (length, format) in [(1100, "current"), (2048, "draft")] {
        let (scratch, cut) = (Scratch::new(), whole[..length].to_vec());
        scratch.write("cut.tar", &cut);
        Layout(&scratch.path("layout")).image("t", &[cut]);
        scratch.shell(&format!("tar -C layout -cf saved.tar .; mpkgfs init repo --stream-format {format}"));
        let registry = Registry::new(scratch.path("layout"));
        let pull = format!("pull repo {}/app:t --plain-http", registry.host);
        let refusals = || {
            [&pull, "import repo layout", "import repo saved.tar"]
                .map(|command| scratch.attempt(command).failed_with(&["truncated in the headers", "byte 1024"]).stderr)
        };
        let before = refusals();
        scratch.run("import repo cut.tar");
        assert_eq!(refusals(), before);
        assert_eq!(scratch.run("ls repo images").text(), "");
    }
}
