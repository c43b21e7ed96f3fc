//! The space of layers that containerd has dropped.

use std::fs::File;
use std::io::Read;

use super::differ::slow_layer;
use super::gate::{Gate, await_staged};
use super::node::{Node, await_empty, busybox, import, in_private_namespaces};
use crate::support::archive::Tar;
use crate::support::engine::Containerd;
use crate::support::{eventually, random_bytes, sha256};

fn content(seed: u64) -> Vec<u8> {
    random_bytes(seed, 100_000)
}

fn layer_of(seeds: &[u64]) -> Vec<u8> {
    seeds.iter().fold(Tar::new(), |tar, &seed| tar.file(&seed.to_string(), content(seed))).finish()
}

fn pulled(node: &Node, name: &str, layers: &[Vec<u8>]) -> String {
    let image = node.publish(name, layers);
    node.cri.pull(&image).unwrap();
    image
}

#[test]
fn only_what_the_dropped_layers_alone_had_is_freed() {
    in_private_namespaces(|| {
        let node = Node::of(Containerd::V2);
        let (own, in_named, in_held, in_unnamed, garbage, whole_layer) = (1, 2, 3, 4, 5, 6);
        import(&node.scratch, "named:1", &[layer_of(&[in_named]), layer_of(&[whole_layer])]);
        import(&node.scratch, "unnamed:1", &[layer_of(&[in_unnamed, garbage])]);
        node.scratch.run("rm repo images/unnamed@1");
        let kept = pulled(&node, "kept:1", &[layer_of(&[in_held])]);
        let layers = [layer_of(&[whole_layer]), layer_of(&[own, in_named, in_held, in_unnamed])];
        node.cri.remove(&pulled(&node, "dropped:1", &layers));

        eventually("the layer is freed", || node.log().contains("freed"));
        assert_eq!(Vec::from_iter((1..=6).filter(|&seed| !node.stores(&content(seed)))), [own]);
        node.scratch.run("fsck repo");
        node.scratch.shell("mpkgfs rm repo images/named@1; mpkgfs gc repo");
        node.cri.remove(&kept);
        eventually("the other is freed", || !node.stores(&content(in_held)));
    });
}

#[test]
fn a_removed_image_loses_its_name_with_its_layer_and_can_be_imported_again() {
    in_private_namespaces(|| {
        let (node, layers) = (Node::of(Containerd::V2), [layer_of(&[1])]);
        import(&node.scratch, "app:1", &layers);
        let image = pulled(&node, "app:1", &layers);
        node.scratch.run("rm repo images/app@1");
        node.cri.remove(&image);
        eventually("the layer is freed", || node.log().contains("freed"));
        assert_eq!(node.scratch.shell("ls repo/streams"), "refs\n");
        import(&node.scratch, "app:1", &layers);
        node.scratch.run("fsck repo");
    });
}

#[test]
fn a_layer_that_a_program_has_open_is_freed_when_that_closes_it() {
    in_private_namespaces(|| {
        let (node, layers) = (Node::of(Containerd::V2), [layer_of(&[1]), layer_of(&[2])]);
        let image = pulled(&node, "app:1", &layers);
        let path = format!("state/mount.no-xattrs/layers/sha256-{}/1", sha256(&layers[0]));
        let mut open = File::open(node.scratch.path(path)).unwrap();
        node.cri.remove(&image);
        eventually("the other layer is freed", || node.log().contains("freed"));
        assert!(node.stores(&content(1)) && !node.stores(&content(2)));
        let mut bytes = Vec::new();
        open.read_to_end(&mut bytes).unwrap();
        assert!(bytes == content(1));
        drop(open);
        await_empty(&node.scratch);
    });
}

#[test]
fn freeing_waits_for_an_import_of_another_program_and_goes_on_after_a_kill() {
    in_private_namespaces(|| {
        let node = Node::of(Containerd::V2);
        let image = pulled(&node, "app:1", &[layer_of(&[1])]);
        let import = File::open(node.scratch.path("repo")).unwrap();
        import.lock_shared().unwrap();
        node.cri.remove(&image);
        eventually("the layer is released", || node.scratch.shell("ls -A repo/streams/refs").is_empty());
        node.restart_snapshotter();
        assert!(node.stores(&content(1)));
        drop(import);
        await_empty(&node.scratch);
    });
}

#[test]
fn a_slow_import_holds_up_neither_freeing_nor_gc_nor_a_start_and_loses_no_file_to_them() {
    in_private_namespaces(|| {
        let (gate, node) = Gate::before_node();
        let (old, base) = (pulled(&node, "old:1", &[layer_of(&[1])]), pulled(&node, "base:1", &[busybox()]));
        let slow = node.publish("slow:1", &[busybox(), slow_layer(&content(1))]);
        let run = |image: &str, command: &str| {
            node.ctr(&format!("-n k8s.io run --rm --snapshotter mpkgfs {image} test{} {command}", fastrand::u32(..)))
        };
        std::thread::scope(|scope| {
            let pull = scope.spawn(|| node.cri.pull(&slow));
            await_staged(&node, content(1).len());
            node.cri.remove(&old);
            eventually("the shared file is freed", || !node.stores(&content(1)));
            node.scratch.run("gc repo");
            assert_eq!(run(&base, "sh -c 'echo started'"), "started\n");
            gate.open();
            pull.join().unwrap().unwrap();
        });
        assert_eq!(run(&slow, "busybox sha256sum /first"), format!("{}  /first\n", sha256(content(1))));
        assert_eq!(node.unpacked_files(), "\n");
        node.scratch.run("fsck repo");
    });
}
