//! Kills and reboots.

use super::node::{Node, busybox, content_of, import, in_private_namespaces, layer_with};

#[test]
fn a_container_outlives_the_snapshotter_and_gc_takes_none_of_its_layers() {
    in_private_namespaces(|| {
        let mut node = Node::new();
        let layers = [busybox(), layer_with("early"), layer_with("late")];
        import(&node.scratch, "app:1", &layers);
        node.publish("pause:1", &layers[..1]);
        let image = node.publish("app:1", &layers);
        node.cri.pull(&image).unwrap();
        let pod = node.cri.run_pod(&image);
        pod.shell("echo kept > /written");

        node.snapshotter.lock().kill();
        node.scratch.shell("mpkgfs rm repo images/app@1; mpkgfs gc repo");
        assert_eq!(pod.shell("cat /early"), content_of("early"));
        node.restart_snapshotter();
        assert_eq!(pod.shell("cat /written"), "kept\n");
        assert_eq!(node.log().matches("mounted the source").count(), 1);
        drop(pod);

        // With no mount either, only the refs keep the layers.
        node.snapshotter.lock().kill();
        node.scratch.shell("mpkgfs unmount state/mount; mpkgfs gc repo");
        node.reboot();
        assert_eq!(node.cri.run_pod(&image).shell("cat /late"), content_of("late"));
        assert_eq!(node.downloads(&layers), [0, 0, 0]);
    });
}

#[test]
fn a_mount_that_has_gone_is_started_again() {
    in_private_namespaces(|| {
        let node = Node::new();
        import(&node.scratch, "example.test/app:1", &[busybox(), layer_with("app")]);
        node.register("example.test/app:1").succeeded();
        node.scratch.run("unmount --force state/mount");
        assert_eq!(node.run("example.test/app:1", "cat /app"), content_of("app"));
    });
}

#[test]
fn refs_that_were_lost_are_made_again_at_the_start() {
    in_private_namespaces(|| {
        let node = Node::new();
        import(&node.scratch, "example.test/app:1", &[busybox(), layer_with("app")]);
        node.register("example.test/app:1").succeeded();
        node.scratch.shell("rm -r repo/streams/refs/.mpkgfs-held state/held/*");
        node.restart_snapshotter();
        node.scratch.shell("mpkgfs unmount state/mount; mpkgfs rm repo images/example.test/app@1; mpkgfs gc repo");
        assert_eq!(node.run("example.test/app:1", "cat /app"), content_of("app"));
    });
}
