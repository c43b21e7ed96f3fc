//! `mount --record`, and what later mounts, `push`, `info`, `gc` and `unrecord` make of a record.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::support::archive::{Layout, Tar};
use crate::support::*;

const SMALL: usize = 30_000;
const LARGE: usize = 12_000_000;
const ROOTFS: &str = "images/image@t/rootfs";
/// What the start reads: these files of the two layers, and two blocks of the large file.
const STARTED: [u64; 8] = [190, 3, 120, 61, 250, 33, 155, 210];
const BLOCKS: [usize; 2] = [2500, 700];
const STARTED_BYTES: usize = STARTED.len() * SMALL + BLOCKS.len() * 4096;

fn scratch_with_image() -> Scratch {
    let scratch = Scratch::new();
    let layer = |numbers: std::ops::Range<u64>| {
        numbers.fold(Tar::new(), |tar, n| tar.file(&format!("d/{n:03}"), random_bytes(n, SMALL)))
    };
    let base = layer(0..200).file("large", random_bytes(1000, LARGE));
    Layout(&scratch.path("image")).image("t", &[base.finish(), layer(200..260).finish()]);
    scratch.run("import repo image");
    scratch
}

fn read_small(scratch: &Scratch, root: &str, number: u64) {
    assert!(scratch.read(format!("{root}/d/{number:03}")) == random_bytes(number, SMALL));
}

fn start(scratch: &Scratch, root: &str) {
    for number in STARTED {
        read_small(scratch, root, number);
    }
    let (file, large) = (fs::File::open(scratch.path(root).join("large")).unwrap(), random_bytes(1000, LARGE));
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    for block in BLOCKS {
        let mut bytes = [0; 4096];
        file.read_exact_at(&mut bytes, block as u64 * 4096).unwrap();
        assert!(bytes == large[block * 4096..][..4096]);
    }
}

fn record(scratch: &Scratch, work: impl FnOnce()) {
    scratch.shell("mkdir -p rec; mpkgfs mount repo rec --record");
    work();
    scratch.run("unmount rec");
}

fn record_start(scratch: &Scratch) {
    record(scratch, || start(scratch, &format!("rec/{ROOTFS}")));
}

fn recorded_bytes(scratch: &Scratch, source: &str, path: &str) -> serde_json::Value {
    scratch.run(&format!("info {source} {path} --json")).json()["recorded_start"]["bytes"].clone()
}

fn record_files(scratch: &Scratch) -> Vec<PathBuf> {
    scratch.shell("find repo/cache -path '*/starts/*' -type f").lines().map(|path| scratch.path(path)).collect()
}

fn wait_for_read_ahead(mount: &Mount, records: usize) {
    eventually("the records are followed", || mount.log().matches("of a recorded start ahead").count() == records);
}

#[test]
fn a_record_has_what_was_read_in_order_and_is_replaced_shown_and_removed() {
    let scratch = scratch_with_image();
    scratch.shell(&format!("mkdir m; mpkgfs mount repo m; cat m/{ROOTFS}/d/001 > /dev/null; mpkgfs unmount m"));
    assert!(record_files(&scratch).is_empty());
    record_start(&scratch);
    assert_eq!(recorded_bytes(&scratch, "repo", "images/image@t"), STARTED_BYTES);
    assert!(scratch.run("info repo").text().contains("recorded start"));
    assert!(scratch.run("info repo images/image@t").text().contains("in 10 ranges"));

    // Files that are read in order would be guessed at, and then neither seen nor told from guesses.
    record(&scratch, || (10..30).for_each(|number| read_small(&scratch, &format!("rec/{ROOTFS}"), number)));
    assert_eq!(recorded_bytes(&scratch, "repo", "images/image@t"), 22 * SMALL, "the upper layer keeps its own");
    let base = record_files(&scratch).into_iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    let stored: serde_json::Value = serde_json::from_slice(&fs::read(base).unwrap()).unwrap();
    let bytes_of = |range: &serde_json::Value| {
        let (shard, rest) = range[0].as_str().unwrap().split_at(2);
        scratch.read(format!("repo/objects/{shard}/{rest}"))
    };
    assert!(stored["ranges"].as_array().unwrap().iter().map(bytes_of).eq((10..30).map(|n| random_bytes(n, SMALL))));

    scratch.attempt("unrecord repo images/image@t files/none").failed_with(&["none"]);
    assert_eq!(record_files(&scratch).len(), 2);
    assert_eq!(scratch.run("unrecord repo images/image@t --json").json()["unrecorded"][0], "images/image@t");
    assert!(recorded_bytes(&scratch, "repo", "images/image@t").is_null());
}

#[test]
fn a_record_outlasts_both_collectors_and_goes_with_its_item() {
    let scratch = scratch_with_image();
    record_start(&scratch);
    scratch.shell("mpkgfs gc repo; cfsctl --repo repo gc; cfsctl --repo repo fsck; mpkgfs fsck repo");
    assert_eq!(recorded_bytes(&scratch, "repo", "images/image@t"), STARTED_BYTES);
    scratch.shell("mpkgfs rm repo images/image@t; mpkgfs gc repo");
    assert!(record_files(&scratch).is_empty());
}

#[test]
fn a_recording_covers_plain_files_a_reload_and_a_mount_on_top_of_the_repository() {
    let scratch = Scratch::new();
    scratch.write("a.tar", Tar::new().file("a", random_bytes(1, SMALL)).file("b", random_bytes(2, SMALL)).finish());
    scratch.write("plain", random_bytes(3, SMALL));
    scratch.shell(
        "mpkgfs import repo a.tar plain; mpkgfs mount repo repo -o record; cat repo/layers/a.tar/a > /dev/null
         mpkgfs reload repo; cat repo/layers/a.tar/b repo/files/plain > /dev/null; mpkgfs unmount repo",
    );
    assert_eq!(recorded_bytes(&scratch, "repo", "files/a.tar"), 2 * SMALL);
    assert_eq!(recorded_bytes(&scratch, "repo", "files/plain"), SMALL);
    scratch.attempt_shell("mkdir m; mpkgfs mount a.tar m --record").failed_with(&["--record", "repository"]);
}

#[test]
fn a_later_mount_reads_the_record_ahead_once_the_item_is_used_in_any_view() {
    let scratch = scratch_with_image();
    record_start(&scratch);
    let base = scratch.run("info repo images/image@t --json").json()["layers"][0].as_str().unwrap().to_owned();
    // The chain id of a lowest layer is its diff id.
    let (diff, as_root) =
        (format!("containers-storage/overlay/{}/diff", &base[base.len() - 64..]), format!("--root {ROOTFS}"));
    for (flags, root, records) in [("", ROOTFS, 2), ("", &base, 1), ("", &diff, 1), (&as_root, ".", 2)] {
        let mount = scratch.mount(&format!("repo --log-level debug {flags}"));
        assert!(!flags.is_empty() || !mount.log().contains("recorded start"));
        assert!(mount.path(root).join("d").exists());
        wait_for_read_ahead(&mount, records);
        let resident = |name: &str| {
            let path = mount.path(root).join(name);
            scratch.shell(&format!("fincore -nro PAGES {}", path.display())).trim().parse::<usize>().unwrap()
        };
        eventually("the pages are cached", || resident("large") == 2 && resident("d/155") == SMALL.div_ceil(4096));
        assert_eq!(resident("d/156"), 0);
        rustix::mount::unmount(&mount.point, rustix::mount::UnmountFlags::empty()).unwrap();
    }
}

#[test]
fn a_record_that_is_removed_after_unmount_does_not_come_back_as_the_daemon_exits() {
    let scratch = scratch_with_image();
    let mut mount = scratch.mount("repo --record");
    start(&scratch, &format!("mnt0/{ROOTFS}"));
    let keeps_daemon = fs::File::open(mount.path(ROOTFS)).unwrap();
    scratch.run("unmount --lazy mnt0");
    assert_eq!(record_files(&scratch).len(), 2);
    scratch.run("unrecord repo image:t");
    drop(keeps_daemon);
    assert!(mount.daemon.wait().unwrap().success());
    assert!(record_files(&scratch).is_empty());
}

#[test]
fn no_record_and_no_damage_under_one_changes_a_byte() {
    let scratch = scratch_with_image();
    record_start(&scratch);
    let files = record_files(&scratch);
    let sound: Vec<_> = files.iter().map(|path| fs::read_to_string(path).unwrap()).collect();
    let changes: [&dyn Fn(usize) -> String; 6] = [
        &|n| sound[1 - n].clone(),
        &|n| sound[n][..100].to_owned(),
        &|n| sound[n].replace("\"version\":1", "\"version\":2"),
        &|n| sound[n].replace("30000,0,30000", "30000,29999,18446744073709551615"),
        &|n| sound[n].replace("30000,0,30000", "9223372036854775807,5,30000"),
        &|n| sound[n].replace("30000,0,30000", "30000,7,100").replace(",4096]", ",1000000]"),
    ];
    for (number, change) in changes.iter().enumerate() {
        for (n, path) in files.iter().enumerate() {
            fs::write(path, change(n)).unwrap();
        }
        let mount = scratch.mount("repo");
        start(&scratch, mount.path(ROOTFS).to_str().unwrap());
        assert_eq!(mount.log().contains("this recorded start is not used"), (1..=3).contains(&number));
        scratch.run("info repo");
        if cfg!(feature = "remote") {
            scratch.run("push repo www");
        }
    }
    record_start(&scratch);
    flip(scratch.object("repo", &random_bytes(120, SMALL)), 5);
    let mount = scratch.mount("repo --log-level debug");
    names(mount.path(ROOTFS));
    wait_for_read_ahead(&mount, 2);
    assert_eio(mount.try_read(format!("{ROOTFS}/d/120")));
    assert!(mount.read(format!("{ROOTFS}/d/061")) == random_bytes(61, SMALL));
}

#[cfg(feature = "remote")]
mod pushed {
    use super::*;
    use crate::support::servers::{Proxy, Server};

    /// The requests and bytes of a start from an empty cache.
    fn cost(scratch: &Scratch, proxy: &Proxy) -> (usize, usize) {
        scratch.shell("rm -rf cache");
        proxy.take_log();
        let mount = scratch.mount(&format!("{} --cache cache --refresh 1000", proxy.url()));
        start(scratch, mount.path(ROOTFS).to_str().unwrap());
        let log = proxy.take_log();
        (log.len(), log.iter().map(|(_, bytes)| bytes).sum())
    }

    /// Pushes, records, and pushes again. Returns the packs that only the second push made.
    fn push_before_and_after(scratch: &Scratch) -> Vec<PathBuf> {
        scratch.run("push repo www");
        let before = names(scratch.path("www/packs"));
        record_start(scratch);
        let report = scratch.run("push repo www --json").json();
        assert_eq!((&report["uploaded_objects"], &report["recorded_items"]), (&0.into(), &1.into()));
        let added = names(scratch.path("www/packs")).into_iter().filter(|name| !before.contains(name));
        added.map(|name| scratch.path("www/packs").join(name)).collect()
    }

    #[test]
    fn a_start_takes_one_request_for_each_layer_and_brings_little_else() {
        let scratch = scratch_with_image();
        let server = Server::nginx(&scratch, "");
        let proxy = Proxy::new(&server);
        assert_eq!(push_before_and_after(&scratch).len(), 2);
        assert_eq!(scratch.run("push repo www --json").json()["uploaded_bytes"], 0);
        assert_eq!(recorded_bytes(&scratch, &server.url(), "images/image@t"), STARTED_BYTES);
        let (requests, bytes) = cost(&scratch, &proxy);
        assert_eq!(requests, 5, "the catalogue, the map, the streams, and two starts");
        assert!(bytes < STARTED_BYTES + 100_000, "{bytes}");
        assert_same_tree(scratch.mount(&server.url()).path(ROOTFS), scratch.mount("repo").path(ROOTFS));

        scratch.shell("mpkgfs unrecord repo images/image@t; mpkgfs push repo www");
        let (requests, bytes) = cost(&scratch, &proxy);
        assert!(requests > 10 && bytes > 10 * STARTED_BYTES, "{requests} {bytes}");
    }

    #[test]
    fn what_was_fetched_ahead_is_there_with_the_server_down() {
        let scratch = scratch_with_image();
        push_before_and_after(&scratch);
        let server = Server::nginx(&scratch, "");
        let source = format!("{} --cache cache", server.url());
        let mount = scratch.mount(&format!("{source} --log-level debug"));
        names(mount.path(ROOTFS));
        wait_for_read_ahead(&mount, 2);
        drop(server);
        start(&scratch, mount.path(ROOTFS).to_str().unwrap());
        assert!(scratch.run(&format!("cat {source} {ROOTFS}/d/120")).stdout == random_bytes(120, SMALL));
    }

    #[test]
    fn a_damaged_or_lost_copy_is_done_without_and_a_push_mends_it() {
        let scratch = scratch_with_image();
        let (packs, server) = (push_before_and_after(&scratch), Server::nginx(&scratch, ""));
        let proxy = Proxy::new(&server);
        cost(&scratch, &proxy);
        for name in names(scratch.path("cache/chunks")) {
            flip(scratch.path("cache/chunks").join(name), 50);
        }
        start(&scratch, scratch.mount(&format!("{} --cache cache", proxy.url())).path(ROOTFS).to_str().unwrap());

        flip(&packs[0], 500);
        fs::remove_file(&packs[1]).unwrap();
        let mount = scratch.mount(&format!("{} --cache fresh", server.url()));
        start(&scratch, mount.path(ROOTFS).to_str().unwrap());
        assert!(mount.log().contains("going on without the recorded start"));
        assert_eq!(scratch.run("push repo www --repair --json").json()["uploaded_packs"], 2);
        assert_eq!(cost(&scratch, &proxy).0, 5);
    }

    #[test]
    fn a_start_that_reads_all_of_a_pack_does_not_take_its_place() {
        let scratch = Scratch::new();
        scratch.write("plain", random_bytes(1, SMALL));
        scratch.run("import repo plain");
        record(&scratch, || _ = scratch.read("rec/files/plain"));
        assert_eq!(scratch.run("push repo www --json").json()["uploaded_packs"], 3);
        assert_eq!(scratch.run("push repo www --json").json()["uploaded_packs"], 0);
        let server = Server::nginx(&scratch, "");
        let mount = scratch.mount(&server.url());
        assert!(mount.read("files/plain") == random_bytes(1, SMALL) && !mount.log().contains("recorded start"));
    }
}
