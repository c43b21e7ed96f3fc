//! `export`, into podman, skopeo and our own import.

use crate::support::archive::{Layout, Tar};
use crate::support::servers::Server;
use crate::support::*;
use tar::EntryType;

const PODMAN: &str = "podman --root $PWD/storage --runroot $PWD/runroot --tmpdir $PWD/podman --events-backend none \
    --storage-driver vfs --runtime runc --cgroup-manager=cgroupfs";

/// `layout:t`, with a layer that is there twice.
fn scratch_with_layout() -> Scratch {
    let scratch = Scratch::new();
    let busybox = std::fs::read("/bin/busybox").expect("scripts/test installs busybox-static");
    let base = Tar::new().entry(EntryType::Regular, "busybox", "", 0o755, &busybox).file("old", "").finish();
    let top = Tar::new().file("greeting", "hello\n").file(".wh.old", "").finish();
    Layout(&scratch.path("layout")).image("t", &[base, top.clone(), vec![0; 1024], top]);
    scratch
}

#[test]
fn an_image_goes_from_the_registry_through_pull_and_export_into_podman_and_runs() {
    let scratch = scratch_with_layout();
    let server = Server::registry(&scratch, "", "");
    let image = format!("127.0.0.1:{}/team/app:1", server.port);
    let id = scratch.shell(&format!(
        "skopeo copy -q --format v2s2 --dest-tls-verify=false oci:layout:t docker://{image}
         skopeo inspect --raw --config --tls-verify=false docker://{image} | sha256sum | cut -c -64"
    ));
    scratch.run(&format!("pull repo {image} --plain-http"));
    drop(server);
    scratch.shell(&format!("mpkgfs export repo {image} | {PODMAN} load"));
    assert_eq!(scratch.shell(&format!("{PODMAN} image inspect --format '{{{{.Id}}}}' {image}")), id);
    let run = "run --rm --pull=never --network=none --ulimit nofile=1024:1024 --ulimit nproc=1024:1024";
    let job = "/busybox sh -c '/busybox cat /greeting; test ! -e /old'";
    assert_eq!(scratch.shell(&format!("{PODMAN} {run} {image} {job}")), "hello\n");
}

#[test]
fn the_archive_is_a_layout_and_a_docker_archive_and_comes_back_the_same() {
    let scratch = scratch_with_layout();
    scratch.shell("mpkgfs import repo layout --name app:1; mpkgfs export repo app:1 -o app.tar");
    let config = scratch.run("cat repo images/app@1/config.json").text();
    for transport in ["oci-archive", "docker-archive"] {
        scratch.shell(&format!("skopeo copy -q {transport}:app.tar dir:{transport}"));
        assert_eq!(scratch.shell(&format!("skopeo inspect --raw --config dir:{transport}")), config);
    }
    let tags = scratch.attempt_shell("tar -xOf app.tar manifest.json").succeeded().json();
    assert_eq!(tags[0]["RepoTags"][0], "app:1");

    scratch.run("import again app.tar");
    assert_eq!(scratch.run("cat again images/app@1/config.json").text(), config);
    assert!(scratch.run("export again images/app@1").stdout == scratch.read("app.tar"));
}

#[test]
fn an_image_whose_name_engines_would_refuse_still_loads() {
    let scratch = scratch_with_layout();
    for name in ["My_App:1".to_owned(), format!("registry.test/app@sha256:{}", sha256(""))] {
        scratch.run(&format!("import repo layout --name {name}"));
        scratch.shell(&format!("mpkgfs export repo {name} -o app.tar; {PODMAN} load -i app.tar"));
    }
}

#[test]
fn a_failed_export_blames_the_right_file_and_leaves_none() {
    let scratch = scratch_with_layout();
    scratch.shell("mpkgfs import repo layout --name app:1; echo text > notes; mpkgfs import repo notes");
    let full = scratch.attempt("export repo app:1 -o /dev/full").failed_with(&["/dev/full", "No space"]);
    assert!(!full.stderr.contains("layer"), "{}", full.stderr);
    scratch.attempt("export repo files/notes -o app.tar").failed_with(&["notes", "image"]);
    flip(&scratch.objects("repo")[0], 100_000);
    scratch.attempt("export repo app:1 -o app.tar").failed_with(&["layer sha256:"]);
    assert!(!scratch.path("app.tar").exists());
}

#[test]
#[cfg(feature = "remote")]
fn an_interrupted_export_from_a_url_leaves_nothing() {
    use crate::support::servers::{Fault, Proxy};

    let scratch = Scratch::new();
    Layout(&scratch.path("app")).image("1", &[Tar::new().file("data", random_bytes(1, 5000)).finish()]);
    scratch.shell("mpkgfs import repo app --name app:1; mpkgfs push repo www; mkdir out");
    let server = Server::nginx(&scratch, "");
    let (proxy, out, (asked, was_asked)) = (Proxy::new(&server), scratch.path("out"), std::sync::mpsc::channel());
    proxy.set(move |_| {
        if std::fs::read_dir(&out).is_ok_and(|mut entries| entries.next().is_none()) {
            return Fault::None;
        }
        let _ = asked.send(());
        Fault::Late(std::time::Duration::from_secs(30), 503)
    });
    let url = proxy.url();
    let mut export =
        scratch.command(MPKGFS).args(["export", url.as_str(), "app:1", "-o", "out/app.tar"]).spawn().unwrap();
    eventually("the export has begun its file", || was_asked.try_recv().is_ok());
    rustix::process::kill_process(rustix::process::Pid::from_child(&export), rustix::process::Signal::TERM).unwrap();
    assert!(!export.wait().unwrap().success());
    assert_eq!(names(scratch.path("out")), [""; 0]);
}
