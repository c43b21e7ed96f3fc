//! A mount outlives its server: a kill or an upgrade costs its readers a pause.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::support::archive::{Layout, Tar};
use crate::support::*;
use rustix::process::{Signal, kill_process};

const FILES: u64 = 300;

fn name_of(number: u64) -> String {
    format!("d{}/f{number:03}", number * 6 / FILES)
}

fn bytes_of(number: u64) -> Vec<u8> {
    random_bytes(number, [40, 4000, 30_000, 100_000][number as usize % 4])
}

fn big() -> Vec<u8> {
    random_bytes(FILES, 3_000_000)
}

/// `repo` has the same files as `a.tar` and as the image `app:1`.
fn scratch_with_repository() -> Scratch {
    let scratch = Scratch::new();
    let tar = (0..FILES).fold(Tar::new(), |tar, number| tar.file(&name_of(number), bytes_of(number)));
    let tar = tar.file("big", big()).finish();
    scratch.write("a.tar", &tar);
    Layout(&scratch.path("image")).image("app:1", &[tar, Tar::new().file("top", "top").finish()]);
    scratch.shell("mpkgfs import repo a.tar image; mkdir mnt");
    scratch
}

/// So that the next read needs a server.
fn drop_pages(file: &fs::File) {
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

fn read_uncached(file: &fs::File) -> Vec<u8> {
    drop_pages(file);
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

/// Reads the tree in order, which makes the server push pages, and then drops them all.
fn read_tree(top: &Path) {
    let folders: Vec<_> = (0..6).map(|folder| names(top.join(format!("d{folder}"))).len()).collect();
    assert_eq!(folders, [FILES as usize / 6; 6]);
    let mut files = Vec::new();
    for number in 0..FILES {
        let (mut file, mut bytes) = (fs::File::open(top.join(name_of(number))).unwrap(), Vec::new());
        file.read_to_end(&mut bytes).unwrap();
        assert!(bytes == bytes_of(number), "{}", name_of(number));
        files.push(file);
    }
    files.iter().for_each(drop_pages);
}

/// Runs `disturb` while three readers compare every byte. It is given the number of passes that they have finished.
fn under_readers(mount: &Mount, disturb: impl FnOnce(&AtomicU64)) {
    let (is_over, passes) = (AtomicBool::new(false), AtomicU64::new(0));
    let repeat = |pass: &dyn Fn()| {
        while !is_over.load(Relaxed) {
            pass();
            passes.fetch_add(1, Relaxed);
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| repeat(&|| read_tree(&mount.path("layers/a.tar"))));
        scope.spawn(|| repeat(&|| read_tree(&mount.path("images/app@1/rootfs"))));
        scope.spawn(|| {
            repeat(&|| assert!(read_uncached(&fs::File::open(mount.path("layers/a.tar/big")).unwrap()) == big()))
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| disturb(&passes)));
        is_over.store(true, Relaxed);
        outcome.unwrap_or_else(|_| panic!("{}", mount.log()));
    });
}

/// `MPKGFS_TEST_KILLS` asks for a longer run.
#[test]
fn readers_get_every_byte_while_the_server_is_killed_at_random_moments() {
    let kills = std::env::var("MPKGFS_TEST_KILLS").map_or(60, |count| count.parse().unwrap());
    let (scratch, mut rng) = (scratch_with_repository(), fastrand::Rng::with_seed(11));
    let mount = scratch.mount("repo");
    let numbers = || scratch.shell("find mnt0/layers mnt0/images -printf '%i %p\\n' | sort");
    let before = numbers();
    under_readers(&mount, |passes| {
        for kill in 0..kills {
            std::thread::sleep(Duration::from_micros(rng.u64(..60_000)));
            mount.kill_server();
            // Servers that never get anywhere are rightly given up on.
            if kill % 10 == 9 {
                let finished = passes.load(Relaxed);
                eventually("the readers get on", || passes.load(Relaxed) > finished + 3);
            }
        }
    });
    assert_eq!(mount.status()["restarts"], kills);
    assert_eq!(numbers(), before);

    // Whatever those deaths did to the counts of lookups, everything can still be freed.
    scratch.run("rm repo files/a.tar images/app@1");
    eventually("gc frees everything", || scratch.run("gc repo --json").json()["kept_objects"] == 0);
}

#[test]
fn working_directories_programs_overlays_and_listings_go_on() {
    let scratch = scratch_with_repository();
    let many = (0..3000).fold(Tar::new(), |tar, number| tar.file(&format!("many/{number}"), ""));
    scratch.write("b.tar", many.finish());
    scratch
        .shell("cp /bin/bash .; tar -rf b.tar bash; mpkgfs import repo b.tar $FIXTURES/wasm/original/component.wasm");
    let mount = scratch.mount("repo");
    scratch.shell(
        "mkdir upper work; mount -t overlay -o lowerdir=mnt0/images/app@1/rootfs,upperdir=upper,workdir=work x mnt",
    );
    let mut command = scratch.command(mount.path("layers/b.tar/bash"));
    command.current_dir(mount.path("wasm/component.wasm/modules/0")).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut shell = command.spawn().unwrap();
    let mut listing = fs::read_dir(mount.path("layers/b.tar/many")).unwrap();
    assert!(listing.next().is_some());

    mount.kill_server();
    drop_pages(&fs::File::open(mount.path("layers/b.tar/bash")).unwrap());
    shell.stdin.take().unwrap().write_all(b"echo *").unwrap();
    let mut line = String::new();
    BufReader::new(shell.stdout.take().unwrap()).read_line(&mut line).unwrap();
    assert_eq!(line, "components custom data digest modules split.wasm\n");
    assert!(shell.wait().unwrap().success());
    assert_eq!(listing.map(Result::unwrap).count(), 2999);
    read_tree(&scratch.path("mnt"));
}

#[test]
fn removed_and_replaced_items_go_on_and_gc_spares_them_until_they_are_closed() {
    let scratch = scratch_with_repository();
    scratch.write("note", random_bytes(1, 50_000));
    scratch.run("import repo note");
    let mount = scratch.mount("repo");
    let (note, rootfs) =
        (fs::File::open(mount.path("files/note")).unwrap(), fs::File::open(mount.path("images/app@1/rootfs")).unwrap());
    scratch.shell("echo other > note; mpkgfs import repo note; mpkgfs rm repo images/app@1 files/a.tar");
    eventually("the change shows", || names(mount.path("images")).is_empty() && mount.read("files/note") == b"other\n");

    for _ in 0..3 {
        // With no server at all, the holder keeps the pins.
        let server = mount.server();
        kill_process(rustix::process::Pid::from_child(&mount.daemon), Signal::STOP).unwrap();
        kill_process(server, Signal::KILL).unwrap();
        let report = scratch.attempt("gc repo");
        kill_process(rustix::process::Pid::from_child(&mount.daemon), Signal::CONT).unwrap();
        report.succeeded();
        assert!(read_uncached(&note) == random_bytes(1, 50_000));
    }
    let said = scratch.run("gc repo").text();
    for item in ["files/note", "images/app@1"] {
        assert!(said.contains(&format!("{} uses {item}\n", mount.point.display())), "{said}");
    }
    read_tree(Path::new(&format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&rootfs))));
    assert_eq!(mount.read("files/note"), b"other\n");

    drop((note, rootfs));
    eventually("gc frees them", || scratch.run("gc repo --json").json()["streams_in_use"] == 0);
    assert_eq!(scratch.objects("repo").len(), 2);
}

#[test]
fn a_loose_file_that_was_removed_goes_on_under_a_mount_that_covers_its_folder() {
    let scratch = scratch_with_repository();
    scratch.shell("mkdir mnt0; cp a.tar mnt0/; cp a.tar mnt0/stays.tar");
    let folder = fs::File::open(scratch.path("mnt0")).unwrap();
    let mount = scratch.mount("mnt0");
    let file = fs::File::open(mount.path("layers/a.tar/big")).unwrap();
    rustix::fs::unlinkat(&folder, "a.tar", rustix::fs::AtFlags::empty()).unwrap();
    for _ in 0..2 {
        mount.kill_server();
        assert!(read_uncached(&file) == big());
    }
    eventually("the removal shows", || names(mount.path("layers")) == ["stays.tar"]);
    read_tree(&mount.path("layers/stays.tar"));
}

#[test]
#[cfg(feature = "remote")]
fn a_root_and_a_url_go_on_though_their_item_has_gone() {
    let scratch = scratch_with_repository();
    scratch.run("push repo www");
    let web = servers::Server::nginx(&scratch, "");
    let mounts =
        ["repo".to_owned(), web.url()].map(|source| scratch.mount(&format!("{source} --root images/app@1/rootfs")));
    scratch.shell("mpkgfs rm repo images/app@1 files/a.tar; mpkgfs push repo www --prune; mpkgfs gc repo");
    for mount in &mounts {
        assert_eq!(mount.read("top"), b"top");
        mount.kill_server();
        read_tree(&mount.point);
    }
    let status = mounts[1].status();
    assert!(
        status["fetched_bytes"].as_u64().unwrap() > 9_000_000 && status["cache"]["bytes"].as_u64().unwrap() > 9_000_000
    );
}

#[test]
fn passthrough_keeps_its_backing_files() {
    let scratch = scratch_with_repository();
    let mount = scratch.mount("repo --passthrough --verify off");
    let open = || fs::File::open(mount.path("layers/a.tar/big")).unwrap();
    let (first, second) = (open(), open());
    mount.kill_server();
    drop(first);
    // The kernel refuses another backing file while `second` is open.
    let third = open();
    mount.kill_server();
    assert!([second, third].iter().all(|file| read_uncached(file) == big()));
    assert!(read_uncached(&open()) == big());
    assert_eq!(mount.status()["served_bytes"], 0);
}

#[test]
fn an_ordinary_user_has_failover_and_nobody_else_may_ask() {
    let script = format!(
        "as() {{ {AS_NOBODY} \"$@\"; }}
         server() {{ as mpkgfs status --json | sed -n 's/.*\"server_pid\": \\([0-9]*\\).*/\\1/p'; }}
         as mpkgfs mount repo mnt; as ls mnt/layers/a.tar; kill -9 $(server)
         as cat mnt/images/app@1/rootfs/top; as mpkgfs reload mnt; mpkgfs reload mnt; echo
         mpkgfs status mnt --json | grep -E 'restarts|reloads'
         for verb in status reload; do setpriv --reuid 1234 mpkgfs $verb mnt 2>&1 || true; done
         setpriv --reuid 1234 mpkgfs status --json; as mpkgfs unmount mnt"
    );
    let said = with_open_device(&scratch_with_repository(), &script).succeeded().text();
    let refusal = "mpkgfs: mnt: only its owner (user 65534) and root may ask\n";
    assert!(
        said.ends_with(&format!("top\n    \"restarts\": 1,\n    \"reloads\": 2,\n{refusal}{refusal}[]\n")),
        "{said}"
    );
}

#[test]
fn the_holder_itself_turns_other_users_away() {
    let scratch = scratch_with_repository();
    let mount = scratch.mount("repo --allow-other");
    let device = mount.point.metadata().unwrap().dev();
    let ask = format!(
        "import re, socket
name = re.search('@(mpkgfs/0:{}/.*)', open('/proc/net/unix', errors='replace').read())[1]
client = socket.socket(socket.AF_UNIX); client.connect('\\0' + name)
try: client.sendall(b'\"status\"\\n'); print('mountpoint' in client.recv(99).decode())
except ConnectionError: print(False)",
        rustix::fs::minor(device)
    );
    scratch.write("ask.py", ask);
    assert_eq!(
        scratch.shell(&format!("/usr/bin/python3 ask.py; {AS_NOBODY} /usr/bin/python3 ask.py")),
        "True\nFalse\n"
    );
}

/// A mount that was started from `bin/mpkgfs`, a symlink as a package manager would leave it.
fn mount_installed(scratch: &Scratch) -> Mount {
    scratch.shell("mkdir bin; ln -s \"$(command -v mpkgfs)\" bin/mpkgfs");
    scratch.mount_through(scratch.command(scratch.path("bin/mpkgfs")), "repo")
}

#[test]
fn reload_starts_what_is_installed_now_and_a_program_that_cannot_start_changes_nothing() {
    let scratch = scratch_with_repository();
    let mount = mount_installed(&scratch);
    let program = || fs::read_link(format!("/proc/{}/exe", mount.server().as_raw_pid())).unwrap();
    under_readers(&mount, |_| {
        scratch.shell("cp \"$(command -v mpkgfs)\" bin/next; ln -sf next bin/mpkgfs");
        for _ in 0..5 {
            scratch.run("reload mnt0");
        }
        assert_eq!(program(), scratch.path("bin/next"));

        let working = mount.server();
        scratch.shell("printf '#!/bin/sh\\necho no such library >&2; exit 3' > bin/broken; chmod +x bin/broken; ln -sf broken bin/mpkgfs");
        scratch.attempt("reload mnt0").failed_with(&["bin/mpkgfs", "status 3", "no such library"]);
        scratch.shell("rm bin/mpkgfs");
        scratch.attempt("reload mnt0").failed_with(&["bin/mpkgfs", "No such file"]);
        assert_eq!(mount.server(), working);

        // A crash brings back the program that last worked.
        mount.kill_server();
        assert_eq!(program(), scratch.path("bin/next"));
    });
    let status = mount.status();
    assert_eq!((&status["reloads"], &status["restarts"]), (&5.into(), &1.into()));
}

/// Installs a program that works until the file `fault` exists, and then crashes, and reloads.
fn reload_with_fragile_program(scratch: &Scratch) {
    let fault = scratch.path("fault");
    scratch.write("wrapper", format!("#!/bin/sh\ntest -e {} && kill -SEGV $$\nexec {MPKGFS} \"$@\"", fault.display()));
    scratch.shell("chmod +x wrapper; mv wrapper bin/mpkgfs; mpkgfs reload mnt0");
}

#[test]
fn an_upgrade_that_keeps_dying_is_taken_back() {
    let scratch = scratch_with_repository();
    let mount = mount_installed(&scratch);
    reload_with_fragile_program(&scratch);
    // Each of these has answered, and so would be trusted if it had been killed from outside.
    while !mount.log().contains("going back") {
        assert!(mount.status()["restarts"].as_u64().unwrap() < 30, "{}", mount.log());
        let server = mount.server();
        rustix::fs::statfs(&mount.point).unwrap();
        kill_process(server, Signal::ABORT).unwrap();
        eventually("another server is started", || mount.server() != server);
    }
    scratch.write("fault", "");
    mount.kill_server();
    assert!(mount.read("layers/a.tar/big") == big());
}

#[test]
fn a_source_that_cannot_be_opened_by_its_path_any_more_does_not_end_the_mount() {
    let scratch = scratch_with_repository();
    scratch.shell("gzip -1k a.tar");
    let (repository, compressed) = (scratch.mount("repo"), scratch.mount("a.tar.gz --cache cache"));
    scratch.shell("mv cache elsewhere; rm -r repo");
    repository.kill_server();
    compressed.kill_server();
    read_tree(&compressed.path("layers/a.tar"));
    assert!(names(repository.path("files")).is_empty());
    scratch.run("import repo a.tar");
    eventually("the new repository shows", || {
        repository.try_read("layers/a.tar/big").is_ok_and(|bytes| bytes == big())
    });
}

#[test]
fn a_removed_loose_file_goes_on_though_many_others_were_listed_before_it_was_opened() {
    let scratch = scratch_with_repository();
    scratch.write("loose/small.tar", Tar::new().file("f", "f").finish());
    scratch.shell("for n in $(seq 400); do cp loose/small.tar loose/$n.tar; done");
    let mount = scratch.mount("loose");
    scratch.shell("ls -l mnt0/files; cp a.tar loose/");
    eventually("it shows", || mount.path("layers/a.tar/big").exists());
    let file = fs::File::open(mount.path("layers/a.tar/big")).unwrap();
    assert!(fs::read_dir(format!("/proc/{}/fd", mount.daemon.id())).unwrap().count() < 300);
    scratch.shell("rm loose/a.tar");
    eventually("the removal is seen", || {
        mount.status()["items"].as_array().unwrap().iter().any(|item| item["removed"] == true)
    });
    mount.kill_server();
    assert!(read_uncached(&file) == big());
}

#[test]
fn a_server_that_keeps_dying_is_given_up_on_and_readers_get_an_error() {
    let scratch = scratch_with_repository();
    let mut mount = mount_installed(&scratch);
    // Twice, so that there is no sound program to go back to.
    reload_with_fragile_program(&scratch);
    reload_with_fragile_program(&scratch);
    scratch.write("fault", "");
    kill_process(mount.server(), Signal::KILL).unwrap();
    let error = mount.try_read("layers/a.tar/big").unwrap_err().raw_os_error();
    assert!(matches!(error, Some(libc::ENOTCONN | libc::ECONNABORTED)), "{error:?}");
    assert_eq!(mount.daemon.wait().unwrap().code(), Some(1));
    assert!(mount.log().contains("giving up") && mount.log().contains("SIGSEGV"), "{}", mount.log());
    scratch.run("unmount mnt0");
}

#[test]
fn unmount_returns_though_the_server_or_the_holder_is_stopped() {
    let scratch = scratch_with_repository();
    for (number, stops_holder) in [false, true].into_iter().enumerate() {
        let mut mount = scratch.mount("repo");
        let stopped = if stops_holder { rustix::process::Pid::from_child(&mount.daemon) } else { mount.server() };
        assert_eq!(mount.read("images/app@1/rootfs/top"), b"top");
        kill_process(stopped, Signal::STOP).unwrap();
        let outcome = scratch.attempt(&format!("unmount mnt{number}"));
        kill_process(stopped, Signal::CONT).unwrap();
        outcome.succeeded();
        assert!(!is_mounted(&mount.point) && mount.daemon.wait().unwrap().success());
    }
}
