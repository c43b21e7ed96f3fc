//! `record`, with podman. The tests of lazy starts run it with containerd.

use serde_json::json;

use crate::support::Scratch;
use crate::support::archive::{Layout, Tar, host_architecture};
use crate::support::podman::{Podman, busybox_layer};
use crate::support::random_bytes;

/// Writes an image whose process reads the file that its argument names, as its own user and in its own folder.
fn with_image() -> Scratch {
    let scratch = Scratch::new();
    let files = Tar::new()
        .directory("app", 0o755)
        .file("app/a", random_bytes(1, 11_111))
        .file("app/b", random_bytes(2, 22_222));
    let layers = [busybox_layer(), files.directory("tmp", 0o1777).finish()];
    let mut config = Layout::config(&layers, host_architecture());
    let script = "cat $0 > /tmp/copy && echo $GREETING $(id -u) $TOKEN && sleep ${1:-0}";
    config["config"] = json!({
        "Entrypoint": ["sh", "-c", script], "Cmd": ["a"], "WorkingDir": "/app", "User": "1000",
        "Env": ["PATH=/bin", "GREETING=hello", "TOKEN"],
    });
    let layout = Layout(&scratch.path("layout"));
    layout.index(vec![("1", layout.manifest(&layers, &config))]);
    scratch
}

/// Prints the sizes of the image's two files that are in a record.
const RECORDED: &str = "cat repo/cache/starts/*/* | grep -o '11111\\|22222' | sort -u";

#[test]
fn it_runs_the_entry_point_and_a_failure_keeps_the_earlier_record() {
    let scratch = with_image();
    let podman = Podman::new(&scratch);
    let said = podman.shell("mpkgfs import -q repo layout --name app:1; TOKEN=secret mpkgfs record repo app:1");
    assert!(said.starts_with("hello 1000\nrecorded the start of images/app@1: "), "{said}");
    assert_eq!(podman.shell(RECORDED), "11111\n");

    podman.attempt("mpkgfs record repo app:1 -- b not-a-number").failed_with(&["app@1", "nothing was recorded"]);
    assert_eq!(podman.shell(RECORDED), "11111\n");

    let report = podman.attempt("mpkgfs record repo app:1 --for 3 --json -- b 1000").succeeded().json();
    assert!(report["bytes"].as_u64() > Some(22_222) && report["path"] == "images/app@1", "{report}");
    assert_eq!(podman.shell(RECORDED), "22222\n");

    podman.shell(
        "mpkgfs record repo app:1 -- a 1000 > said & until grep -q hello said; do sleep 0.1; done; kill $!; wait $!",
    );
    assert_eq!(podman.shell(RECORDED), "11111\n");
    assert_eq!(podman.shell("podman ps -aq; grep mpkgfs-record /proc/mounts || true"), "");
    podman.attempt("mpkgfs record repo absent:1").failed_with(&["absent"]);
}

#[test]
fn an_ordinary_user_records_with_rootless_podman() {
    let scratch = with_image();
    let podman = Podman::new(&scratch);
    let said = podman
        .rootless(&format!("mpkgfs import -q repo ../layout --name app:1; mpkgfs record -q repo app:1; {RECORDED}"));
    assert_eq!(said, "hello 1000\n11111\n");
}
