//! Pulls and pods through CRI, as the kubelet makes them, with the registry's log as the witness.

use super::node::{Node, blob_path, busybox, content_of, import, in_private_namespaces, layer_with};
use crate::support::archive::gzip;
use crate::support::servers::{Fault, Server};
use crate::support::{Scratch, eventually, names, sha256};

fn is_ours(request: &str) -> bool {
    !request.contains("containerd/")
}

#[test]
fn a_pod_runs_and_no_layer_is_fetched() {
    in_private_namespaces(|| {
        let node = Node::new();
        let layers = [busybox(), layer_with("app")];
        import(&node.scratch, "another-name:7", &layers);
        node.publish("pause:1", &layers[..1]);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        assert_eq!(node.unpacked_files(), "\n");
        let pod = node.cri.run_pod(&image);
        assert_eq!(pod.shell("echo $GREETING; cat /app"), format!("hello\n{}", content_of("app")));
        assert_eq!(node.downloads(&layers), [0, 0]);
        node.assert_logged(&layers, "served from the store");
    });
}

#[test]
fn a_pod_runs_from_a_registered_image_and_a_tar_serves_as_a_layer() {
    in_private_namespaces(|| {
        let node = Node::new();
        node.scratch.write("busybox.tar", busybox());
        node.scratch.run("import repo busybox.tar");
        node.cri.pull(&node.publish("pause:1", &[busybox()])).unwrap();
        assert_eq!(node.downloads(&[busybox()]), [0]);

        import(&node.scratch, "example.test/app:1", &[busybox(), layer_with("app")]);
        node.register("example.test/app:1 --namespace k8s.io").succeeded();
        eventually("CRI learns of the image", || node.cri.has("example.test/app:1"));
        assert_eq!(node.cri.run_pod("example.test/app:1").shell("cat /app"), content_of("app"));
    });
}

#[test]
fn a_missing_layer_is_pulled_into_the_repository_and_freed_after_its_last_snapshot() {
    in_private_namespaces(|| {
        let node = Node::new();
        let layers = [busybox(), layer_with("app")];
        node.publish("pause:1", &layers[..1]);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        assert_eq!(node.downloads(&layers), [1, 1]);
        assert_eq!(node.unpacked_files(), "\n");
        node.assert_logged(&layers, "pulled into the repository");

        node.scratch.shell("mpkgfs gc repo; mpkgfs fsck repo");
        assert_eq!(node.scratch.shell("for folder in files images layers; do mpkgfs ls repo $folder; done"), "");
        assert_eq!(node.cri.run_pod(&image).shell("cat /app"), content_of("app"));

        let object = node.scratch.object("repo", content_of("app").as_bytes());
        node.cri.remove(&image);
        eventually("gc frees the layer", || {
            node.scratch.run("gc repo");
            !object.exists()
        });
        // The sandbox's image still has the base.
        assert_eq!(names(node.scratch.path("state/held")).len(), 1);
        node.scratch.object("repo", &std::fs::read("/bin/busybox").unwrap());
    });
}

#[test]
fn a_later_pull_tells_podman_of_the_blob_that_the_snapshotter_read() {
    in_private_namespaces(|| {
        let (node, layers) = (Node::new(), [layer_with("app")]);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        node.assert_logged(&layers, "pulled into the repository");
        assert_eq!(node.downloads(&layers), [1]);

        node.scratch.run(&format!("pull repo {image} --plain-http --name app:1"));
        assert_eq!(node.downloads(&layers), [0]);
        let offered = node.scratch.run("cat repo containers-storage/overlay-layers/layers.json").text();
        assert!(offered.contains(&sha256(gzip(&layers[0]))), "{offered}");
    });
}

#[test]
fn after_a_failed_pull_containerd_unpacks_and_the_stack_is_mixed() {
    in_private_namespaces(|| {
        let node = Node::new();
        let layers = [busybox(), layer_with("tmp/denied"), layer_with("tmp/stored"), layer_with("tmp/last")];
        import(&node.scratch, "parts:1", &[layers[2].clone(), layers[0].clone()]);
        node.publish("pause:1", &layers[..1]);
        let image = node.publish("app:1", &layers);
        node.proxy.set(|request| if is_ours(request) { Fault::Status(403) } else { Fault::None });
        node.cri.pull(&image).unwrap();
        assert_eq!(node.unpacked_files(), "denied last\n");
        node.assert_logged(&layers[..2], "left to containerd to unpack: cannot pull it");
        node.assert_logged(&layers[..3], "served from the store");
        node.assert_logged(&layers, "left to containerd to unpack");

        let wanted = ["tmp/denied", "tmp/stored", "tmp/last"].map(content_of).concat() + "1777\n";
        assert_eq!(node.cri.run_pod(&image).shell("cd /tmp; cat denied stored last; stat -c %a ."), wanted);
    });
}

#[test]
fn a_download_that_is_damaged_leaves_nothing_in_the_repository() {
    in_private_namespaces(|| {
        let node = Node::new();
        let layers = [layer_with("first"), layer_with("second")];
        let (image, blob) = (node.publish("app:1", &layers), blob_path(&layers[0]));
        node.proxy.set(move |request| match is_ours(request) && request.contains(&blob) {
            true => Fault::Corrupt,
            false => Fault::None,
        });
        node.cri.pull(&image).unwrap();
        assert_eq!(node.unpacked_files(), "first second\n");
        assert_eq!(node.scratch.objects("repo").len(), 0);
        // Once containerd downloads one layer it downloads the rest, so we do not.
        assert_eq!(node.downloads(&layers)[1], 1);
    });
}

#[test]
fn no_pull_leaves_missing_layers_to_containerd() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        scratch.run("init repo");
        let (node, layers) = (Node::start(scratch, "repo --plain-http --no-pull"), [layer_with("first")]);
        node.cri.pull(&node.publish("app:1", &layers)).unwrap();
        assert_eq!(node.unpacked_files(), "first\n");
        node.assert_logged(&layers, "--no-pull");
    });
}

#[cfg(feature = "remote")]
#[test]
fn layers_from_a_url_outlast_a_prune_and_a_reboot() {
    in_private_namespaces(|| {
        let (scratch, layers) = (Scratch::new(), [busybox(), layer_with("pushed"), layer_with("absent")]);
        scratch.write("note", "keeps the store from being empty");
        scratch.shell("mpkgfs import repo note; mpkgfs push repo www");
        let server = Server::nginx(&scratch, "");
        let mut node = Node::start(scratch, &format!("{} --cache cache", server.url()));
        import(&node.scratch, "app:1", &layers[..2]);
        node.scratch.run("push repo www");

        node.publish("pause:1", &layers[..1]);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        assert_eq!(node.downloads(&layers), [0, 0, 1]);
        node.assert_logged(&layers, "the source does not have it");

        node.scratch.shell("mpkgfs rm repo images/app@1; mpkgfs push repo www --prune; rm -r cache");
        node.reboot();
        assert_eq!(node.scratch.shell("ls state/mount/images"), "");
        assert_eq!(node.cri.run_pod(&image).shell("cat /pushed /absent"), content_of("pushed") + &content_of("absent"));
    });
}
