//! `register` and `ctr run`.

use tar::EntryType;

use super::node::{Node, Process, busybox, chain_id, content_of, import, in_private_namespaces, layer_with};
use crate::support::archive::Tar;
use crate::support::engine::Containerd;
use crate::support::{Scratch, eventually, is_mounted, names, random_bytes, sha256};

#[test]
fn ctr_runs_an_image_that_is_only_in_the_store() {
    in_private_namespaces(|| {
        let node = Node::new();
        let data = Tar::new().directory("data", 0o755).file("data/large", random_bytes(1, 300 << 10));
        let layers = [busybox(), data.entry(EntryType::Regular, "data/setuid", "", 0o4755, b"x").finish()];
        import(&node.scratch, "demo:1", &layers);
        assert_eq!(node.register("demo:1").succeeded().text(), "docker.io/library/demo:1\n");
        node.assert_logged(&layers, "served from the store");
        assert_eq!(node.unpacked_files(), "\n");

        let script = "echo $GREETING; echo new > /data/new; cat /data/new; stat -c %a /data/setuid /";
        assert_eq!(node.run("docker.io/library/demo:1", script), "hello\nnew\n4755\n755\n");
        let counted = node.run("docker.io/library/demo:1", "du -xsk /data");
        assert!(counted.split('\t').next().unwrap().parse::<u32>().unwrap() >= 300, "{counted}");

        let private =
            "stat -c %a state /run/mpkgfs-snapshotter.sock; findmnt -no VFS-OPTIONS state/mount | cut -d, -f1-3";
        assert_eq!(node.scratch.shell(private), "700\n600\nro,nosuid,nodev\n");
    });
}

#[test]
fn registering_again_moves_the_name_and_containerd_frees_the_old_layers() {
    in_private_namespaces(|| {
        let node = Node::new();
        for version in ["old", "new", "new"] {
            import(&node.scratch, "example.test/app:1", &[busybox(), layer_with(version)]);
            node.register("example.test/app:1").succeeded();
            assert_eq!(node.run("example.test/app:1", &format!("cat /{version}")), content_of(version));
        }
        node.register("example.test/app:1 --namespace other --name example.test/other:2").succeeded();
        assert_eq!(node.ctr("-n other images ls -q"), "example.test/other:2\n");

        node.ctr("-n other images rm --sync example.test/other:2");
        eventually("the old layer is let go", || names(node.scratch.path("state/held")).len() == 2);
        assert_eq!(node.run("example.test/app:1", "cat /new"), content_of("new"));
    });
}

#[test]
fn register_says_what_is_wrong_and_leaves_no_image() {
    in_private_namespaces(|| {
        let node = Node::new();
        import(&node.scratch, "demo:1", &[layer_with("a")]);
        node.register("absent:1").failed_with(&["absent"]);
        node.register("demo:1 --snapshotter absent").failed_with(&["proxy_plugins"]);
        node.scratch.attempt("register repo demo:1 --containerd absent.sock").failed_with(&["absent.sock"]);
        node.scratch.run("import other layout --name demo:1");
        node.scratch.shell("mpkgfs rm repo images/demo@1; mpkgfs gc repo");
        node.scratch.attempt("register other demo:1").failed_with(&["same source"]);
        assert_eq!(node.ctr("images ls -q"), "");
        assert_eq!(node.ctr("leases ls -q"), "");
    });
}

#[test]
fn what_ctr_pulls_is_unpacked_as_overlayfs_would() {
    in_private_namespaces(|| {
        let node = Node::new();
        let layers = [busybox(), layer_with("first"), Tar::new().file(".wh.first", "").file("second", "2").finish()];
        let image = node.publish("plain:1", &layers);
        node.ctr(&format!("images pull --plain-http --snapshotter mpkgfs {image}"));
        assert_eq!(node.run(&image, "cat /second; test ! -e /first"), "2");
        assert_eq!(node.unpacked_files().matches("busybox").count(), 1);
        node.assert_logged(&layers, "the client does not offer to skip it");

        // A stored layer goes on top of those, though they have no label.
        import(&node.scratch, "example.test/more:1", &[&layers[..], &[layer_with("third")]].concat());
        node.register("example.test/more:1").succeeded();
        assert_eq!(node.run("example.test/more:1", "cat /second /third"), format!("2{}", content_of("third")));
        assert!(!node.unpacked_files().contains("third"));
    });
}

#[test]
fn an_image_of_128_layers_runs_though_each_needs_a_correction() {
    in_private_namespaces(|| {
        let node = Node::new();
        let mut layers = vec![busybox()];
        layers.extend((1..128).map(|number| layer_with(&format!("tmp/{number}"))));
        import(&node.scratch, "example.test/tall:1", &layers);
        node.register("example.test/tall:1").succeeded();
        let seen = node.run("example.test/tall:1", "set /tmp/*; echo $#; stat -c %a /tmp; cat /tmp/1");
        assert_eq!(seen, format!("127\n1777\n{}", content_of("tmp/1")));
    });
}

#[test]
fn a_read_only_repository_serves_with_a_warning() {
    in_private_namespaces(|| {
        let scratch = Scratch::new();
        import(&scratch, "example.test/app:1", &[busybox(), layer_with("app")]);
        scratch.shell("mount --bind -o ro repo repo");
        let node = Node::start(scratch, Containerd::V1_6, "repo");
        node.register("example.test/app:1").succeeded();
        assert_eq!(node.run("example.test/app:1", "cat /app"), content_of("app"));
        assert_eq!(node.log().matches("nothing keeps a gc elsewhere").count(), 1);
    });
}

#[cfg(feature = "remote")]
#[test]
fn push_passes_over_a_layer_that_only_a_snapshot_holds() {
    in_private_namespaces(|| {
        let node = Node::new();
        import(&node.scratch, "app:1", &[Tar::new().file("large", random_bytes(1, 1 << 20)).finish()]);
        node.register("app:1").succeeded();
        node.scratch.write("note", "keeps the store from being empty");
        node.scratch.shell("mpkgfs rm repo images/app@1; mpkgfs import repo note; mpkgfs push repo www");
        assert_eq!(node.scratch.shell("find www -type f -size +100k"), "");
        assert_eq!(names(node.scratch.path("state/held")).len(), 1);
    });
}

#[test]
fn only_layers_without_attributes_come_from_the_mount_that_shows_none() {
    in_private_namespaces(|| {
        let node = Node::new();
        let marked = Tar::new().pax(&[("SCHILY.xattr.user.mark", b"kept")]).file("marked", "").finish();
        let (opaque, whiteout) =
            (Tar::new().file("tmp/.wh..wh..opq", "").finish(), Tar::new().file(".wh.a", "").finish());
        let layers = [busybox(), marked, opaque, whiteout];
        import(&node.scratch, "app:1", &layers);
        node.register("app:1").succeeded();
        let lower = |key: &str| {
            let mount =
                node.ctr(&format!("snapshots --snapshotter mpkgfs prepare --target /mnt {key} {}", chain_id(&layers)));
            let names = mount.trim().split([':', ',']).filter_map(|path| path.rsplit('/').next());
            names.filter(|name| ["layer", "plain"].contains(name)).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(lower("first"), "plain layer layer plain");
        let shell = format!("state/mount.no-xattrs/layers/sha256-{}/bin/busybox", sha256(&layers[0]));
        let asked = rustix::fs::getxattr(node.scratch.path(shell), "user.mark", &mut [0u8; 8]);
        assert_eq!(asked, Err(rustix::io::Errno::OPNOTSUPP));

        node.scratch.run("reload state/mount");
        let status = node.scratch.run("status state/mount --json").json();
        assert_eq!([&status[0]["reloads"], &status[1]["reloads"]], [1, 1]);
        node.scratch.run("unmount state/mount");
        assert!(!is_mounted(&node.scratch.path("state/mount.no-xattrs")));

        // The units of an earlier release start only one mount.
        node.snapshotter.lock().stop();
        node.scratch.run("mount repo state/mount --held state/held --allow-other");
        let _snapshotter = Process::snapshotter(&node.scratch, "repo --no-mount");
        eventually("containerd connects", || {
            node.attempt_ctr("snapshots --snapshotter mpkgfs prepare probe").code == Some(0)
        });
        assert_eq!(lower("second"), "layer layer layer layer");
    });
}

#[test]
fn containerds_own_differ_finds_what_a_container_has_changed() {
    in_private_namespaces(|| {
        for engine in [Containerd::V1_6, Containerd::V2] {
            let node = Node::of(engine);
            import(&node.scratch, "example.test/app:1", &[busybox(), layer_with("app")]);
            node.register("example.test/app:1").succeeded();
            let name = format!("test{}", fastrand::u32(..));
            node.ctr(&format!("run --snapshotter mpkgfs example.test/app:1 {name} sh -c 'echo new > /tmp/new'"));
            let changed = node.ctr(&format!("snapshots --snapshotter mpkgfs diff {name} | tar -tz | grep -v /$"));
            assert_eq!(changed, "tmp/new\n");
        }
    });
}

#[cfg(feature = "remote")]
#[test]
fn an_image_is_registered_and_run_from_its_packed_copy() {
    in_private_namespaces(|| {
        let (scratch, layers) = (Scratch::new(), [busybox(), layer_with("app")]);
        let registry = crate::support::servers::Server::registry(&scratch, "", "");
        let image = format!("127.0.0.1:{}/app:1", registry.port);
        import(&scratch, &image, &layers);
        let node = Node::start(scratch, Containerd::V1_6, &format!("docker://{image} --plain-http --cache cache"));
        node.scratch.run(&format!("push repo docker://{image} --plain-http"));
        assert_eq!(node.scratch.run(&format!("register docker://{image} --plain-http")).text().trim(), image);
        assert_eq!(node.run(&image, "cat /app"), content_of("app"));
    });
}
