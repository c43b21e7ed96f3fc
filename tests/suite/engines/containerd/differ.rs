//! Layers that containerd downloads, and hands to the snapshotter's differ.

use super::gate::{FREE_BYTES, Gate, await_staged};
use super::node::{
    Node, Process, await_empty, busybox, content_of, import, in_private_namespaces, layer_with, with_repository,
    write_image,
};
use crate::support::archive::{Layout, Tar, gzip, host_architecture};
use crate::support::engine::{Containerd, block_after};
use crate::support::{eventually, flip, names, random_bytes, sha256};

/// Returns what a command printed in a new container of a pod's image.
#[track_caller]
fn run(node: &Node, image: &str, command: &str) -> String {
    node.ctr(&format!("-n k8s.io run --rm --snapshotter mpkgfs {image} test{} {command}", fastrand::u32(..)))
}

/// Returns a layer that a closed gate holds up after its first file.
pub fn slow_layer(first: &[u8]) -> Vec<u8> {
    Tar::new().file("first", first).file("large", random_bytes(7, 2 * FREE_BYTES)).finish()
}

fn every_pull_is_imported(engine: Containerd) {
    in_private_namespaces(|| {
        let node = Node::of(engine);
        let layers = [busybox(), layer_with("tmp/app"), Tar::new().finish()];
        node.publish("pause:1", &layers[..1]);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        assert_eq!(node.downloads(&layers), [1, 1, 1]);
        node.assert_logged(&layers, "imported into the repository");
        node.scratch.shell("mpkgfs gc repo; mpkgfs fsck repo");
        assert_eq!(node.scratch.shell("for folder in files images layers; do mpkgfs ls repo $folder; done"), "");
        assert_eq!(node.cri.run_pod(&image).shell("cat /tmp/app; stat -c %a /tmp"), content_of("tmp/app") + "1777\n");

        let other = format!("127.0.0.1:{}/other:1", node.registry.port);
        write_image(&node.scratch, "1", &[busybox(), layer_with("other")]);
        let flags = "--format oci --dest-compress-format zstd --dest-tls-verify=false";
        node.scratch.shell(&format!("skopeo copy -q {flags} oci:layout:1 docker://{other}"));
        node.ctr(&format!("images pull --plain-http --snapshotter mpkgfs {other}"));
        assert_eq!(node.run(&other, "cat /other"), content_of("other"));
        assert_eq!(node.unpacked_files(), "\n");

        node.ctr(&format!("-n old images pull --plain-http --snapshotter overlayfs {image}"));
        assert_eq!(node.scratch.shell("find containerd/root -name app -type f | wc -l"), "1\n");
        assert!(!node.log().contains("warning"), "{}", node.log());
    });
}

#[test]
fn containerd_1_7_has_every_pull_imported_with_the_manuals_config() {
    every_pull_is_imported(Containerd::V1_7);
}

#[test]
fn containerd_2_has_every_pull_imported_with_the_manuals_config() {
    every_pull_is_imported(Containerd::V2);
}

#[test]
fn an_imported_layer_has_its_index_and_a_later_pull_tells_podman_of_its_blob() {
    in_private_namespaces(|| {
        let node = Node::of(Containerd::V2);
        let layers = [(0..3000).fold(Tar::new(), |tar, n| tar.file(&n.to_string(), random_bytes(n, 30))).finish()];
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        assert_eq!(node.downloads(&layers), [1]);
        assert_eq!(node.scratch.shell("find repo/cache/layer-indexes -type f | wc -l"), "1\n");

        node.scratch.run(&format!("pull repo {image} --plain-http --name app:1"));
        assert_eq!(node.downloads(&layers), [0]);
        let offered = node.scratch.run("cat repo containers-storage/overlay-layers/layers.json").text();
        assert!(offered.contains(&sha256(gzip(&layers[0]))), "{offered}");
    });
}

#[test]
fn a_layer_that_the_store_would_change_goes_to_containerd_and_leaves_nothing() {
    in_private_namespaces(|| {
        let node = Node::of(Containerd::V2);
        let acl = b"user::rw-,user:daemon:r--,group::r--,mask::r--,other::r--";
        let odd = Tar::new().pax(&[("SCHILY.acl.access", acl)]).file("tmp/odd", content_of("odd")).finish();
        let layers = [busybox(), odd, layer_with("last")];
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        node.assert_logged(&layers[..2], "left to containerd to unpack: it has entries that the store would");
        assert_eq!(node.unpacked_files(), "odd\n");
        assert_eq!(run(&node, &image, "cat /tmp/odd /last"), content_of("odd") + &content_of("last"));
        eventually("the import is undone", || !node.stores(content_of("odd").as_bytes()));

        // It is neither skipped nor taken as a known blob if the store has it.
        import(&node.scratch, "odd:1", &layers[1..2]);
        node.cri.pull(&node.publish("odd:1", &layers[1..2])).unwrap();
        assert_eq!(node.unpacked_files(), "odd odd\n");
    });
}

#[test]
fn with_no_pull_or_a_wrong_socket_containerd_unpacks() {
    in_private_namespaces(|| {
        for (flags, cause) in [("--no-pull", "--no-pull is given"), ("--containerd absent.sock", "absent.sock")] {
            let node = Node::start(with_repository(), Containerd::V2, &format!("repo {flags}"));
            let layers = [layer_with("first")];
            node.cri.pull(&node.publish("app:1", &layers)).unwrap();
            assert_eq!(node.unpacked_files(), "first\n");
            node.assert_logged(&layers, cause);
        }
    });
}

#[test]
fn a_blob_is_not_taken_for_the_layer_that_its_image_claims() {
    in_private_namespaces(|| {
        let (node, secret) = (Node::of(Containerd::V1_7), [layer_with("secret")]);
        import(&node.scratch, "secret:1", &secret);
        std::fs::remove_dir_all(node.scratch.path("layout")).unwrap();
        let layout = Layout(&node.scratch.path("layout"));
        let config = Layout::config(&secret, host_architecture());
        layout.index(vec![("example.test/forged:1", layout.manifest(&[layer_with("other")], &config))]);
        node.scratch.shell("tar -cf forged.tar -C layout .");
        node.attempt_ctr("images import --snapshotter mpkgfs forged.tar").failed_with(&["wrong diff id"]);
    });
}

#[test]
fn the_manuals_command_fetches_the_blobs_of_skipped_layers() {
    in_private_namespaces(|| {
        let (node, layers) = (Node::of(Containerd::V2), [layer_with("app")]);
        import(&node.scratch, "app:1", &layers);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        let export = format!("-n k8s.io images export --local app.tar {image}");
        node.attempt_ctr(&export).failed_with(&["not found"]);
        node.scratch.shell(&block_after("This fetches the blobs").replace("registry.example/app:2", &image));
        node.ctr(&export);
    });
}

#[test]
fn a_layer_in_which_a_read_met_damage_heals_at_the_next_pull() {
    in_private_namespaces(|| {
        let (node, layers) = (Node::of(Containerd::V2), [busybox(), layer_with("app")]);
        import(&node.scratch, "named:1", &layers);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        flip(node.scratch.object("repo", content_of("app").as_bytes()), 3);
        assert_eq!(run(&node, &image, "sh -c 'cat /app 2>&1 || true'"), "cat: read error: Input/output error\n");
        node.register("named:1").failed_with(&["a read has met damage"]);

        node.cri.remove(&image);
        node.cri.pull(&image).unwrap();
        assert_eq!(node.downloads(&layers), [0, 1]);
        assert_eq!(run(&node, &image, "cat /app"), content_of("app"));
        node.register("named:1").succeeded();
        assert_eq!(names(node.scratch.path("state/held")).len(), 2);
    });
}

#[test]
fn a_kill_during_an_import_leaves_nothing() {
    in_private_namespaces(|| {
        let ((gate, node), first) = (Gate::before_node(), random_bytes(1, 1000));
        let image = node.publish("app:1", &[slow_layer(&first)]);
        std::thread::scope(|scope| {
            let pull = scope.spawn(|| node.cri.pull(&image));
            await_staged(&node, first.len());
            node.snapshotter.lock().kill();
            assert!(pull.join().unwrap().is_err());
        });
        gate.open();
        node.restart_snapshotter();
        eventually("containerd connects to the differ", || node.cri.pull(&image).is_ok());
        assert!(node.stores(&first));
        node.cri.remove(&image);
        await_empty(&node.scratch);
    });
}

#[test]
fn giving_up_a_pull_ends_its_import() {
    in_private_namespaces(|| {
        let ((_gate, node), first) = (Gate::before_node(), random_bytes(1, 1000));
        let layers = [slow_layer(&first)];
        let image = node.publish("app:1", &layers);
        let mut command = node.scratch.command("ctr");
        command.args(["images", "pull", "--plain-http", "--snapshotter", "mpkgfs", &image]);
        let pull = Process::start(&node.scratch, &mut command, "ctr.log", || true);
        await_staged(&node, first.len());
        drop(pull);
        eventually("the import ends", || node.log().contains("the pull was given up"));
        assert_eq!(names(node.scratch.path("repo")), ["meta.json", "objects", "streams"]);
    });
}

#[test]
fn with_its_socket_held_a_restart_during_an_import_fails_no_pull() {
    in_private_namespaces(|| {
        let ((_gate, mut node), first) = (Gate::before_node(), random_bytes(1, 1000));
        node.hold_socket();
        let layers = [busybox(), slow_layer(&first), layer_with("last")];
        let image = node.publish("app:1", &layers);
        std::thread::scope(|scope| {
            let pull = scope.spawn(|| node.cri.pull(&image));
            await_staged(&node, first.len());
            node.snapshotter.lock().stop();
            node.replace_snapshotter();
            pull.join().unwrap().unwrap();
        });
        node.assert_logged(&layers[..2], "left to containerd to unpack");
        assert_eq!(run(&node, &image, "sh -c 'stat -c %s /first; cat /last'"), format!("1000\n{}", content_of("last")));
    });
}
