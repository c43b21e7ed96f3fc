//! A machine of the test's own: a snapshotter, containerd and a registry, in private namespaces.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal};
use serde_json::json;
use tar::EntryType;

use super::cri::Cri;
use crate::support::archive::{Layout, Tar, gzip, host_architecture};
use crate::support::engine::Containerd;
use crate::support::servers::{Proxy, Server};
use crate::support::{MPKGFS, Outcome, Scratch, eventually, is_mounted, require_root, sha256};

pub const SOCKET: &str = "/run/mpkgfs-snapshotter.sock";
pub const CONTAINERD_SOCKET: &str = "/run/containerd/containerd.sock";

/// Runs the calling test again with its own mounts, network, processes and `/run`, and `test` in there.
/// So it can reach no other containerd and no other host, and whatever it starts ends with it.
pub fn in_private_namespaces(test: impl FnOnce()) {
    const INSIDE: &str = "MPKGFS_TEST_INSIDE";
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    let mut command = Command::new("unshare");
    command.args(["--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc", "bash", "-ec"]);
    // bash stays, as the process that reaps orphans.
    command.args([r#"mount -t tmpfs tmpfs /run; busybox ip link set lo up; "$@"; exit"#, "bash"]);
    command.arg(std::env::current_exe().unwrap()).args(["--exact", std::thread::current().name().unwrap()]);
    let outcome = Outcome::of(command.args(["--include-ignored", "--nocapture"]).env(INSIDE, "1"));
    eprint!("{}", outcome.stderr);
    assert!(outcome.text().contains("ok. 1 passed"), "{}", outcome.text());
}

/// A shell and its tools.
pub fn busybox() -> Vec<u8> {
    let program = fs::read("/bin/busybox").expect("scripts/test installs busybox-static");
    let mut layer = Tar::new().directory("bin", 0o755).entry(EntryType::Regular, "bin/busybox", "", 0o755, &program);
    for name in ["sh", "cat", "du", "ls", "sleep", "stat"] {
        layer = layer.symlink(&format!("bin/{name}"), "busybox");
    }
    layer.directory("tmp", 0o1777).finish()
}

/// A layer of one file, which holds its own name and enough more to be an object.
pub fn layer_with(name: &str) -> Vec<u8> {
    Tar::new().file(name, content_of(name)).finish()
}

pub fn content_of(name: &str) -> String {
    format!("{name:-<100}\n")
}

pub fn chain_id(layers: &[Vec<u8>]) -> String {
    let diff_ids = layers.iter().map(|layer| format!("sha256:{}", sha256(layer)));
    diff_ids.reduce(|below, next| format!("sha256:{}", sha256(format!("{below} {next}")))).unwrap()
}

/// Writes an image as the OCI layout `layout`. Its command sleeps, so it can be a pod's sandbox too.
pub fn write_image(scratch: &Scratch, name: &str, layers: &[Vec<u8>]) {
    let _ = fs::remove_dir_all(scratch.path("layout"));
    let mut config = Layout::config(layers, host_architecture());
    config["config"] = json!({"Cmd": ["/bin/sleep", "1000"], "Env": ["PATH=/bin", "GREETING=hello"]});
    let layout = Layout(&scratch.path("layout"));
    layout.index(vec![(name, layout.manifest(layers, &config))]);
}

/// Puts an image into `repo`.
pub fn import(scratch: &Scratch, name: &str, layers: &[Vec<u8>]) {
    write_image(scratch, "1", layers);
    scratch.run(&format!("import repo layout --name {name}"));
}

/// A daemon that is killed on drop.
pub struct Process(pub Child);

impl Process {
    pub fn start(scratch: &Scratch, command: &mut Command, log: &str, mut is_ready: impl FnMut() -> bool) -> Self {
        let file = File::options().create(true).append(true).open(scratch.path(log)).unwrap();
        let child = command.stdout(file.try_clone().unwrap()).stderr(file).spawn();
        let mut process = Self(child.unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs it")));
        eventually("the daemon answers", || {
            assert_eq!(process.0.try_wait().unwrap(), None, "{}", String::from_utf8_lossy(&scratch.read(log)));
            is_ready()
        });
        process
    }

    /// `source` may be followed by flags.
    pub fn snapshotter(scratch: &Scratch, source: &str) -> Self {
        Self::snapshotter_through(scratch, scratch.command(MPKGFS), source)
    }

    /// Starts it as systemd does, with a socket that outlives it.
    fn activated_snapshotter(scratch: &Scratch, socket: &UnixListener, source: &str) -> Self {
        let mut command = scratch.command("sh");
        command.args(["-c", r#"LISTEN_PID=$$ LISTEN_FDS=1 exec mpkgfs "$@" 3<&0 </dev/null"#, "sh"]);
        command.stdin(OwnedFd::from(socket.try_clone().unwrap()));
        Self::snapshotter_through(scratch, command, source)
    }

    fn snapshotter_through(scratch: &Scratch, mut command: Command, source: &str) -> Self {
        command.args(["snapshotter", "--state", "state", "--address", SOCKET]).args(source.split_whitespace());
        let log = || fs::read_to_string(scratch.path("snapshotter.log")).unwrap_or_default();
        let starts = || log().matches("serving containerd").count();
        let earlier = starts();
        Self::start(scratch, &mut command, "snapshotter.log", || starts() > earlier)
    }

    /// Sends SIGTERM, and waits for a clean end.
    pub fn stop(&mut self) {
        rustix::process::kill_process(Pid::from_child(&self.0), Signal::TERM).unwrap();
        assert!(self.0.wait().unwrap().success());
    }

    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

pub struct Node {
    pub cri: Cri,
    /// In front of the registry. Images are named by its address.
    pub proxy: Proxy,
    pub snapshotter: Mutex<Process>,
    containerd: Process,
    pub registry: Server,
    source: String,
    /// The snapshotter's socket, if the test holds it as systemd would.
    socket: Option<UnixListener>,
    pub scratch: Scratch,
}

/// Adds to `table` the settings that it lacks.
fn merge(table: &mut toml::Table, more: toml::Table) {
    for (key, value) in more {
        match (table.get_mut(&key), value) {
            (Some(toml::Value::Table(table)), toml::Value::Table(more)) => merge(table, more),
            (found, value) => {
                assert!(found.is_none(), "the manual's {key} must be tested as it is printed");
                table.insert(key, value);
            }
        }
    }
}

/// Returns `config` with what containerd needs to run pods within a test.
fn with_test_settings(config: &str, scratch: &Scratch, port: u16) -> String {
    let mut config: toml::Table = config.parse().unwrap();
    let (top, pause) = (scratch.path("").display().to_string(), format!("127.0.0.1:{port}/pause:1"));
    let cri = match config["version"].as_integer() {
        Some(2) => format!("[plugins.'io.containerd.grpc.v1.cri']\nsandbox_image = '{pause}'"),
        _ => format!(
            "plugins.'io.containerd.cri.v1.images'.pinned_images.sandbox = '{pause}'\n[plugins.'io.containerd.cri.v1.runtime']"
        ),
    };
    let settings = format!(
        r#"root = "{top}containerd/root"
        state = "{top}containerd/state"
        disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.snapshotter.v1.aufs"]
        {cri}
        restrict_oom_score_adj = true
        disable_apparmor = true
        cni.conf_dir = "{top}cni""#
    );
    merge(&mut config, settings.parse().unwrap());
    config.to_string()
}

pub fn with_repository() -> Scratch {
    let scratch = Scratch::new();
    scratch.run("init repo");
    scratch
}

impl Node {
    /// With containerd 1.6, and an empty repository, `repo`, as its source.
    pub fn new() -> Self {
        Self::of(Containerd::V1_6)
    }

    pub fn of(engine: Containerd) -> Self {
        Self::start(with_repository(), engine, "repo")
    }

    pub fn start(scratch: Scratch, engine: Containerd, source: &str) -> Self {
        Self::configured(scratch, engine, engine.config(), source)
    }

    pub fn configured(mut scratch: Scratch, engine: Containerd, config: &str, source: &str) -> Self {
        require_root("run containerd");
        let (usr, ours) = (engine.folder(), Path::new(MPKGFS).parent().unwrap().display());
        let path = format!("{ours}:{0}/bin:{0}/sbin:/usr/bin:/usr/sbin", usr.display());
        scratch.environment.push(("PATH".into(), path));
        let version = scratch.shell("containerd --version").replace(" v", " ");
        assert!(version.contains(&format!(" {}", engine.version())), "{engine:?} is {version}");

        let registry = Server::registry(&scratch, "", "");
        let proxy = Proxy::new(&registry);
        scratch.write("containerd.toml", with_test_settings(config, &scratch, proxy.port));
        fs::create_dir_all(scratch.path("run")).unwrap();
        let snapshotter = Mutex::new(Process::snapshotter(&scratch, source));
        let cri = Cri(CONTAINERD_SOCKET.into());
        let containerd = Self::start_containerd(&scratch, &cri);
        Self { cri, proxy, snapshotter, containerd, registry, source: source.to_owned(), socket: None, scratch }
    }

    fn start_containerd(scratch: &Scratch, cri: &Cri) -> Process {
        let mut command = scratch.command("containerd");
        Process::start(scratch, command.args(["--config", "containerd.toml"]), "containerd.log", || cri.is_ready())
    }

    /// From now on, the snapshotter gets its socket as from systemd.
    pub fn hold_socket(&mut self) {
        self.snapshotter.lock().stop();
        self.socket = Some(UnixListener::bind(SOCKET).unwrap());
        self.restart_snapshotter();
    }

    /// Kills it, if it is running, and starts another.
    pub fn replace_snapshotter(&self) {
        let mut snapshotter = self.snapshotter.lock();
        snapshotter.kill();
        *snapshotter = match &self.socket {
            Some(socket) => Process::activated_snapshotter(&self.scratch, socket, &self.source),
            None => Process::snapshotter(&self.scratch, &self.source),
        };
    }

    /// Like [`Self::replace_snapshotter`], and waits until containerd has connected.
    pub fn restart_snapshotter(&self) {
        self.replace_snapshotter();
        let probe = "snapshots --snapshotter mpkgfs prepare probe";
        eventually("containerd connects", || self.attempt_ctr(probe).code == Some(0));
        // containerd's gc may be first.
        self.attempt_ctr("snapshots --snapshotter mpkgfs rm probe");
    }

    /// All that a power cut does to a machine without containers, except that the disk keeps every write.
    pub fn reboot(&mut self) {
        self.containerd.kill();
        self.snapshotter.lock().kill();
        if is_mounted(&self.scratch.path("state/mount")) {
            self.scratch.run("unmount --force state/mount");
        }
        self.replace_snapshotter();
        self.containerd = Self::start_containerd(&self.scratch, &self.cri);
    }

    /// Returns whether the repository has an object with these bytes.
    pub fn stores(&self, bytes: &[u8]) -> bool {
        stores(&self.scratch, bytes)
    }

    /// Restarts the snapshotter with another source, which may be followed by flags.
    pub fn reconfigure(&mut self, source: &str) {
        source.clone_into(&mut self.source);
        self.restart_snapshotter();
    }

    /// Puts an image into the registry, and returns its name there.
    pub fn publish(&self, name: &str, layers: &[Vec<u8>]) -> String {
        write_image(&self.scratch, "1", layers);
        let destination = format!("docker://127.0.0.1:{}/{name}", self.registry.port);
        self.scratch.shell(&format!("skopeo copy -q --dest-tls-verify=false oci:layout:1 {destination}"));
        format!("127.0.0.1:{}/{name}", self.proxy.port)
    }

    /// How often the registry has been asked for each of these layers since the last call.
    pub fn downloads(&self, layers: &[Vec<u8>]) -> Vec<usize> {
        let log = self.proxy.take_log();
        assert!(log.iter().any(|(head, _)| head.contains("/manifests/")), "the registry has not been used");
        let count = |layer: &Vec<u8>| {
            let blob = blob_path(layer);
            log.iter().filter(|(head, _)| head.starts_with("GET") && head.contains(&blob)).count()
        };
        layers.iter().map(count).collect()
    }

    /// `arguments` are words for the shell.
    pub fn attempt_ctr(&self, arguments: &str) -> Outcome {
        self.scratch.attempt_shell(&format!("ctr {arguments}"))
    }

    #[track_caller]
    pub fn ctr(&self, arguments: &str) -> String {
        self.attempt_ctr(arguments).succeeded().text()
    }

    /// `image` may be followed by flags.
    pub fn register(&self, image: &str) -> Outcome {
        let source = self.source.split(' ').next().unwrap();
        self.scratch.attempt(&format!("register {source} {image}"))
    }

    /// What the script printed in a new container.
    #[track_caller]
    pub fn run(&self, image: &str, script: &str) -> String {
        self.ctr(&format!("run --rm --snapshotter mpkgfs {image} test{} sh -ec '{script}'", fastrand::u32(..)))
    }

    pub fn log(&self) -> String {
        String::from_utf8(self.scratch.read("snapshotter.log")).unwrap()
    }

    /// The log's last line about the top one of these layers.
    #[track_caller]
    pub fn assert_logged(&self, layers: &[Vec<u8>], words: &str) {
        let (log, chain_id) = (self.log(), chain_id(layers));
        let line = log.lines().rfind(|line| line.contains(&format!("layer {chain_id}")));
        assert!(line.is_some_and(|line| line.contains(words)), "{words:?} is not said of {chain_id} in:\n{log}");
    }

    /// The names of the regular files that have been unpacked, sorted.
    pub fn unpacked_files(&self) -> String {
        // containerd removes the snapshot of a container that has ended in its own time, and so under `find`.
        let list = "find state/snapshots -path '*/fs/*' -type f -printf '%f\\n' | sort | paste -sd ' '";
        let mut listed = None;
        eventually("the snapshots hold still", || {
            listed = Some(self.scratch.attempt_shell(list)).filter(|outcome| outcome.code == Some(0));
            listed.is_some()
        });
        listed.unwrap().text()
    }
}

/// Returns whether `repo` has an object with these bytes. Objects may be going meanwhile.
pub fn stores(scratch: &Scratch, bytes: &[u8]) -> bool {
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    entries(scratch.path("repo/objects")).flat_map(entries).any(|path| fs::read(path).is_ok_and(|found| found == bytes))
}

/// Waits until nothing is left in `repo` and `state` but what a new node has.
#[track_caller]
pub fn await_empty(scratch: &Scratch) {
    let list = "find state/snapshots state/held repo/streams/refs $(ls -d state/mapped) -mindepth 1
        find repo ! -type d ! -name meta.json -o -name '.staging-*'";
    eventually("all is freed", || {
        let left = scratch.attempt_shell(list);
        left.code == Some(0) && left.stdout.is_empty()
    });
}

pub fn blob_path(layer: &[u8]) -> String {
    format!("/blobs/sha256:{}", sha256(gzip(layer)))
}

impl Drop for Node {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let containerd = String::from_utf8_lossy(&self.scratch.read("containerd.log")).into_owned();
            let complaints: Vec<_> = containerd.lines().filter(|line| !line.contains("level=info")).collect();
            eprintln!("the snapshotter:\n{}\ncontainerd:\n{}", self.log(), complaints.join("\n"));
        } else {
            assert!(!self.log().contains("internal error"), "{}", self.log());
        }
    }
}
