//! What comes behind a lazy start, and what can happen to the node and the registry meanwhile.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tar::EntryType;

use super::super::node::{await_empty, busybox, in_private_namespaces};
use super::{FILE_BYTES, Node, content, kubelet, layer_of, node_with};
use crate::support::archive::Tar;
use crate::support::copies::RegistrySite;
use crate::support::engine::block_in;
use crate::support::servers::Fault;
use crate::support::{eventually, flip, names, sha256};

fn done_bytes(node: &Node) -> u64 {
    node.fills().first().and_then(|fill| fill["done_bytes"].as_u64()).unwrap_or(0)
}

#[test]
fn a_filled_layer_is_an_ordinary_one_and_the_registry_may_then_vanish() {
    in_private_namespaces(|| {
        let mut node = node_with("--trust HOST");
        let layers = [layer_of(0..6), layer_of(6..8)];
        let image = node.publish_packed("app:1", &layers, "");
        node.cri.pull(&image).unwrap();
        let pod = node.cri.run_pod(&image);
        pod.assert_reads(0..1);
        node.await_whole();
        assert!(node.sent_bytes() < 9 * FILE_BYTES);
        node.proxy.set(|_| Fault::Status(503));
        assert_eq!(node.log().matches("checked, and whole in the repository").count(), 2);
        assert_eq!(names(node.scratch.path("cache/chunks")), [""; 0]);
        eventually("the spools go", || names(node.scratch.path("state/fills")).is_empty());
        pod.assert_reads(0..4);
        node.kill_servers();
        pod.assert_reads(4..8);
        drop(pod);

        node.scratch.shell("mpkgfs gc repo; mpkgfs fsck repo");
        node.reboot();
        node.cri.run_pod(&image).assert_reads(0..8);
        assert_eq!(node.sent_bytes(), 0);
        assert!(node.scratch.path(format!("repo/streams/oci-layer-sha256:{}", sha256(&layers[0]))).exists());
        node.cri.remove(&image);
        node.cri.remove(&image.replace("app:1", "pause:1"));
        await_empty(&node.scratch);
    });
}

#[test]
fn a_registry_that_goes_away_before_the_fill_costs_only_the_reads_that_need_it() {
    in_private_namespaces(|| {
        let mut node = node_with("--trust HOST --fill off");
        let image = node.publish_packed("app:1", &[layer_of(0..6)], "");
        node.cri.pull(&image).unwrap();
        node.cri.run_pod(&image).assert_reads(0..1);
        node.proxy.set(|_| Fault::Status(503));
        node.use_flags("--trust HOST");
        node.reboot();
        let pod = node.cri.run_pod(&image);
        pod.assert_reads(0..1);
        assert!(pod.gets_eio("/f4"));
        eventually("the status says why", || {
            node.fills()[0]["problem"].as_str().is_some_and(|why| why.contains("503"))
        });
        node.proxy.set(|_| Fault::None);
        node.await_whole();
        pod.assert_reads(0..6);
    });
}

#[test]
fn kills_during_a_fill_give_a_reader_no_error_and_fetch_little_twice() {
    in_private_namespaces(|| {
        let node = node_with("--trust HOST --fill-rate 3M");
        let image = node.publish_packed("app:1", &[layer_of(0..20)], "");
        node.cri.pull(&image).unwrap();
        let (pod, is_done) = (node.cri.run_pod(&image), AtomicBool::new(false));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(SeqCst) {
                    pod.assert_reads(17..20);
                    // With this, each round has to ask a server.
                    node.scratch.attempt_shell("for file in state/mount*/layers/$(basename state/held/*.lazy .lazy)/f1[789]; do dd if=$file iflag=nocache count=0; done");
                }
            });
            let _ends_the_reader = SetOnDrop(&is_done);
            for round in 1..=3 {
                eventually("the fill goes on", || done_bytes(&node) > round * 3 * FILE_BYTES as u64);
                node.kill_servers();
                node.restart_snapshotter();
            }
            node.await_whole();
        });
        pod.assert_reads(0..20);
        assert!(node.sent_bytes() < 26 * FILE_BYTES);
        assert_eq!(node.status()[0]["restarts"], 3);
        eventually("nothing is left over", || {
            node.scratch.shell("ls -d repo/.staging-* state/fills/* 2> /dev/null || true").is_empty()
        });
    });
}

struct SetOnDrop<'f>(&'f AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn eight_pods_of_overlapping_images_start_at_once() {
    in_private_namespaces(|| {
        let node = node_with("--trust HOST");
        let publish =
            |first| node.publish_packed(&format!("app{first}:1"), &[layer_of(20..22), layer_of(first..first + 3)], "");
        let images: Vec<_> = (0..8).map(|first| (first, publish(first))).collect();
        std::thread::scope(|scope| {
            for (first, image) in &images {
                scope.spawn(|| {
                    kubelet().pull(image).unwrap();
                    let pod = node.cri.run_pod(image);
                    pod.assert_reads(*first..*first + 3);
                    pod.assert_reads(20..22);
                });
            }
        });
        node.await_whole();
        assert!(node.log().contains("served lazily") && !node.log().contains("not whole yet"), "{}", node.log());
    });
}

#[test]
fn the_next_version_fetches_only_its_new_files_and_no_gc_takes_the_others() {
    in_private_namespaces(|| {
        let mut node = node_with("--trust HOST");
        let first = node.publish_packed("app:1", &[layer_of(0..8)], "");
        node.cri.pull(&first).unwrap();
        node.await_whole();

        node.use_flags("--trust HOST --fill off");
        let second = node.publish_packed("app:2", &[layer_of(1..9)], "");
        node.sent_bytes();
        node.cri.pull(&second).unwrap();
        node.cri.remove(&first);
        eventually("the first is freed", || !node.stores(&content(0)));
        node.scratch.run("gc repo");
        node.cri.run_pod(&second).assert_reads(1..9);
        node.use_flags("--trust HOST");
        node.await_whole();
        assert!(node.sent_bytes() < FILE_BYTES * 3 / 2);
    });
}

#[test]
fn removing_the_image_ends_its_fill_and_leaves_nothing() {
    in_private_namespaces(|| {
        let node = node_with("--trust HOST --fill-rate 1M");
        let image = node.publish_packed("app:1", &[layer_of(0..40)], "");
        node.cri.pull(&image).unwrap();
        eventually("the fill begins", || done_bytes(&node) > 0);
        node.cri.remove(&image);
        node.cri.remove(&image.replace("app:1", "pause:1"));
        await_empty(&node.scratch);
        eventually("the rest goes", || node.scratch.shell("find state/fills cache/chunks -mindepth 1").is_empty());
        assert!(node.sent_bytes() < 20 * FILE_BYTES);
    });
}

#[test]
fn a_copy_that_is_damaged_is_made_up_for_by_the_blob() {
    in_private_namespaces(|| {
        let mut node = node_with("--trust HOST --fill off");
        let layers = [layer_of(0..3)];
        let image = node.publish_packed("app:1", &layers, "");
        node.cri.pull(&image).unwrap();
        let pod = node.cri.run_pod(&image);
        let copy: serde_json::Value = serde_json::from_str(&node.manifest(&node.copy_of("app:1"))).unwrap();
        let pack = copy["layers"].as_array().unwrap().iter().max_by_key(|blob| blob["size"].as_u64()).unwrap();
        let hex = &pack["digest"].as_str().unwrap()["sha256:".len()..];
        let path = node.scratch.path(format!("registry/docker/registry/v2/blobs/sha256/{}/{hex}/data", &hex[..2]));
        flip(path, pack["size"].as_u64().unwrap() - 100_000);
        node.use_flags("--trust HOST");
        node.await_whole();
        assert!(node.log().contains("its blob is fetched instead"), "{}", node.log());
        pod.assert_reads(0..3);
    });
}

#[test]
fn a_copy_in_another_dialect_keeps_serving_its_containers_after_the_fill() {
    in_private_namespaces(|| {
        let node = node_with("--trust HOST");
        node.scratch.run("init ci --stream-format draft");
        let image = node.publish_packed("app:1", &[layer_of(0..3)], "");
        node.cri.pull(&image).unwrap();
        let pod = node.cri.run_pod(&image);
        node.await_whole();
        node.proxy.set(|_| Fault::Status(503));
        node.scratch.run("gc repo");
        node.kill_servers();
        pod.assert_reads(0..3);
        node.cri.run_pod(&image).assert_reads(0..3);
    });
}

#[test]
fn the_manuals_job_records_a_start_that_a_node_keeps() {
    in_private_namespaces(|| {
        let node = node_with("--key one.pub");
        // Its entry point, `/bin/sleep`, is in a layer that the node lacks.
        let shell = Tar::new().entry(
            EntryType::Regular,
            "bin/sleep",
            "",
            0o755,
            b"#!/bin/sh\ncat /f2 > /dev/null\nexec busybox sleep $1",
        );
        let image = node.publish("app:1", &[busybox(), layer_of(0..4), shell.finish()]);
        let job = block_in(include_str!("../../../../../docs/lazy-starts.md"), "Have a CI job");
        node.scratch
            .write("home/.config/containers/registries.conf", "[[registry]]\nlocation = '127.0.0.1'\ninsecure = true");
        // With no podman on the path, it takes containerd.
        node.scratch.shell(&format!(
            "mkdir job; cd job; ln -s $(command -v mpkgfs ctr) .; cp ../one.pem key.pem; PATH=$PWD IMAGE={image}\n{job}"
        ));
        node.cri.pull(&image).unwrap();
        node.cri.run_pod(&image).assert_reads(0..4);
        assert!(node.log().contains("which a key has signed"));
        node.await_whole();
        let records = node.scratch.shell("cat repo/cache/starts/*/*");
        assert!(records.contains(&format!(",{FILE_BYTES},")), "{records}");
    });
}

#[test]
fn a_layer_whose_repository_is_deleted_comes_from_another_image_that_shares_it() {
    in_private_namespaces(|| {
        let node = node_with("--trust HOST --fill off");
        let first = node.publish_packed("first:1", &[layer_of(0..4)], "");
        let second = node.publish("second:1", &[busybox(), layer_of(0..4), layer_of(4..5)]);
        kubelet().pull(&first).unwrap();
        kubelet().pull(&second).unwrap();
        node.proxy.set(|head| if head.contains("/v2/first/") { Fault::Status(404) } else { Fault::None });
        let pod = node.cri.run_pod(&second);
        assert!(pod.gets_eio("/f3") && !kubelet().has(&second));
        kubelet().pull(&second).unwrap();
        assert!(kubelet().has(&second) && node.fills().is_empty());
        pod.assert_reads(0..5);
    });
}
