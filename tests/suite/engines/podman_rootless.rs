//! Rootless podman, over a mount that is made by the commands of the user unit.

use crate::support::podman::*;
use crate::support::servers::{Proxy, Server};

const LOOK: &str = "podman run --rm app:1 sh -c 'stat -c %u:%g /message; touch /d/new; ls /d'";
const SEEN: &str = "1000:2000\nkept\nnew\n";

/// The value of a key of `mpkgfs-podman@images`, for bash.
fn unit_setting(key: &str) -> String {
    let unit = include_str!("../../../systemd/user/mpkgfs-podman@.service");
    let value = unit.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap();
    value.trim_start_matches('-').replace("%h", "$HOME").replace("%i", "images").replace("/usr/local/bin/", "")
}

/// `overlay_options` go in storage.conf, and `variables` stand for the unit's environment file.
fn start_unit(podman: &Podman, overlay_options: &str, variables: &str) {
    let [defaults, before, start] = ["Environment", "ExecStartPre", "ExecStart"].map(unit_setting);
    podman.rootless(&format!(
        "mkdir -p .config/containers
         cat > .config/containers/storage.conf <<END
[storage]
driver = 'overlay'
[storage.options]
additionalimagestores = ['$HOME/.local/share/mpkgfs-podman/images/containers-storage']
[storage.options.overlay]
{overlay_options}
END
         {defaults} OPTIONS= {variables}; {before}; {start}"
    ));
}

#[track_caller]
fn assert_nothing_copied(podman: &Podman) {
    let usage = podman.rootless("podman unshare du -sbx .local/share/containers | cut -f1");
    assert!(usage.trim().parse::<u64>().unwrap() < 1_000_000, "podman's own store has {usage} bytes");
}

#[test]
fn a_user_runs_and_builds_on_overlayfs_and_on_fuse_overlayfs() {
    for overlay_options in ["", "mount_program = '/usr/bin/fuse-overlayfs'"] {
        let scratch = scratch_with_app();
        let podman = Podman::new(&scratch);
        podman.rootless("mpkgfs import .local/share/mpkgfs/images ../app --name app:1");
        start_unit(&podman, overlay_options, "");
        assert_eq!(podman.rootless(LOOK), SEEN);
        assert_eq!(podman.rootless("podman run --rm --user 1234 app:1"), "hello world\n");
        scratch.write("context/Containerfile", "FROM app:1\nRUN echo built > /message\n");
        podman.rootless("podman build --isolation chroot -t built ../context");
        assert_eq!(podman.rootless("podman run --rm built"), "hello built\n");
        assert_nothing_copied(&podman);

        podman.rootless(&format!("podman rmi built; {}", unit_setting("ExecStop")));
        assert_eq!(podman.rootless(NAMES), "");
    }
}

#[test]
fn a_user_runs_from_a_url_and_pulls_no_layer_that_is_there() {
    let scratch = scratch_with_app();
    scratch.run("push repo www");
    let (store, registry) = (Server::nginx(&scratch, ""), Server::registry(&scratch, "", ""));
    let proxy = Proxy::new(&registry);
    scratch
        .shell(&format!("skopeo copy -q --dest-tls-verify=false oci:app:t docker://127.0.0.1:{}/app", registry.port));
    let podman = Podman::new(&scratch);
    start_unit(&podman, "", &format!("SOURCE={}", store.url()));
    assert_eq!(podman.rootless(LOOK), SEEN);
    assert_eq!(podman.rootless(&format!("podman run --rm 127.0.0.1:{}/app", proxy.port)), "hello world\n");
    assert_eq!(fetched_layers(&proxy, &scratch, "app"), 0);
    assert_nothing_copied(&podman);
    assert_eq!(podman.rootless("podman run --rm --userns keep-id app:1 stat -c %u /message"), "1000\n");
}
