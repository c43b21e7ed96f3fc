//! Real podman, in mount and pid namespaces of its own, so that it sees nothing of the machine's
//! containers and nothing of it outlives a test.

use std::path::{Path, PathBuf};
use std::process::Child;

use serde_json::json;
use tar::EntryType;

use super::archive::{Layout, Tar, host_architecture};
use super::servers::Proxy;
use super::{Outcome, Scratch, eventually, names, random_bytes};

/// Prints the name of each image.
pub const NAMES: &str = "podman images --format '{{.Repository}}:{{.Tag}}' | sort";

/// What podman needs to run inside a container or a small VM, with no network.
const CONTAINERS_CONF: &str = r#"
[containers]
netns = "none"
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
"#;

/// Only the namespace has the user `rootless`, its subordinate ids, and a /dev/fuse that it may open.
const SET_UP: &str = "
    mkdir -p /var/lib/containers /etc/containers
    for folder in /run /dev/shm /var/lib/containers /var/tmp; do mount -t tmpfs tmpfs $folder; done
    mkdir /run/etc /run/etc-work; mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/etc-work etc /etc
    echo rootless:x:4242:4242::$PWD/rootless:/bin/bash >> /etc/passwd; echo rootless:x:4242: >> /etc/group
    printf 'rootless:200000:65536\ncontainers:300000:200000\n' | tee /etc/subuid > /etc/subgid
    mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse
    install -d -m 700 -o 4242 -g 4242 rootless /run/user/4242
    install -D $(command -v mpkgfs) /run/bin/mpkgfs
    cp containers.conf /etc/containers/; rm -rf /etc/containers/{storage.conf,registries.conf.d}
    printf '[[registry]]\nlocation = \"127.0.0.1\"\ninsecure = true\n' > /etc/containers/registries.conf
    mount --make-rshared /; touch ready; exec sleep infinity";

pub struct Podman<'s> {
    scratch: &'s Scratch,
    /// Killing it ends every process in the namespaces.
    unshare: Child,
}

impl<'s> Podman<'s> {
    /// Its own store is `own/` in the scratch folder.
    pub fn new(scratch: &'s Scratch) -> Self {
        super::require_root("run podman in its own namespaces");
        scratch.write("containers.conf", CONTAINERS_CONF);
        let mut command = scratch.command("unshare");
        command.args(["--mount", "--pid", "--kill-child", "--mount-proc", "bash", "-euc", SET_UP]);
        let mut podman = Self { scratch, unshare: command.spawn().unwrap() };
        eventually("the namespaces are set up", || {
            assert_eq!(podman.unshare.try_wait().unwrap(), None);
            scratch.path("ready").exists()
        });
        podman.write_storage_conf("");
        podman
    }

    /// With `source`, which may be followed by flags, mounted at `mnt/` and set up as the manual says.
    pub fn over(scratch: &'s Scratch, source: &str) -> Self {
        let podman = Self::new(scratch);
        podman.shell(&format!("mkdir -p mnt/containers-storage; mpkgfs mount {source} mnt --log-file mount.log"));
        podman.set_overlay_options("");
        podman
    }

    /// For a podman that runs over `mnt/`.
    pub fn set_overlay_options(&self, options: &str) {
        let store = self.scratch.path("mnt/containers-storage");
        self.write_storage_conf(&format!("additionalimagestores = [{store:?}]\n[storage.options.overlay]\n{options}"));
    }

    fn write_storage_conf(&self, options: &str) {
        let own = self.scratch.path("own");
        let storage = format!("[storage]\ndriver = 'overlay'\nrunroot = '/run/storage'\ngraphroot = {own:?}\n");
        let path = self.inside("/etc/containers/storage.conf");
        std::fs::write(path, format!("{storage}[storage.options]\n{options}\n")).unwrap();
    }

    /// A path of the namespace, as this process reaches it.
    fn inside(&self, path: impl AsRef<Path>) -> PathBuf {
        format!("/proc/{}/root{}", self.unshare.id(), self.scratch.path(path).display()).into()
    }

    fn enter(&self, through: &[&str], script: &str) -> Outcome {
        let namespaces = format!("/proc/{}/ns", self.unshare.id());
        let mut command = self.scratch.command("nsenter");
        command.arg(format!("--mount={namespaces}/mnt")).arg(format!("--pid={namespaces}/pid_for_children"));
        command.arg(format!("--wdns={}", self.scratch.path("").display())).env_remove("XDG_RUNTIME_DIR");
        Outcome::of(command.args(through).args(["bash", "-euo", "pipefail", "-c", script]))
    }

    /// Runs bash as root.
    pub fn attempt(&self, script: &str) -> Outcome {
        self.enter(&[], script)
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.attempt(script).succeeded().text()
    }

    /// Runs bash as the user `rootless`, at home.
    #[track_caller]
    pub fn rootless(&self, script: &str) -> String {
        let home = format!("HOME={}", self.scratch.path("rootless").display());
        let user = ["setpriv", "--reuid=4242", "--regid=4242", "--clear-groups"];
        let login = ["env", &home, "USER=rootless", "XDG_RUNTIME_DIR=/run/user/4242"];
        self.enter(&[user, login].concat(), &format!("cd; PATH=/run/bin:$PATH\n{script}")).succeeded().text()
    }
}

impl Drop for Podman<'_> {
    fn drop(&mut self) {
        // The cgroups of containers would stay behind.
        self.attempt("timeout 20 podman rm --all --force --time 0");
        let _ = self.unshare.kill();
        let _ = self.unshare.wait();
    }
}

/// A root filesystem with a shell.
pub fn busybox_layer() -> Vec<u8> {
    let program = std::fs::read("/bin/busybox").expect("scripts/test installs busybox-static");
    let mut tar = Tar::new().directory("bin", 0o755).entry(EntryType::Regular, "bin/busybox", "", 0o755, &program);
    for name in ["sh", "cat", "ls", "stat", "sleep", "touch", "id", "sha256sum"] {
        tar = tar.symlink(&format!("bin/{name}"), "busybox");
    }
    tar.finish()
}

/// An OCI layout with one image, tagged `t`, which prints its environment and `/message`.
pub fn write_image(scratch: &Scratch, folder: &str, layers: &[Vec<u8>]) {
    let mut config = Layout::config(layers, host_architecture());
    config["created"] = json!("2024-02-03T04:05:06Z");
    config["config"] =
        json!({"Env": ["PATH=/bin", "GREETING=hello"], "Cmd": ["sh", "-c", "echo $GREETING $(cat /message)"]});
    let layout = Layout(&scratch.path(folder));
    layout.index(vec![("t", layout.manifest(layers, &config))]);
}

/// Too large for a copy of it to go unnoticed in podman's own store.
pub fn data() -> Vec<u8> {
    random_bytes(1, 1_200_000)
}

pub fn app_layers() -> Vec<Vec<u8>> {
    let lower = Tar::new().directory("./", 0o700).file("message", "hidden").file("d/old", "").file("data", data());
    let owned = Tar::new().pax(&[("uid", b"1000"), ("gid", b"2000")]).file("message", "world");
    let opaque = owned.pax(&[("SCHILY.xattr.trusted.note", b"x")]).directory("d", 0o755).file("d/.wh..wh..opq", "");
    vec![busybox_layer(), lower.finish(), opaque.file("d/kept", "").finish()]
}

/// `repo` has the layout `app` as `app:1`.
pub fn scratch_with_app() -> Scratch {
    let scratch = Scratch::new();
    write_image(&scratch, "app", &app_layers());
    scratch.run("import repo app --name app:1");
    scratch
}

/// The layers among the blobs that were asked for since the last call.
pub fn fetched_layers(proxy: &Proxy, scratch: &Scratch, layout: &str) -> usize {
    let is_layer = |name: &String| !scratch.read(format!("{layout}/blobs/sha256/{name}")).starts_with(b"{");
    let layers: Vec<_> = names(scratch.path(layout).join("blobs/sha256")).into_iter().filter(is_layer).collect();
    let log = proxy.take_log();
    assert!(log.iter().any(|(head, _)| head.contains("/manifests/")), "the registry was not asked at all");
    log.iter().filter(|(head, _)| head.starts_with("GET") && layers.iter().any(|layer| head.contains(layer))).count()
}
