//! `images/` against umoci and cfsctl, from every kind of archive.

use crate::support::archive::{Layout, Tar, host_architecture};
use crate::support::*;
use serde_json::json;

fn layer(path: &str, text: &str) -> Vec<u8> {
    Tar::new().file(path, text.repeat(100)).finish()
}

fn random_layer(rng: &mut fastrand::Rng, files: &mut Vec<String>) -> Vec<u8> {
    let mut tar = Tar::new();
    for _ in 0..rng.usize(..9) {
        // `f` and `g` are never directories of a path, so umoci accepts most stacks.
        let folder: String = (0..rng.usize(..3)).map(|_| ["a/", "b/", "l/"][rng.usize(..3)]).collect();
        let (leaf, any) = (["f", "g"][rng.usize(..2)], ["a", "b", "l", "f", "g"][rng.usize(..5)]);
        tar = match rng.u8(..14) {
            0..4 => {
                files.push(format!("{folder}{leaf}"));
                tar.file(&format!("{folder}{leaf}"), random_bytes(rng.u64(..), rng.usize(..200)))
            }
            4 => tar.file(&format!("{folder}{any}"), "replaces anything"),
            5..7 => tar
                .pax(&[("SCHILY.xattr.user.n", &[rng.u8(1..)])])
                .directory(&format!("{folder}{any}"), 0o700 | rng.u32(..0o100)),
            7 => tar.symlink(&format!("{folder}l"), ["a", "/b", "../a/b", "/"][rng.usize(..4)]),
            8 if !files.is_empty() => tar.hard_link(&format!("{folder}h"), files.last().unwrap()),
            8..12 => tar.file(&format!("{folder}.wh.{any}"), ""),
            _ => tar.file(&format!("{folder}.wh..wh..opq"), ""),
        };
    }
    tar.finish()
}

#[test]
fn generated_stacks_of_layers_merge_as_umoci_unpacks_them() {
    let (scratch, mut compared) = (Scratch::new(), 0);
    scratch.run("init repo");
    let mount = scratch.mount("repo");
    let stacks = std::env::var("MPKGFS_STACKS").map_or(200, |count| count.parse().unwrap());
    for seed in 0..stacks {
        let (mut rng, mut files) = (fastrand::Rng::with_seed(seed), Vec::new());
        let layers: Vec<_> = (0..rng.usize(1..5)).map(|_| random_layer(&mut rng, &mut files)).collect();
        Layout(&scratch.path(format!("s{seed}"))).image("t", &layers);
        scratch.run(&format!("import repo s{seed}"));
        let rootfs = mount.path(format!("images/s{seed}@t/rootfs"));
        // umoci gives up on a link to nothing or a path through a file. We leave the entry out.
        if scratch.attempt_shell(&format!("umask 022; umoci raw unpack --image s{seed}:t u{seed}")).code == Some(0) {
            assert_same_tree(rootfs, scratch.path(format!("u{seed}")));
            compared += 1;
        } else {
            tree(rootfs);
        }
    }
    assert!(compared > stacks / 2, "umoci accepted only {compared}");
}

#[test]
fn an_image_of_128_layers_with_empty_and_repeated_ones_merges_and_stacks() {
    let scratch = Scratch::new();
    let mut layers: Vec<_> = (0..124).map(|n| layer(&format!("d{}/f{}", n % 5, n % 17), &n.to_string())).collect();
    layers.extend([
        vec![0; 1024],
        Tar::new().hard_link("linked", "d3/f4").finish(),
        Tar::new().file(".wh.d0", "").finish(),
        layers[0].clone(),
    ]);
    Layout(&scratch.path("deep")).image("t", &layers);
    scratch.shell("mpkgfs import repo deep --name example.test/team/deep:1; umoci raw unpack --image deep:t umoci");
    let mount = scratch.mount("repo");
    let image = mount.path("images/example.test/team/deep@1");
    assert_eq!(names(&image), ["config.json", "layers", "manifest.json", "rootfs"]);
    assert_same_tree(image.join("rootfs"), scratch.path("umoci"));
    let first = format!("sha256-{}", sha256(&layers[0]));
    assert_eq!(image.join("layers/127").canonicalize().unwrap(), mount.path("layers").join(&first));
    assert!(mount.read(format!("files/{first}")) == layers[0]);
    assert_eq!(names(mount.path("layers")).len(), 127);
    scratch.attempt(&format!("rm repo layers/{first}")).failed_with(&["deep@1"]);
}

#[test]
fn every_kind_of_archive_imports_under_its_own_names_and_passes_cfsctl() {
    let scratch = Scratch::new();
    Layout(&scratch.path("layout")).image("t", &[layer("a", "1"), layer("b", "2"), layer("a", "1")]);
    scratch.shell(
        "umoci raw unpack --image layout:t umoci
         skopeo copy -q oci:layout:t oci-archive:oci.tar:example.test/oci:1
         skopeo copy -q --additional-tag example.test/docker:latest oci:layout:t docker-archive:docker.tar:example.test/docker:2
         mpkgfs import repo layout oci.tar docker.tar; gzip < docker.tar | mpkgfs import repo - --name piped",
    );
    let mount = scratch.mount("repo");
    for name in
        ["layout:t", "example.test/oci:1", "example.test/docker:2", "example.test/docker:latest", "piped:latest"]
    {
        assert_same_tree(mount.path(format!("images/{}/rootfs", name.replace(':', "@"))), scratch.path("umoci"));
        assert!(scratch.shell(&format!("cfsctl --repo repo oci inspect {name}")).contains("diff_ids"));
    }
    scratch.shell("cfsctl --repo repo fsck; cfsctl --repo repo oci fsck; cfsctl --repo repo gc; mpkgfs fsck repo");
}

#[test]
fn an_index_gives_the_hosts_image_or_the_one_asked_for() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("multi"));
    let image = |architecture: &str| {
        let layers = [layer("arch", architecture)];
        let mut descriptor = layout.manifest(&layers, &Layout::config(&layers, architecture));
        descriptor["platform"] = json!({"os": "linux", "architecture": architecture});
        descriptor
    };
    let index = json!({"schemaVersion": 2, "manifests": (["s390x", host_architecture(), "riscv64"].map(image))});
    layout.index(vec![("app:1", layout.blob("index.v1+json", index.to_string().as_bytes()))]);
    for (flag, architecture) in [("", host_architecture()), ("--platform linux/riscv64", "riscv64")] {
        scratch.run(&format!("import repo multi {flag}"));
        assert_eq!(scratch.run("cat repo images/app@1/rootfs/arch").text(), architecture.repeat(100));
    }
    scratch.attempt("import repo multi --platform linux/mips").failed_with(&["linux/s390x", "--platform"]);
}

#[test]
fn a_wrong_digest_or_diff_id_fails_the_import_and_leaves_nothing() {
    let scratch = Scratch::new();
    let layers = [layer("a", "1"), layer("b", "2")];
    scratch.run("init repo");
    let before = tree(scratch.path("repo"));
    let layout = Layout(&scratch.path("image"));
    layout.image("t", &layers);
    for name in names(scratch.path("image/blobs/sha256")) {
        let blob = scratch.path("image/blobs/sha256").join(&name);
        flip(&blob, 30);
        scratch.attempt("import repo image").failed_with(&[&name, "does not match its digest"]);
        flip(&blob, 30);
    }
    layout.index(vec![(
        "t",
        layout.manifest(&layers, &Layout::config(&[layers[0].clone(), layer("c", "3")], host_architecture())),
    )]);
    scratch.attempt("import repo image").failed_with(&["diff id"]);
    assert_eq!(tree(scratch.path("repo")), before);
}

#[test]
fn we_mount_what_cfsctl_pulls_and_our_gc_keeps_what_its_images_need() {
    let scratch = Scratch::new();
    Layout(&scratch.path("layout")).image(
        "t",
        &[Tar::new().directory("usr", 0o755).file("usr/a", random_bytes(1, 300_000)).finish(), layer("b", "2")],
    );
    scratch.shell("cfsctl --repo repo init --insecure; umoci raw unpack --image layout:t umoci");
    let mount = scratch.mount("repo");
    assert!(names(mount.path("images")).is_empty());
    scratch.shell("cfsctl --repo repo oci pull oci:layout:t demo:1; mpkgfs import repo layout --name ours:1; mpkgfs gc repo; cfsctl --repo repo oci fsck");
    for name in ["demo@1", "ours@1"] {
        assert_same_tree(mount.path(format!("images/{name}/rootfs")), scratch.path("umoci"));
    }
    drop(mount);
    let needed = scratch
        .shell("for image in repo/images/*; do [ -d $image ] || cfsctl --repo repo image-objects ${image##*/}; done");
    let report = scratch.shell("mpkgfs rm repo images/demo@1 images/ours@1; mpkgfs gc repo; cfsctl --repo repo fsck");
    assert_eq!(needed.lines().count(), 2, "{report}");
    assert!(
        needed
            .lines()
            .map(|line| line.split_once(':').unwrap().1)
            .all(|id| scratch.path(format!("repo/objects/{}/{}", &id[..2], &id[2..])).exists())
    );
}

#[test]
fn no_image_of_an_import_is_lost_to_another() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("a/app"));
    let image = |text| layout.manifest(&[layer("f", text)], &Layout::config(&[layer("f", text)], host_architecture()));
    let attestation = layout.manifest(&[], &json!({"os": "unknown", "architecture": "unknown", "rootfs": {}}));
    let artifact = layout.manifest(&[], &json!({}));
    let unnamed = [image("1"), artifact, attestation, image("2")];
    layout.index(Vec::new());
    scratch.write("a/app/index.json", json!({"manifests": unnamed}).to_string());
    scratch.shell("mkdir b; cp -r a/app b/");
    scratch.attempt("import repo a/app b/app").failed_with(&["b/app", "earlier image"]);
    assert_eq!(scratch.run("ls repo images").text(), "app@1\napp@latest\n");
    assert_eq!(scratch.run("cat repo images/app@1/rootfs/f").text(), "2".repeat(100));
}
