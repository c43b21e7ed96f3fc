//! Docker with containerd's image store gives the same results on mpkgfs as on overlayfs.

use serde_json::{Value, json};

use super::node::{Node, Process, busybox, content_of, import, in_private_namespaces, layer_with};
use crate::support::archive::Tar;
use crate::support::engine::{Containerd, block_after};

/// Prints what each command gives, without the times and ids that differ between any two runs.
const SESSION: &str = r#"
    look() {
        docker run --rm --network none "$1" busybox sh -c 'busybox find /app /tmp /built /kept 2>/dev/null | busybox sort |
            while read -r path; do stat -c "%n %F %a %u:%g" $path; [ -d $path ] || cat $path; done'
    }
    layers_in() {
        tar -xOf "$1" manifest.json | python3 -c 'import json, sys; print(*json.load(sys.stdin)[0]["Layers"], sep="\n")' |
            while read -r blob; do tar -xOf "$1" "$blob" | zcat -f | tar -t | sort | paste -sd ' '; done
    }
    docker pull -q "$IMAGE" >/dev/null
    look "$IMAGE"

    docker run --name changed --network none "$IMAGE" sh -c 'echo new > /kept; busybox rm /app; busybox chown 5 /tmp/low'
    docker diff changed | sort
    docker commit changed committed >/dev/null
    docker rm changed >/dev/null
    look committed

    mkdir -p context; echo copied > context/file
    printf 'FROM committed\nCOPY file /built/\nRUN busybox rm -r /tmp && busybox mkdir -m 750 /tmp && echo ran > /tmp/ran\n' \
        > context/Dockerfile
    DOCKER_BUILDKIT=0 docker build -q --network none -t classic context >/dev/null
    look classic
    docker buildx build -q --network none --provenance=false -t built context >/dev/null
    look built

    for name in "$IMAGE" committed classic built; do docker save -o saved.tar "$name"; layers_in saved.tar; done
    docker tag built "$PUSHED"
    docker push -q "$PUSHED" >/dev/null
    docker builder prune -af >/dev/null
    docker rmi -f $(docker images -aq) >/dev/null
    docker load -i saved.tar
    look built
    docker rmi built >/dev/null
    docker pull -q "$PUSHED" >/dev/null
    look "$PUSHED"
"#;

fn session(node: &Node, image: &str, driver: &str) -> String {
    let mut settings: Value = serde_json::from_str(block_after("/etc/docker/daemon.json")).unwrap();
    let for_tests = json!({"data-root": node.scratch.path(driver), "bridge": "none", "iptables": false, "ip6tables": false, "ip-forward": false});
    settings.as_object_mut().unwrap().extend(for_tests.as_object().unwrap().clone());
    if driver != "mpkgfs" {
        (settings["storage-driver"], settings["containerd-namespace"]) = (driver.into(), driver.into());
    }
    node.scratch.write("daemon.json", settings.to_string());
    let mut command = node.scratch.command("dockerd");
    let is_ready = || node.scratch.attempt_shell("docker version").code == Some(0);
    let mut daemon =
        Process::start(&node.scratch, command.args(["--config-file", "daemon.json"]), "docker.log", is_ready);
    assert_eq!(node.scratch.shell("docker info --format '{{.Driver}}'").trim(), driver);
    let pushed = format!("127.0.0.1:{}/{driver}:1", node.registry.port);
    let said = node.scratch.shell(&format!("IMAGE={image} PUSHED={pushed}\n{SESSION}"));
    daemon.stop();
    said
}

#[test]
fn docker_pulls_runs_builds_commits_loads_saves_and_pushes_as_on_overlayfs() {
    in_private_namespaces(|| {
        let node = Node::of(Containerd::V2);
        // dockerd writes to /etc/docker.
        node.scratch.shell("mkdir upper work; mount -t overlay -o lowerdir=/etc,upperdir=upper,workdir=work none /etc");
        let plugins = Containerd::V2.folder().join("libexec/docker/cli-plugins");
        node.scratch.write("home/.docker/config.json", json!({"cliPluginsExtraDirs": [plugins]}).to_string());
        let layers = [busybox(), layer_with("app"), Tar::new().file("tmp/low", "low\n").finish()];
        // The store has every layer, and could skip them all.
        import(&node.scratch, "app:1", &layers);
        let image = node.publish("app:1", &layers);

        let ours = session(&node, &image, "mpkgfs");
        node.assert_logged(&layers, "served from the store");
        assert!(node.log().contains("imported into the repository"), "{}", node.log());
        assert_eq!(ours, session(&node, &image, "overlayfs"));
        assert!(ours.contains(&content_of("app")) && ours.matches("bin/busybox").count() == 4, "{ours}");
        assert_eq!(ours.matches("copied\n").count(), 4, "{ours}");
    });
}
