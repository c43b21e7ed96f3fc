//! A program that walks a tree finds directories listed ahead of it, and a mount that nobody uses is at rest.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;

use crate::support::archive::{Layout, Tar};
use crate::support::*;
use rustix::fs::{Mode, OFlags, ResolveFlags};

/// `00/00/file` and so on.
fn grid(width: usize) -> Vec<u8> {
    let paths = (0..width * width).map(|number| format!("{:02}/{:02}/file", number / width, number % width));
    paths.fold(Tar::new(), |tar, path| tar.file(&path, &path)).finish()
}

fn scratch_with_grid(width: usize) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("a.tar", grid(width));
    scratch.run("import repo a.tar");
    scratch
}

/// Whether the kernel can find `path` without asking the mount.
fn is_cached(root: &File, path: &str) -> bool {
    rustix::fs::openat2(root, path, OFlags::PATH, Mode::empty(), ResolveFlags::CACHED).is_ok()
}

/// As `find` would, just as far as starts the listing ahead. The item's own name may expire, and is not used.
fn begin_walk(root: &File) {
    for path in ["", "00", "00/00", "00/01"] {
        assert!(!names(format!("/proc/self/fd/{}/{path}", root.as_raw_fd())).is_empty());
    }
}

#[test]
fn a_walk_is_listed_ahead_in_a_tar_an_image_and_under_a_root_but_not_to_its_end() {
    let scratch = scratch_with_grid(40);
    Layout(&scratch.path("app")).image("1", &[grid(40), Tar::new().file("00/03/more", "").finish()]);
    scratch.run("import repo app");
    scratch.shell("mkdir -p deep/down; tar -C deep/down -xf a.tar; tar -C deep -cf b.tar .; mpkgfs import repo b.tar");
    for (source, path) in
        [("repo", "layers/a.tar"), ("repo", "images/app@1/rootfs"), ("repo --root layers/b.tar/down", "")]
    {
        let mount = scratch.mount(source);
        let root = File::open(mount.path(path)).unwrap();
        begin_walk(&root);
        eventually("the next directories are listed", || {
            is_cached(&root, "00/02/file") && is_cached(&root, "00/04/file")
        });
        assert!(!is_cached(&root, "39/39/file"), "{source} {path}");
    }
}

#[test]
fn a_mount_that_covers_ours_is_not_listed_in_its_place() {
    let scratch = scratch_with_grid(40);
    scratch.shell("mkdir m; mpkgfs mount repo m");
    let said = scratch.shell(
        "exec 3< m/layers/a.tar; mount -t tmpfs -o strictatime cover m; mkdir -p m/layers/a.tar/{00,01}/{00..39}
         touch -ad 2001-01-01 m/layers/a.tar/*/*; find /dev/fd/3/ -type f | wc -l; exec 3<&-
         stat -c %x m/layers/a.tar/*/* | grep -c ^2001; umount m; mpkgfs unmount m",
    );
    assert_eq!(said, "1600\n80\n");
}

#[test]
fn listing_ahead_does_not_keep_a_mount_busy() {
    let scratch = scratch_with_grid(60);
    for _ in 0..10 {
        let mut mount = scratch.mount("repo");
        let point = mount.point.display();
        scratch.shell(&format!("find {point}/layers/a.tar -path '*/05/00' -quit; umount {point}"));
        eventually("the daemon exits", || mount.daemon.try_wait().unwrap().is_some());
    }
}

#[test]
fn a_walk_sees_every_name_while_servers_are_killed_and_reloaded() {
    let scratch = scratch_with_grid(99);
    let mut replaced = 0;
    while replaced < 12 {
        let mount = scratch.mount("repo");
        std::thread::scope(|scope| {
            let walk = scope.spawn(|| scratch.shell(&format!("find {} -type f", mount.path("layers").display())));
            while !walk.is_finished() {
                match replaced % 2 {
                    0 => mount.kill_server(),
                    _ => drop(scratch.run(&format!("reload {}", mount.point.display()))),
                }
                replaced += 1;
            }
            assert_eq!(walk.join().unwrap().lines().count(), 99 * 99);
        });
    }
}

#[test]
fn after_a_burst_of_requests_every_serving_thread_waits_for_the_kernel() {
    let scratch = scratch_with_grid(20);
    let mount = scratch.mount("repo --threads 5");
    assert_eq!(tree(mount.path("layers/a.tar")).len(), 20 + 2 * 20 * 20);
    let threads = format!("/proc/{}/task", mount.server().as_raw_pid());
    let is_waiting = |thread: &String| {
        let read = |name| fs::read_to_string(Path::new(&threads).join(thread).join(name)).unwrap_or_default();
        read("comm").starts_with("fuser-") && read("syscall").starts_with(&format!("{} ", libc::SYS_read))
    };
    eventually("none spins or keeps a timer", || names(&threads).into_iter().filter(is_waiting).count() == 5);
}

#[test]
fn no_poll_serves_without_watching_for_an_idle_core() {
    let scratch = scratch_with_grid(20);
    let has_second_core = std::thread::available_parallelism().unwrap().get() > 1;
    for (flags, may_poll) in [("", has_second_core), ("--no-poll", false), ("-o no_poll", false)] {
        let mount = scratch.mount(&format!("repo {flags}"));
        assert_eq!(tree(mount.path("layers/a.tar")).len(), 20 + 2 * 20 * 20);
        mount.kill_server();
        // A server polls only after /proc/loadavg has shown it an idle core.
        rustix::fs::statfs(&mount.point).unwrap();
        let open_files = scratch.shell(&format!("ls -l /proc/{}/fd", mount.server().as_raw_pid()));
        assert_eq!(open_files.contains("/proc/loadavg"), may_poll, "{flags}");
    }
}
