//! `containers-storage/`, as real podman uses it.

use crate::support::archive::{Layout, Tar, host_architecture};
use crate::support::podman::*;
use crate::support::servers::{Proxy, Server};
use crate::support::*;
use serde_json::json;

fn import_message(scratch: &Scratch, name: &str, message: &str) {
    write_image(scratch, "other", &[busybox_layer(), Tar::new().file("message", message).finish()]);
    scratch.run(&format!("import repo other --name {name}"));
}

#[track_caller]
fn assert_nothing_copied(podman: &Podman) {
    let bytes: u64 = podman.shell("du -sbx own | cut -f1").trim().parse().unwrap();
    assert!(bytes < 1_000_000, "podman's own store has {bytes} bytes");
}

#[test]
fn an_image_runs_by_name_with_its_config_and_nothing_is_copied() {
    let scratch = scratch_with_app();
    let podman = Podman::over(&scratch, "repo");
    assert_eq!(podman.shell(NAMES), "localhost/app:1\n");
    assert_eq!(podman.shell("podman run --rm app:1"), "hello world\n");
    assert_eq!(podman.shell("podman inspect -f '{{.Created}}' app:1"), "2024-02-03 04:05:06 +0000 UTC\n");
    let look = "podman run --rm --user 1234 app:1 sh -c 'stat -c \"%a %u:%g\" / /message; ls /d'";
    assert_eq!(podman.shell(look), "555 0:0\n644 1000:2000\nkept\n");
    assert_eq!(podman.shell("podman tag app:1 mine:2; podman run --rm mine:2"), "hello world\n");
    assert_nothing_copied(&podman);
}

#[test]
fn podman_and_buildah_build_on_an_image_without_copying_it() {
    let scratch = scratch_with_app();
    let podman = Podman::over(&scratch, "repo");
    scratch.write("context/Containerfile", "FROM app:1\nRUN echo built > /message && touch /d/new\n");
    podman.shell("podman build --isolation chroot -t built context");
    assert_eq!(podman.shell("podman run --rm built; podman run --rm built ls /d"), "hello built\nkept\nnew\n");
    podman.shell(
        "work=$(buildah from app:1); echo again > $(buildah mount $work)/message; buildah commit --rm $work by-hand",
    );
    assert_eq!(podman.shell("podman run --rm by-hand"), "hello again\n");
    assert_nothing_copied(&podman);
}

#[test]
fn a_build_works_where_podman_mounts_the_image_to_find_what_changed() {
    for options in ["mountopt = 'nodev,metacopy=on'", "mount_program = '/usr/bin/fuse-overlayfs'"] {
        let scratch = scratch_with_app();
        write_image(&scratch, "base", &[busybox_layer()]);
        scratch.run("import repo base --name base:1");
        let podman = Podman::over(&scratch, "repo");
        podman.set_overlay_options(options);
        for image in ["app:1", "base:1"] {
            scratch.write("context/Containerfile", format!("FROM {image}\nRUN echo built > /message\n"));
            podman.shell("podman build --isolation chroot -t built context");
            assert_eq!(podman.shell("podman run --rm built"), "hello built\n", "{options}");
        }
        assert_nothing_copied(&podman);
    }
}

#[test]
fn save_and_push_give_the_layers_bit_for_bit() {
    let scratch = Scratch::new();
    let mut layers = app_layers();
    layers.extend([vec![0; 1024], layers[1].clone()]);
    write_image(&scratch, "app", &layers);
    scratch.run("import repo app --name app:1");
    let (registry, podman) = (Server::registry(&scratch, "", ""), Podman::over(&scratch, "repo"));
    assert_eq!(podman.shell("podman run --rm app:1"), "hello hidden\n");
    let pushed = format!("127.0.0.1:{}/app:1", registry.port);
    podman.shell(&format!("podman save -o saved.tar app:1; podman push app:1 {pushed}"));
    scratch.run("import from-save saved.tar");
    scratch.run(&format!("pull from-push {pushed} --plain-http"));
    for layer in layers {
        for repository in ["from-save", "from-push"] {
            assert!(scratch.run(&format!("cat {repository} files/sha256-{}", sha256(&layer))).stdout == layer);
        }
    }
    assert_nothing_copied(&podman);
}

#[test]
fn podman_pulls_no_layer_that_the_store_has_however_it_is_compressed() {
    let scratch = scratch_with_app();
    let registry = Server::registry(&scratch, "", "");
    let proxy = Proxy::new(&registry);
    let (direct, counted) = (format!("127.0.0.1:{}", registry.port), format!("127.0.0.1:{}", proxy.port));
    let mut layers = app_layers();
    layers.push(Tar::new().file("message", "newer").finish());
    write_image(&scratch, "newer", &layers);
    scratch.shell("skopeo copy -q --dest-decompress oci:app:t dir:plain");
    scratch.shell("skopeo copy -q --dest-compress-format zstd dir:plain oci:zstd:t");
    scratch.run("import repo zstd --name zstd:1");
    let podman = Podman::over(&scratch, "repo");
    for (layout, missing, message) in [("app", 0, "world"), ("zstd", 0, "world"), ("newer", 1, "newer")] {
        scratch.shell(&format!(
            "skopeo copy -q --preserve-digests --dest-tls-verify=false oci:{layout}:t docker://{direct}/{layout}:1"
        ));
        assert_eq!(
            podman.shell(&format!("podman run --rm --pull always {counted}/{layout}:1")),
            format!("hello {message}\n")
        );
        assert_eq!(fetched_layers(&proxy, &scratch, layout), missing, "{layout}");
    }
    assert_nothing_copied(&podman);
}

#[test]
fn podman_fetches_a_blob_that_a_manifest_only_claims_for_a_layer() {
    let scratch = Scratch::new();
    let layers = |message: &str| [busybox_layer(), Tar::new().file("message", message).finish()];
    write_image(&scratch, "true", &layers("true"));
    write_image(&scratch, "false", &layers("false"));
    let liar = Layout(&scratch.path("liar"));
    liar.index(vec![("t", liar.manifest(&layers("true"), &Layout::config(&layers("false"), host_architecture())))]);
    let registry = Server::registry(&scratch, "", "");
    let proxy = Proxy::new(&registry);
    scratch.shell(&format!(
        "for name in true liar; do skopeo copy -q --dest-tls-verify=false oci:$name:t docker://127.0.0.1:{0}/$name; done
         mpkgfs import repo false; mpkgfs pull repo 127.0.0.1:{0}/liar --plain-http",
        registry.port
    ));
    let podman = Podman::over(&scratch, "repo");
    assert_eq!(podman.shell(&format!("podman run --rm 127.0.0.1:{}/true", proxy.port)), "hello true\n");
    assert_eq!(fetched_layers(&proxy, &scratch, "true"), 1);
}

#[test]
fn an_image_that_mpkgfs_pulled_is_found_by_tag_and_by_each_digest_with_the_registry_gone() {
    let scratch = Scratch::new();
    let (layout, layers) = (Layout(&scratch.path("app")), [busybox_layer()]);
    let registry = Server::registry(&scratch, "", "");
    let (mut tags, mut pinned) = (Vec::new(), Vec::new());
    for (number, (format, is_pulled_by_tag)) in
        [("oci", true), ("oci", false), ("v2s2", true), ("v2s2", false)].iter().enumerate()
    {
        let manifests = ["s390x", host_architecture()].map(|architecture| {
            let mut config = Layout::config(&layers, architecture);
            config["config"] = json!({"Cmd": ["/bin/sh", "-c", format!("echo {number}")]});
            let mut manifest = layout.manifest(&layers, &config);
            manifest["platform"] = json!({"os": "linux", "architecture": architecture});
            manifest
        });
        let index = json!({"schemaVersion": 2, "manifests": manifests}).to_string();
        layout.index(vec![("t", layout.blob("index.v1+json", index.as_bytes()))]);
        let name = format!("127.0.0.1:{}/app{number}", registry.port);
        let fetch =
            |reference: &str| scratch.shell(&format!("skopeo inspect --raw --tls-verify=false docker://{reference}"));
        scratch.shell(&format!(
            "skopeo copy -q --all --format {format} --dest-tls-verify=false oci:app:t docker://{name}"
        ));
        let index = fetch(&name);
        let listed: serde_json::Value = serde_json::from_str(&index).unwrap();
        let manifest = fetch(&format!("{name}@{}", listed["manifests"][1]["digest"].as_str().unwrap()));
        let pulled = if *is_pulled_by_tag { name.clone() } else { format!("{name}@sha256:{}", sha256(&index)) };
        scratch.run(&format!("pull repo {pulled} --plain-http"));
        tags.push(pulled);
        pinned.extend([index, manifest].map(|json| (number, format!("{name}@sha256:{}", sha256(&json)), json)));
    }
    drop(registry);
    let podman = Podman::over(&scratch, "repo");
    for (number, tag) in tags.iter().enumerate() {
        assert_eq!(podman.shell(&format!("podman run --rm {tag}")), format!("{number}\n"));
    }
    for (number, reference, json) in pinned {
        assert_eq!(podman.shell(&format!("podman run --rm --pull never {reference}")), format!("{number}\n"));
        assert_eq!(podman.shell(&format!("skopeo inspect --raw containers-storage:{reference}")), json);
        assert!(podman.shell(&format!("skopeo inspect containers-storage:{reference}")).contains(host_architecture()));
    }
    assert_nothing_copied(&podman);
}

#[test]
fn images_get_the_names_that_podman_tag_gives() {
    let scratch = scratch_with_app();
    let good =
        ["a/b:1", "docker.io/c:1", "index.docker.io/d/e", "X.test:5/f__g--h.i:_V", "localhost/j:1", "j:1", "k.l:1"];
    let bad = ["Upper:1", "a..b:1", "a___b:1", "a-:1", "a:.1", "a+b:1", "x.test:port/a:1", "-x.test/a:1", "é:1"];
    for name in good.iter().chain(&bad) {
        scratch.run(&format!("import repo app --name={name}"));
    }
    let podman = Podman::over(&scratch, "repo");
    let ours = podman.shell(NAMES);
    assert!(String::from_utf8_lossy(&scratch.read("mount.log")).contains("podman does not get the name Upper:1"));

    podman.shell("mpkgfs unmount mnt; id=$(podman pull -q oci:app:t); podman untag $id; podman tag $id app:1");
    podman.shell(&format!("podman tag app:1 {}", good.join(" ")));
    for name in bad {
        assert_ne!(podman.attempt(&format!("podman tag -- app:1 {name}")).code, Some(0), "{name}");
    }
    assert_eq!(ours, podman.shell(NAMES));
}

#[test]
fn a_damaged_image_spoils_no_other() {
    let scratch = scratch_with_app();
    let (layout, layers) = (Layout(&scratch.path("odd")), [Tar::new().file("f", "").finish()]);
    let oddities = [
        json!({"created": "yesterday"}),
        json!({"created": "2024-02-03 04:05:06Z"}),
        json!({"config": {"Env": "A=1"}}),
        json!({"config": {"Labels": {"a": 1}}}),
        json!({"history": [{"created": 5}]}),
    ];
    for (number, oddity) in oddities.iter().enumerate() {
        let mut config = Layout::config(&layers, host_architecture());
        config.as_object_mut().unwrap().extend(oddity.as_object().unwrap().clone());
        layout.index(vec![("t", layout.manifest(&layers, &config))]);
        scratch.run(&format!("import repo odd --name odd:{number}"));
    }
    layout.image("t", &[]);
    scratch.run("import repo odd --name empty:1");
    import_message(&scratch, "flipped:1", "lost");
    flip(scratch.object("repo", &scratch.run("cat repo images/flipped@1/config.json").stdout), 10);

    let podman = Podman::over(&scratch, "repo");
    assert_eq!(podman.shell(NAMES), "localhost/app:1\nlocalhost/empty:1\n");
    assert_eq!(podman.shell("podman run --rm app:1"), "hello world\n");
    let log = String::from_utf8(scratch.read("mount.log")).unwrap();
    assert!(log.contains("flipped") && log.contains("yesterday"), "{log}");
    import_message(&scratch, "flipped:1", "lost");
    eventually("the healed image is listed", || podman.shell(NAMES).contains("flipped"));
}

#[test]
fn a_service_sees_imports_and_removals_and_a_running_container_sees_neither() {
    let scratch = scratch_with_app();
    let podman = Podman::over(&scratch, "repo");
    podman.shell("podman system service --time 0 unix:///run/podman.sock & podman run -d --name busy app:1 sleep 1000");
    let listed = || podman.attempt(&NAMES.replace("podman", "podman --url unix:///run/podman.sock")).text();
    eventually("the service answers", || listed() == "localhost/app:1\n");

    import_message(&scratch, "other:1", "first");
    eventually("the service lists the import", || listed() == "localhost/app:1\nlocalhost/other:1\n");
    import_message(&scratch, "other:1", "second");
    let run = "podman --url unix:///run/podman.sock run --rm other:1";
    // podman looks a name up and then its id, so a run that meets the very moment of the change finds neither image.
    eventually("the service runs the replacement", || podman.attempt(run).text() == "hello second\n");

    scratch.shell("mpkgfs rm repo images/app@1; mpkgfs gc repo");
    eventually("the service forgets the removed image", || listed() == "localhost/other:1\n");
    assert_eq!(podman.shell("podman exec busy sha256sum /data"), format!("{}  /data\n", sha256(data())));
    podman.shell("podman rm --force --time 0 busy");
}

#[test]
fn a_container_keeps_running_through_kills_and_a_reload_even_once_its_image_is_gone() {
    let scratch = Scratch::new();
    let parts: Vec<_> = (0..4).map(|seed| random_bytes(seed, 100_000)).collect();
    let unread = (0..4).fold(Tar::new(), |tar, number| tar.file(&format!("{number}/part"), &parts[number]));
    write_image(&scratch, "app", &[busybox_layer(), unread.finish()]);
    scratch.run("import repo app --name app:1");
    import_message(&scratch, "other:1", "still here");
    let podman = Podman::over(&scratch, "repo");
    podman.shell("podman run -d --name busy app:1 sleep 1000");
    let server = || podman.attempt("mpkgfs status --json mnt").json()[0]["server_pid"].clone();
    let steps = [
        "kill -9 $server",
        "mpkgfs reload mnt",
        "mpkgfs rm repo images/app@1; mpkgfs gc repo; kill -9 $server",
        "mpkgfs reload mnt; mpkgfs gc repo",
    ];
    for (number, step) in steps.iter().enumerate() {
        let before = server();
        let read =
            podman.shell(&format!("server={before}; {{ {step}; }} >&2; podman exec busy sha256sum /{number}/part"));
        assert_eq!(read, format!("{}  /{number}/part\n", sha256(&parts[number])), "{step}");
        assert_ne!(server(), before, "{step}");
    }
    assert_eq!(podman.shell("podman run --rm other:1"), "hello still here\n");
}

#[test]
fn a_container_with_mapped_ids_sees_the_images_owners_and_nothing_is_copied() {
    let scratch = scratch_with_app();
    let podman = Podman::over(&scratch, "repo --allow-other");
    for mapping in ["--uidmap 0:100000:65536 --gidmap 0:100000:65536", "--userns auto:size=4096"] {
        let job = "stat -c %u:%g /bin/sh /message; touch /d/new; ls /d; cat /proc/self/uid_map";
        let seen = podman.shell(&format!("podman run {mapping} app:1 sh -c '{job}' | xargs"));
        assert!(seen.starts_with("0:0 1000:2000 kept new 0 ") && !seen.contains("new 0 0 "), "{mapping}: {seen}");
    }
    assert_eq!(podman.shell("getfattr --only-values -n trusted.note own/overlay/*/diff/d"), "xx");
    assert_nothing_copied(&podman);
}

#[test]
fn where_ids_cannot_be_mapped_a_copy_in_podmans_own_store_serves() {
    let scratch = scratch_with_app();
    let podman = Podman::over(&scratch, "repo");
    let run = "podman run --rm --uidmap 0:100000:65536 app:1 stat -c %u /message";
    assert!(podman.attempt(run).stderr.contains("create mapped mount"));
    podman.shell("podman save -o app.tar app:1; podman --storage-opt overlay.imagestore= load -i app.tar");
    assert_eq!(podman.shell(run), "1000\n");
}

#[test]
fn what_was_made_from_a_removed_image_works_again_once_it_is_back() {
    let scratch = scratch_with_app();
    let podman = Podman::over(&scratch, "repo");
    podman.shell("podman run --name stopped app:1 touch /mine; podman commit stopped built");
    scratch.run("rm repo images/app@1");
    eventually("the image is gone", || podman.attempt("podman image exists app:1").code == Some(1));
    assert_ne!(podman.attempt("podman start --attach stopped").code, Some(0));
    assert_ne!(podman.attempt("podman run --rm --pull never built").code, Some(0));
    scratch.run("import repo app --name app:1");
    eventually("the image is back", || podman.attempt("podman image exists app:1").code == Some(0));
    assert_eq!(podman.shell("podman start --attach stopped; podman run --rm built ls /mine"), "/mine\n");
}

#[test]
fn podman_runs_while_the_mount_is_down() {
    let scratch = scratch_with_app();
    let podman = Podman::over(&scratch, "repo");
    write_image(&scratch, "own-image", &[Tar::new().file("message", "own").finish(), busybox_layer()]);
    assert_eq!(podman.shell("mpkgfs unmount mnt; podman run --rm oci:own-image:t"), "hello own\n");
    assert_eq!(podman.shell("mpkgfs mount repo mnt; podman run --rm app:1"), "hello world\n");
}

#[test]
fn listing_the_store_indexes_no_layer() {
    let scratch = Scratch::new();
    let many = (0..5_000).fold(Tar::new(), |tar, number| tar.file(&number.to_string(), ""));
    write_image(&scratch, "app", &[many.finish()]);
    scratch.run("import repo app --name app:1");
    let podman = Podman::over(&scratch, "repo --allow-other");
    let index_bytes = || podman.attempt("mpkgfs status --json mnt").json()[0]["index_bytes"].as_u64().unwrap();
    podman.shell("podman images; ls -l mnt/containers-storage/{*,overlay-images/*,overlay/*}");
    let listed = index_bytes();
    podman.shell("ls mnt/containers-storage/overlay/*/diff");
    assert!(index_bytes() > listed + 5_000 * 40, "{listed} and then {}", index_bytes());
}

#[test]
fn from_a_url_a_listing_fetches_no_file_data_and_a_run_only_what_it_reads() {
    let scratch = Scratch::new();
    let mut layers = app_layers();
    layers.push(Tar::new().file("unread", random_bytes(2, 12_000_000)).finish());
    write_image(&scratch, "app", &layers);
    scratch.shell("mpkgfs import repo app --name app:1; mpkgfs push repo www");
    let server = Server::nginx(&scratch, "");
    let proxy = Proxy::new(&server);
    let fetched = || proxy.take_log().iter().map(|(_, bytes)| bytes).sum::<usize>();
    let podman = Podman::over(&scratch, &proxy.url());
    assert_eq!(podman.shell(NAMES), "localhost/app:1\n");
    podman.shell("ls -l mnt/containers-storage/{*,overlay-images/*,overlay/*}");
    assert!(fetched() < 50_000);
    assert_eq!(podman.shell("podman run --rm app:1"), "hello world\n");
    assert!(fetched() < 6_000_000);
    assert_nothing_copied(&podman);
}
