//! What the tests share: a scratch folder, the real binary, and mounts that go away on drop.
//!
//! The tests run real peers, which `scripts/test` installs. Those that mount, run containers or act as other
//! users need root as well. A test fails without what it needs; none is skipped.

pub mod archive;
#[cfg(feature = "remote")]
pub mod copies;
pub mod engine;
pub mod metrics;
pub mod podman;
pub mod registry;
pub mod servers;
pub mod vm;
pub mod wasm;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::{Read, Seek};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

pub const MPKGFS: &str = env!("CARGO_BIN_EXE_mpkgfs");

pub const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// Fails the test unless it runs as root. `purpose` completes "this test needs root to".
#[track_caller]
pub fn require_root(purpose: &str) {
    assert!(rustix::process::geteuid().is_root(), "this test needs root to {purpose}; scripts/test uses sudo");
}

/// Explains a command's unexpected end, since a script can mount or change owners without saying so.
fn root_hint() -> &'static str {
    if rustix::process::geteuid().is_root() {
        return "";
    }
    "\n(not run as root, which a test needs to mount, make devices or act as another user; scripts/test uses sudo)"
}

pub fn fixture(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(path)
}

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// Waits for something that is bound to happen. The deadline only keeps a failure from hanging.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn assert_eio<T>(outcome: std::io::Result<T>) {
    assert_eq!(outcome.err().and_then(|error| error.raw_os_error()), Some(libc::EIO));
}

/// The sorted names in a directory.
#[track_caller]
pub fn names(directory: impl AsRef<Path>) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned())
        .collect();
    names.sort();
    names
}

/// Every path below `root`, with all that a program can see of it. Directories' times are left out.
pub fn tree(root: impl AsRef<Path>) -> BTreeMap<PathBuf, String> {
    let (mut seen, mut pending) = (BTreeMap::new(), vec![root.as_ref().to_owned()]);
    while let Some(directory) = pending.pop() {
        for entry in fs::read_dir(&directory).unwrap_or_else(|error| panic!("{directory:?}: {error}")) {
            let path = entry.unwrap().path();
            let meta = path.symlink_metadata().unwrap_or_else(|error| panic!("{path:?}: {error}"));
            let mut text = format!("{:o} {}:{}", meta.mode(), meta.uid(), meta.gid());
            if meta.is_dir() {
                pending.push(path.clone());
            } else {
                text += &format!(" links={} time={}.{}", meta.nlink(), meta.mtime(), meta.mtime_nsec());
            }
            if meta.is_file() {
                text += &format!(
                    " {} {}",
                    meta.len(),
                    sha256(fs::read(&path).unwrap_or_else(|error| panic!("{path:?}: {error}")))
                );
            } else if meta.is_symlink() {
                text += &format!(" -> {:?}", fs::read_link(&path).unwrap());
            } else if meta.file_type().is_char_device() || meta.file_type().is_block_device() {
                text += &format!(" device={:x}", meta.rdev());
            }
            seen.insert(path.strip_prefix(&root).unwrap().to_owned(), text + &format!(" {:?}", xattrs(&path)));
        }
    }
    seen
}

pub fn xattrs(path: &Path) -> BTreeMap<String, String> {
    let (mut list, mut value) = ([0u8; 4096], [0u8; 4096]);
    let length = rustix::fs::llistxattr(path, &mut list).unwrap();
    let names = list[..length].split(|&byte| byte == 0).filter(|name| !name.is_empty());
    let pair = |name: &[u8]| {
        let length = rustix::fs::lgetxattr(path, name, &mut value).unwrap();
        (String::from_utf8_lossy(name).into_owned(), value[..length].escape_ascii().to_string())
    };
    names.map(pair).collect()
}

#[track_caller]
pub fn assert_same_tree(ours: impl AsRef<Path>, theirs: impl AsRef<Path>) {
    let (found, wanted) = (tree(&ours), tree(theirs));
    for path in found.keys().chain(wanted.keys()) {
        assert_eq!(found.get(path), wanted.get(path), "{:?}", ours.as_ref().join(path));
    }
}

pub struct Outcome {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Outcome {
    /// Collects the output in files, since a daemon that is left behind could hold a pipe open.
    pub fn of(command: &mut Command) -> Self {
        let [mut stdout, mut stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let status = command.stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap()).status();
        let code = status
            .unwrap_or_else(|error| panic!("{command:?}: {error}; scripts/test installs what the tests need"))
            .code();
        let [stdout, stderr] = [&mut stdout, &mut stderr].map(|file| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
            bytes
        });
        Self { code, stdout, stderr: String::from_utf8_lossy(&stderr).into_owned() }
    }

    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(self.code, Some(0), "{}{}{}", self.stderr, self.text(), root_hint());
        self
    }

    /// Asserts that the exit code is 1, and that the message has all of `words`.
    #[track_caller]
    pub fn failed_with(self, words: &[&str]) -> Self {
        assert_eq!(self.code, Some(1), "{}{}", self.stderr, root_hint());
        for word in words {
            assert!(self.stderr.contains(word), "{word:?} is not in: {}{}", self.stderr, root_hint());
        }
        self
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.stdout).unwrap_or_else(|error| panic!("{error}: {}{}", self.text(), self.stderr))
    }
}

/// A folder that commands run in. Paths are relative to it.
pub struct Scratch {
    folder: tempfile::TempDir,
    pub environment: Vec<(String, String)>,
    mounts: AtomicU32,
}

impl Scratch {
    pub fn new() -> Self {
        let folder = tempfile::Builder::new()
            .prefix("mpkgfs-test-")
            .permissions(fs::Permissions::from_mode(0o755))
            .tempdir()
            .unwrap();
        Self { folder, environment: Vec::new(), mounts: 0.into() }
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(path)
    }

    pub fn write(&self, path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, bytes).unwrap();
        path
    }

    #[track_caller]
    pub fn read(&self, path: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(path)).unwrap()
    }

    /// A command that sees none of the user's own caches, credentials or proxies.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        let path = format!(
            "{}:{}:/usr/sbin:/sbin",
            Path::new(MPKGFS).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        command.current_dir(self.folder.path()).stdin(Stdio::null()).env_clear().env("PATH", path).env("LC_ALL", "C");
        command.env("HOME", self.path("home")).env("XDG_RUNTIME_DIR", self.path("run")).env("FIXTURES", fixture(""));
        command.envs(self.environment.iter().cloned());
        command
    }

    /// Runs mpkgfs with the words of `arguments`.
    pub fn attempt(&self, arguments: &str) -> Outcome {
        Outcome::of(self.command(MPKGFS).args(arguments.split_whitespace()))
    }

    #[track_caller]
    pub fn run(&self, arguments: &str) -> Outcome {
        self.attempt(arguments).succeeded()
    }

    /// Runs bash, with mpkgfs on the path and `$FIXTURES` set.
    pub fn attempt_shell(&self, script: &str) -> Outcome {
        Outcome::of(self.command("bash").args(["-euo", "pipefail", "-c", script]))
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.attempt_shell(script).succeeded().text()
    }

    /// Mounts `source`, which may be followed by flags, at a new mount point.
    #[track_caller]
    pub fn mount(&self, source: &str) -> Mount {
        self.mount_through(self.command(MPKGFS), source)
    }

    /// `command` runs mpkgfs in its own process with the arguments that are added to it.
    #[track_caller]
    pub fn mount_through(&self, mut command: Command, source: &str) -> Mount {
        require_root("mount");
        let point = self.path(format!("mnt{}", self.mounts.fetch_add(1, Ordering::Relaxed)));
        let log = point.with_extension("log");
        fs::create_dir_all(&point).unwrap();
        command
            .args(["mount", "--foreground"])
            .args(source.split_whitespace())
            .arg(&point)
            .stderr(fs::File::create(&log).unwrap());
        let mut mount = Mount { daemon: command.spawn().unwrap(), point, log };
        eventually("the mount appears", || mount.daemon.try_wait().unwrap().is_some() || is_mounted(&mount.point));
        assert!(is_mounted(&mount.point), "{}", mount.log());
        // It is in the table a moment before it answers.
        let _ = rustix::fs::statfs(&mount.point);
        mount
    }

    /// The paths of a repository's objects, largest first.
    pub fn objects(&self, repository: &str) -> Vec<PathBuf> {
        let shards = fs::read_dir(self.path(repository).join("objects")).unwrap();
        let mut objects: Vec<_> = shards
            .flat_map(|shard| fs::read_dir(shard.unwrap().path()).unwrap())
            .map(|entry| entry.unwrap().path())
            .collect();
        objects.sort_by_cached_key(|path| (std::cmp::Reverse(path.metadata().unwrap().len()), path.clone()));
        objects
    }

    /// The object that has these bytes.
    #[track_caller]
    pub fn object(&self, repository: &str, bytes: &[u8]) -> PathBuf {
        self.objects(repository)
            .into_iter()
            .find(|path| fs::read(path).unwrap() == bytes)
            .expect("an object has these bytes")
    }
}

fn mount_points() -> Vec<PathBuf> {
    fs::read_to_string("/proc/self/mountinfo")
        .unwrap()
        .lines()
        .map(|line| line.split(' ').nth(4).unwrap().into())
        .collect()
}

pub fn is_mounted(point: &Path) -> bool {
    mount_points().iter().any(|mounted| mounted == point)
}

impl Drop for Scratch {
    /// Unmounts whatever a test mounted by itself, even if the test failed.
    fn drop(&mut self) {
        for point in mount_points().iter().rev().filter(|point| point.starts_with(self.folder.path())) {
            if rustix::mount::unmount(point, rustix::mount::UnmountFlags::DETACH) == Err(rustix::io::Errno::PERM) {
                let _ = Command::new("fusermount3").arg("-uz").arg(point).status();
            }
        }
    }
}

/// Runs `script` in a mount namespace of its own, where anyone may open /dev/fuse, as on most systems.
pub fn with_open_device(scratch: &Scratch, script: &str) -> Outcome {
    require_root("make a mount namespace");
    let setup = "mkdir dev bin; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
        cp \"$(command -v mpkgfs)\" bin/; PATH=$PWD/bin:$PATH; chown -R nobody repo mnt; trap 'umount -ql mnt || true' EXIT";
    scratch.write("script", format!("{setup}\n{script}"));
    scratch.attempt_shell("unshare --mount bash -euo pipefail script")
}

/// Writes the keys `one`, `two` and `three`, each as `.pem` and `.pub`, in both of the ways that openssl has.
pub fn write_keys(scratch: &Scratch) {
    scratch.shell(
        "openssl ecparam -name prime256v1 -genkey -noout -out one.pem; openssl ecparam -name prime256v1 -genkey -out two.pem
        openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out three.pem
        for name in one two three; do openssl pkey -in $name.pem -pubout -out $name.pub; done",
    );
}

/// Flips one bit of a file in place.
pub fn flip(path: impl AsRef<Path>, offset: u64) {
    use std::os::unix::fs::FileExt;
    let (file, mut byte) = (fs::File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
}

pub struct Mount {
    pub point: PathBuf,
    pub daemon: Child,
    log: PathBuf,
}

impl Mount {
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.point.join(path)
    }

    pub fn try_read(&self, path: impl AsRef<Path>) -> std::io::Result<Vec<u8>> {
        fs::read(self.path(path))
    }

    #[track_caller]
    pub fn read(&self, path: impl AsRef<Path>) -> Vec<u8> {
        match self.try_read(&path) {
            Ok(bytes) => bytes,
            Err(error) => panic!("{:?}: {error}\n{}", path.as_ref(), self.log()),
        }
    }

    /// Returns what the daemon has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn status(&self) -> serde_json::Value {
        Outcome::of(Command::new(MPKGFS).args(["status", "--json"]).arg(&self.point)).succeeded().json()[0].take()
    }

    /// The process that answers requests. `daemon` is its holder.
    pub fn server(&self) -> rustix::process::Pid {
        rustix::process::Pid::from_raw(self.status()["server_pid"].as_i64().unwrap() as i32).unwrap()
    }

    /// Kills the server, and returns once the holder has started another.
    pub fn kill_server(&self) {
        let server = self.server();
        rustix::process::kill_process(server, rustix::process::Signal::KILL).unwrap();
        eventually("another server is started", || self.server() != server);
    }

    /// A number from one of the server's files under /proc, such as `io` and `rchar`.
    pub fn statistic(&self, file: &str, key: &str) -> u64 {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.server().as_raw_pid())).unwrap();
        text.lines()
            .find_map(|line| line.strip_prefix(key)?.strip_prefix(':')?.split_whitespace().next()?.parse().ok())
            .unwrap()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        use rustix::mount::UnmountFlags;
        let _ = rustix::mount::unmount(&self.point, UnmountFlags::DETACH | UnmountFlags::FORCE);
        let _ = self.daemon.kill();
        let _ = self.daemon.wait();
        if !std::thread::panicking() {
            assert!(!self.log().contains("internal error"), "{}", self.log());
        }
    }
}
