//! A mount within limits on memory, tasks and descriptors, and one that is idle.

use std::fs;
use std::time::Duration;

use rustix::process::{Signal, kill_process};

use crate::support::archive::Tar;
use crate::support::metrics::{free_address, scrape};
use crate::support::wasm::{MODULE, custom};
use crate::support::{Mount, Scratch, eventually, names};

const BINARIES: usize = 40;

/// Each binary takes 2 MB once it is decoded, and next to nothing in the repository.
fn with_binaries() -> Scratch {
    let scratch = Scratch::new();
    for number in 0..BINARIES {
        let body: String = (0..125).map(|part| format!("{number:04}{part:04}").repeat(2000)).collect();
        scratch.write(format!("in/{number}"), [MODULE, &custom("x", body.as_bytes())].concat());
    }
    scratch.shell("mpkgfs import repo in/*");
    scratch
}

fn mount_after(scratch: &Scratch, setting: &str, source: &str) -> Mount {
    let mut shell = scratch.command("bash");
    shell.args(["-c", &format!("{setting}; exec mpkgfs \"$@\""), "bash"]);
    scratch.mount_through(shell, source)
}

#[test]
fn decoded_data_keeps_to_the_budget_and_goes_when_the_mount_is_idle() {
    let (scratch, address) = (with_binaries(), free_address());
    let _mount = scratch.mount(&format!("repo --memory 16M --metrics {address}"));
    scratch.shell("diff -r in mnt0/files");
    let busy = scrape(&scratch, &address);
    assert_eq!(busy["mpkgfs_memory_budget_bytes"], f64::from(16 << 20));
    assert!(busy["mpkgfs_memory_used_bytes"] <= f64::from(16 << 20));
    eventually("the blocks go", || scrape(&scratch, &address)["mpkgfs_memory_used_bytes"] < 1e6);
    scratch.shell("mpkgfs cat repo files/7 --memory 1M | cmp - in/7");
    assert_eq!(scratch.attempt("ls repo --memory 32").code, Some(2));
}

#[test]
fn a_limit_on_memory_sets_the_budget_and_ends_no_server() {
    let (scratch, address) = (with_binaries(), free_address());
    for (number, (flag, kib)) in [("-d", 120_000), ("-v", 300_000)].into_iter().enumerate() {
        let mount = mount_after(&scratch, &format!("ulimit {flag} {kib}"), &format!("repo --metrics {address}"));
        scratch.shell(&format!("diff -r in mnt{number}/files"));
        assert_eq!(scrape(&scratch, &address)["mpkgfs_memory_budget_bytes"], f64::from(kib * 1024 / 3));
        assert_eq!(mount.status()["restarts"], 0, "{}", mount.log());
    }
}

#[test]
fn servers_that_die_after_good_work_are_replaced_after_growing_pauses() {
    let scratch = with_binaries();
    let mount = scratch.mount("repo");
    for number in 0..7 {
        scratch.shell(&format!("cmp in/{number} mnt0/files/{number}"));
        kill_process(mount.server(), Signal::ABORT).unwrap();
        eventually("it is noticed", || mount.status()["restarts"] == number + 1);
    }
    scratch.shell("diff -r in mnt0/files");
    assert!(["in 100ms", "in 800ms", "in 3s"].iter().all(|pause| mount.log().contains(pause)), "{}", mount.log());
}

/// Mounts under each limit in turn, and returns how many of the mounts served. The others must have said `cause`.
#[cfg(feature = "remote")]
fn count_working(limits: impl Iterator<Item = String>, cause: &[&str]) -> usize {
    let scratch = Scratch::new();
    scratch.write("a.tar", Tar::new().file("f", crate::support::random_bytes(1, 3 << 20)).finish());
    scratch.shell("mpkgfs import repo a.tar; mpkgfs push repo www; mkdir m");
    let server = crate::support::servers::Server::nginx(&scratch, "");
    let works = |limit: &String| {
        let mounted =
            scratch.attempt_shell(&format!("rm -rf c; {limit}; exec mpkgfs mount {} m --cache c", server.url()));
        if mounted.code == Some(0) {
            let read = scratch.attempt_shell("cmp m/files/a.tar a.tar || { mpkgfs status m >&2; exit 1; }");
            scratch.run("unmount --force m");
            assert_eq!(read.code, Some(0), "{limit}: {}", read.stderr);
        } else {
            assert!(cause.iter().any(|words| mounted.stderr.contains(words)), "{limit}: {}", mounted.stderr);
            assert!(mounted.code == Some(1) && !crate::support::is_mounted(&scratch.path("m")), "{limit}");
        }
        mounted.code == Some(0)
    };
    limits.filter(works).count()
}

#[test]
#[cfg(feature = "remote")]
fn under_a_limit_on_descriptors_a_mount_serves_or_says_why_not() {
    let limits = (8..=40).step_by(2).map(|count| format!("ulimit -n {count}"));
    assert!((1..17).contains(&count_working(limits, &["open files", "as many files"])));
}

#[test]
#[cfg(feature = "remote")]
fn under_a_limit_on_tasks_a_mount_serves_or_says_why_not() {
    let top = if fs::exists("/sys/fs/cgroup/pids").unwrap() { "/sys/fs/cgroup/pids" } else { "/sys/fs/cgroup" };
    let groups = [2, 3, 4, 6, 10, 18, 22, 30, 50].map(|count| {
        let group = format!("{top}/mpkgfs-test-{}-{count}", std::process::id());
        fs::create_dir(&group).unwrap();
        fs::write(format!("{group}/pids.max"), count.to_string()).unwrap();
        group
    });
    let limits = groups.iter().map(|group| format!("echo $$ > {group}/cgroup.procs"));
    let working = std::panic::catch_unwind(|| count_working(limits, &["limit on tasks"]));
    groups.iter().for_each(|group| eventually("its processes end", || fs::remove_dir(group).is_ok()));
    assert!((2..=4).contains(&working.unwrap()));
}

#[test]
fn an_idle_mount_of_a_folder_looks_at_no_file_and_sees_every_change() {
    let scratch = Scratch::new();
    let tar = |text: &str| Tar::new().file("f", text).finish();
    for number in 0..3000 {
        scratch.write(format!("loose/{}/{number}.tar", number % 300), tar("first"));
    }
    scratch.write("outside.tar", tar("first"));
    scratch.write("linked.tar", tar("first"));
    scratch.shell("ln -s ../outside.tar loose/symlink.tar; ln linked.tar loose/hard.tar");
    let mount = scratch.mount("loose");
    assert_eq!(names(mount.path("files")).len(), 302);
    eventually("it opens only the two links", || {
        let trace = format!("timeout 1 strace -f -e trace=openat2 -p {} 2>&1 || true", mount.server().as_raw_pid());
        let opened = scratch.shell(&trace);
        opened.contains("hard.tar") && !opened.contains("0.tar") && !opened.contains("\"./7")
    });

    // The next look at all files is half a minute away.
    let shows = |path: &str, text: &str| {
        let deadline = std::time::Instant::now() + Duration::from_secs(20);
        eventually(path, || {
            assert!(std::time::Instant::now() < deadline, "{path} has waited for that look");
            mount.try_read(format!("layers/{path}/f")).is_ok_and(|found| found == text.as_bytes())
        });
    };
    for (written, shown) in [("loose/7/7.tar", "7/7.tar"), ("outside.tar", "symlink.tar"), ("linked.tar", "hard.tar")] {
        shows(shown, "first");
        scratch.write(written, tar("later"));
        shows(shown, "later");
    }
    scratch.shell("mv loose/8 loose/9/moved; rm -r loose/10; mkdir loose/10");
    shows("9/moved/8.tar", "first");
    for path in ["9/moved/8.tar", "10/10.tar", "new/deep/a.tar"] {
        scratch.write(format!("loose/{path}"), tar("later"));
        shows(path, "later");
    }
    eventually("the old name goes", || !mount.path("files/8").exists());
}
