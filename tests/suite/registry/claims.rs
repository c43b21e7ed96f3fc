//! Which of a manifest's claims `containers-storage/` passes on to podman, when `pull` has skipped a layer,
//! and which digests it gives for an image.

use crate::support::archive::{Layout, Tar, gzip, host_architecture};
use crate::support::registry::{Registry, Reply};
use crate::support::servers::Server;
use crate::support::*;
use serde_json::{Value, json};

fn layer(number: u64) -> Vec<u8> {
    // cfsctl wants a /usr.
    Tar::new().directory("usr", 0o755).file("usr/f", random_bytes(number, 1000)).finish()
}

fn blob(number: u64) -> String {
    format!("sha256:{}", sha256(gzip(&layer(number))))
}

/// Serves `one` with layer 1, `two` with layers 1 and 2, and `liar`, which says that blob 3 holds layer 1.
/// `docker` is `one` as a Docker manifest, and `first` and `second` are two indexes that list it.
struct Served {
    scratch: Scratch,
    registry: Registry,
}

impl Served {
    fn new() -> Self {
        let scratch = Scratch::new();
        let layout = Layout(&scratch.path("layout"));
        let image = |blobs: &[Vec<u8>], layers: &[Vec<u8>]| {
            layout.manifest(blobs, &Layout::config(layers, host_architecture()))
        };
        let layers = [1, 2, 3].map(layer);
        let one = image(&layers[..1], &layers[..1]);
        let path = format!("layout/blobs/{}", one["digest"].as_str().unwrap().replace(':', "/"));
        let docker = String::from_utf8(scratch.read(path)).unwrap();
        let docker = docker.replace("oci.image.config", "docker.container.image");
        let docker = docker.replace("oci.image.manifest.v1", "docker.distribution.manifest.v2");
        let docker = layout.blob("manifest.v1+json", docker.as_bytes());
        let index = |note: &str| {
            let index = json!({"schemaVersion": 2, "manifests": [docker], "annotations": {"note": note}});
            layout.blob("index.v1+json", index.to_string().as_bytes())
        };
        layout.index(vec![
            ("one", one),
            ("docker", docker.clone()),
            ("first", index("first")),
            ("second", index("second")),
            ("two", image(&layers[..2], &layers[..2])),
            ("liar", image(&layers[2..], &layers[..1])),
        ]);
        Layout(&scratch.path("one")).image("t", &layers[..1]);
        scratch.write("1.tar", layer(1));
        Self { registry: Registry::new(scratch.path("layout")), scratch }
    }

    fn command(&self, tag: &str) -> String {
        format!("pull repo {}/app:{tag} --plain-http --name app:{tag}", self.registry.host)
    }

    /// Returns the numbers of the blobs that were fetched.
    fn pull(&self, tag: &str) -> Vec<u64> {
        self.registry.take_log();
        self.scratch.run(&self.command(tag));
        let log = self.registry.take_log();
        (1..=3).filter(|&number| log.iter().any(|request| request.path.ends_with(&blob(number)))).collect()
    }

    /// The numbers of the blobs that podman is told it need not fetch.
    fn offered(&self, source: &str) -> Vec<u64> {
        let layers = self.scratch.run(&format!("cat {source} containers-storage/overlay-layers/layers.json")).text();
        (1..=3).filter(|&number| layers.contains(&blob(number))).collect()
    }

    /// The registry's tags whose documents podman is given, each under its digest.
    fn documents(&self, source: &str) -> Vec<String> {
        let images = self.scratch.run(&format!("cat {source} containers-storage/overlay-images/images.json")).text();
        let index: Value = serde_json::from_slice(&self.scratch.read("layout/index.json")).unwrap();
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let is_given = |entry: &&Value| images.contains(&format!(r#""manifest-{0}":"{0}""#, text(&entry["digest"])));
        let given = index["manifests"].as_array().unwrap().iter().filter(is_given);
        given.map(|entry| text(&entry["annotations"]["org.opencontainers.image.ref.name"])).collect()
    }
}

#[test]
fn a_claim_that_nobody_checked_is_held_back_in_either_dialect_and_from_a_pushed_store() {
    for format in ["current", "draft"] {
        let served = Served::new();
        served.scratch.run(&format!("init repo --stream-format {format}"));
        served.scratch.run("import repo 1.tar");
        assert!(served.pull("liar").is_empty() && served.pull("liar").is_empty());
        assert_eq!(served.pull("two"), [2]);
        served.scratch.shell("mpkgfs tag repo app:liar other:1; mpkgfs gc repo; mpkgfs fsck repo");
        assert_eq!(served.offered("repo"), [2], "{format}");
        served.scratch.run("push repo www");
        let web = Server::nginx(&served.scratch, "");
        assert_eq!(served.offered(&web.url()), [2], "{format}");
    }
}

#[test]
fn cfsctl_takes_an_image_with_marks_and_what_it_checked_is_passed_on() {
    let served = Served::new();
    served.scratch.shell("cfsctl --repo repo init --insecure; cfsctl --repo repo oci pull oci:one:t theirs:1");
    assert_eq!(served.offered("repo"), [1]);
    assert!(served.pull("liar").is_empty());
    assert_eq!(served.pull("two"), [2]);
    served.scratch.run("rm repo theirs:1");
    served.scratch.shell("for check in gc fsck 'oci fsck'; do cfsctl --repo repo $check; done; mpkgfs fsck repo");
    assert_eq!(served.offered("repo"), [1, 2]);
}

#[test]
fn what_a_failed_pull_checked_is_remembered_until_gc_takes_the_layer() {
    let served = Served::new();
    served.registry.set(|request| request.path.ends_with(&blob(2)).then(|| Reply::new(404, "")));
    served.scratch.attempt(&served.command("two")).failed_with(&["404"]);
    served.registry.set(|_| None);
    assert_eq!(served.pull("two"), [2]);
    assert_eq!(served.offered("repo"), [1, 2]);

    let remembered = || served.scratch.shell("find repo/cache/layer-blobs -type f").lines().count();
    served.scratch.run("gc repo");
    assert_eq!(remembered(), 2);
    served.scratch.shell("mpkgfs rm repo app:two; mpkgfs gc repo");
    assert_eq!(remembered(), 0);
}

#[test]
fn an_images_checked_claims_count_for_the_next_when_the_cache_is_gone() {
    let served = Served::new();
    assert_eq!(served.pull("one"), [1]);
    served.scratch.shell("rm -r repo/cache/layer-blobs");
    assert!(served.pull("one").is_empty());
    assert_eq!(served.pull("two"), [2]);
    served.scratch.run("rm repo app:one");
    assert_eq!(served.offered("repo"), [1, 2]);
}

#[test]
fn a_mark_goes_once_the_blob_has_been_read() {
    let served = Served::new();
    served.scratch.run("import repo 1.tar");
    assert!(served.pull("one").is_empty() && served.offered("repo").is_empty());
    let mount = served.scratch.mount("repo");
    let is_offered =
        || String::from_utf8_lossy(&mount.read("containers-storage/overlay-layers/layers.json")).contains(&blob(1));
    assert!(!is_offered());
    served.scratch.run("import repo one --name app:one");
    assert_eq!(served.offered("repo"), [1]);
    eventually("the mount offers the blob", is_offered);
}

#[test]
fn a_manifest_cannot_give_itself_the_digest_of_another() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("layout"));
    let honest = layout.manifest(&[layer(1)], &Layout::config(&[layer(1)], host_architecture()));
    let path = format!("layout/blobs/{}", honest["digest"].as_str().unwrap().replace(':', "/"));
    let mut manifest: Value = serde_json::from_slice(&scratch.read(path)).unwrap();
    manifest["annotations"] = json!({"mpkgfs.source.digest": format!("sha256:{}", sha256("another"))});
    let forged = layout.blob("manifest.v1+json", manifest.to_string().as_bytes());
    layout.index(vec![("t", forged.clone())]);
    scratch.run("import repo layout --name app:1");
    let images = scratch.run("cat repo containers-storage/overlay-images/images.json").json();
    assert_eq!(images[0]["digest"], forged["digest"]);
}

#[test]
fn each_pull_adds_its_documents_and_they_survive_tag_gc_and_push() {
    for format in ["current", "draft"] {
        let served = Served::new();
        served.scratch.run(&format!("init repo --stream-format {format}"));
        assert_eq!(served.pull("docker"), [1]);
        assert_eq!(served.documents("repo"), ["docker"]);
        for tag in ["first", "second", "docker"] {
            assert!(served.pull(tag).is_empty());
        }
        served.scratch.shell("mpkgfs tag repo app:first kept; mpkgfs rm repo app:{docker,first,second}");
        served.scratch.shell("mpkgfs gc repo; mpkgfs fsck repo; mpkgfs push repo www");
        let web = Server::nginx(&served.scratch, "");
        for source in ["repo", &web.url()] {
            assert_eq!(served.documents(source), ["docker", "first", "second"], "{format}");
        }
        served.scratch.shell("mpkgfs rm repo kept; mpkgfs gc repo");
        assert!(served.scratch.objects("repo").is_empty());
    }
}

#[test]
fn cfsctl_keeps_the_documents_of_an_image() {
    let served = Served::new();
    served.scratch.shell("cfsctl --repo repo init --insecure");
    served.pull("first");
    served.scratch.shell("for check in gc fsck 'oci fsck'; do cfsctl --repo repo $check; done; mpkgfs fsck repo");
    assert_eq!(served.documents("repo"), ["docker", "first"]);
}

#[test]
fn one_import_keeps_all_indexes_of_a_manifest_and_a_pull_drops_one_that_is_damaged() {
    let served = Served::new();
    let index: Value = serde_json::from_slice(&served.scratch.read("layout/index.json")).unwrap();
    let [docker, first, second] = [1, 2, 3].map(|position| index["manifests"][position].clone());
    served.scratch.shell("cp -r layout both; cp -r layout plain");
    Layout(&served.scratch.path("both")).index(vec![("1", first), ("2", second.clone())]);
    Layout(&served.scratch.path("plain")).index(vec![("1", docker)]);
    served.scratch.run("import repo both plain");
    assert_eq!(served.documents("repo"), ["docker", "first", "second"]);

    flip(served.scratch.path(format!("repo/streams/file-{}", second["digest"].as_str().unwrap())), 130);
    assert!(served.scratch.attempt("fsck repo").failed_with(&[]).text().contains("affects images/both@1"));
    served.pull("first");
    served.scratch.shell("mpkgfs gc repo; mpkgfs fsck repo");
    assert_eq!(served.documents("repo"), ["docker", "first"]);
}
