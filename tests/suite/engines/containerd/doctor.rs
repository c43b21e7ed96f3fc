//! `doctor`, on nodes that are set up rightly and wrongly.

use super::node::{Node, await_empty, in_private_namespaces, with_repository};
use crate::support::engine::Containerd;
use crate::support::{Outcome, Scratch};

/// Returns the status and the text of what was found about `subject`, after checking the exit code.
#[track_caller]
fn found(outcome: &Outcome, subject: &str) -> (String, String) {
    let findings = outcome.json().as_array().unwrap().clone();
    assert_eq!(outcome.code, Some(findings.iter().any(|finding| finding["status"] == "problem").into()));
    let finding = findings.iter().rfind(|finding| finding["subject"] == subject).unwrap();
    let [status, message, remedy] = ["status", "message", "remedy"].map(|key| finding[key].as_str().unwrap_or(""));
    (status.to_owned(), format!("{message}\n{remedy}\n"))
}

#[track_caller]
fn assert_finds(scratch: &Scratch, subject: &str, status: &str, words: &str) {
    let (found, text) = found(&scratch.attempt("doctor --json"), subject);
    assert!(found == status && text.contains(words), "{found}: {text}");
}

#[test]
fn it_approves_of_the_manuals_configs_and_leaves_nothing() {
    in_private_namespaces(|| {
        for engine in [Containerd::V1_6, Containerd::V1_7, Containerd::V2] {
            let node = Node::of(engine);
            let (status, words) = if engine == Containerd::V1_6 { ("warning", "1.7.4") } else { ("ok", "stores them") };
            assert_finds(&node.scratch, "containerd", status, words);
            assert_eq!(node.ctr("-n k8s.io images ls -q"), "");
            await_empty(&node.scratch);
        }
    });
}

#[test]
fn it_prints_the_manuals_config_where_pods_layers_go_elsewhere() {
    in_private_namespaces(|| {
        let without_differ = Containerd::V1_6.config();
        let wrong = [
            (Containerd::V2, without_differ, "keeps pods on another snapshotter"),
            (Containerd::V1_7, without_differ, "does not offer them"),
            (Containerd::V1_6, "version = 2", "has no snapshotter named mpkgfs"),
        ];
        for (engine, config, words) in wrong {
            let node = Node::configured(with_repository(), engine, config, "repo");
            assert_finds(&node.scratch, "containerd", "problem", words);
            assert_finds(&node.scratch, "containerd", "problem", engine.config());
        }
    });
}

#[test]
fn it_tells_a_snapshotter_that_imports_nothing_from_one_that_is_down() {
    in_private_namespaces(|| {
        assert_finds(&Scratch::new(), "containerd", "skipped", "not running");
        let node = Node::start(with_repository(), Containerd::V2, "repo --no-pull");
        assert_finds(&node.scratch, "containerd", "warning", "--no-pull");
        node.snapshotter.lock().stop();
        assert_finds(&node.scratch, "containerd", "problem", "cannot reach the snapshotter");
    });
}

#[test]
fn it_checks_the_fuse_device_and_podmans_store() {
    in_private_namespaces(|| {
        let mut scratch = with_repository();
        scratch.environment.push(("CONTAINERS_STORAGE_CONF".into(), "storage.conf".into()));
        let check = |settings: &str, store: &str, status: &str, words: &str| {
            let stores = format!("additionalimagestores = ['{}']", scratch.path(store).display());
            scratch.write("storage.conf", format!("[storage]\r\n{settings}\r\n[storage.options]\r\n{stores}\r\n"));
            assert_finds(&scratch, "podman", status, words);
        };
        let (whole, store) = ("driver = 'overlay'\nrunroot = '/run/a'\ngraphroot = '/run/b'", "mnt/containers-storage");
        check(whole, "another-store", "skipped", "names no mount");
        check(whole, store, "problem", "mkdir -p");
        scratch.shell("mkdir -p mnt/containers-storage");
        check(whole, store, "warning", "nothing is mounted");
        scratch.run("mount repo mnt");
        check(whole, store, "ok", "is mounted");
        check(whole, "mnt", "problem", "is not an image store");
        check(&whole.replace("overlay", "vfs"), store, "problem", "overlay driver");
        check("driver = 'overlay'", store, "problem", "graphroot");
        check("driver = overlay", store, "problem", "storage.conf: line 2");

        assert_finds(&scratch, "fuse", "ok", "/dev/fuse");
        let without = scratch.attempt_shell("unshare --mount sh -c 'mount -t tmpfs none /dev; mpkgfs doctor --json'");
        assert!(found(&without, "fuse").1.contains("modprobe fuse"));
    });
}
