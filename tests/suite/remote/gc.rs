//! `gc` of a pushed store, and how it keeps apart from pushes.
#![cfg(feature = "remote")]

use std::fs::{self, File};
use std::process::Child;
use std::sync::{Arc, Mutex};

use crate::support::servers::{Fault, Proxy, Server};
use crate::support::{Scratch, eventually, names, random_bytes, tree};

/// Pushes a new `f` in place of the last, and returns the catalogue's digest.
fn push_version(scratch: &Scratch, store: &str, version: u64) -> String {
    scratch.write(format!("v{version}"), random_bytes(version, 200_000));
    scratch.run(&format!("import repo v{version} --name f"));
    scratch.run(&format!("push repo {store} --json")).json()["catalogue"].as_str().unwrap().to_owned()
}

fn is_readable(scratch: &Scratch, url: &str, catalogue: &str, version: u64) -> bool {
    let read = format!("rm -rf c; mpkgfs cat {url} files/f --cache c --expect {catalogue} | cmp - v{version}");
    scratch.attempt_shell(&read).code == Some(0)
}

fn let_days_pass(scratch: &Scratch, days: u32) {
    scratch.shell(&format!("find www -type f -exec touch -r {{}} -d '-{days} days' {{}} ';'"));
}

/// Starts a command, and returns once it has said that it waits.
fn start_waiting(scratch: &Scratch, arguments: &str) -> Child {
    let log = File::create(scratch.path("waiting.log")).unwrap();
    let child = scratch.command("mpkgfs").args(arguments.split(' ')).stderr(log).spawn().unwrap();
    eventually("it waits", || scratch.shell("cat waiting.log").contains("waiting for a"));
    child
}

fn bucket() -> (Scratch, Server, Proxy) {
    let mut scratch = Scratch::new();
    let server = Server::s3(&mut scratch);
    let proxy = Proxy::new(&server);
    scratch.environment.push(("AWS_ENDPOINT_URL".into(), proxy.url()));
    (scratch, server, proxy)
}

#[test]
fn a_catalogue_is_kept_for_the_time_since_it_was_replaced() {
    let scratch = Scratch::new();
    let mut catalogues = Vec::new();
    for (version, days) in [(0, 30), (1, 30), (2, 3)] {
        catalogues.push(push_version(&scratch, "www", version));
        let_days_pass(&scratch, days);
    }
    let server = Server::nginx(&scratch, "");
    let readable =
        || [0, 1, 2].map(|version| is_readable(&scratch, &server.url(), &catalogues[version], version as u64));
    scratch.shell("echo left > www/packs/.tmpAbc123; echo theirs > www/packs/index.html");
    let before = tree(scratch.path("www"));
    let planned = scratch.run("gc www --dry-run --json").json();
    assert_eq!(tree(scratch.path("www")), before);

    let size =
        || scratch.shell("cat www/*/* www/packs/.tmp* 2>/dev/null | wc -c || true").trim().parse::<u64>().unwrap();
    let (size_before, report) = (size(), scratch.run("gc www --json").json());
    assert_eq!([&planned["freed_bytes"], &report["freed_bytes"]], [size_before - size(); 2]);
    assert_eq!(readable(), [false, true, true]);
    scratch.shell("rm -r www/replaced");
    assert_eq!(scratch.run("gc www --keep 4d --json").json()["freed_bytes"], 0, "as a store of an earlier release");
    assert!(scratch.run("gc www --keep 0s").text().contains("kept 2 packs for 1 catalogue"));
    assert_eq!(readable(), [false, false, true]);
    assert_eq!((names(scratch.path("www/packs")).len(), names(scratch.path("www/indexes")).len()), (3, 2));

    assert!(is_readable(&scratch, &server.url(), &push_version(&scratch, "www", 0), 0));
    scratch.run(&format!("fsck {}", server.url()));
}

#[test]
fn the_packs_of_a_recorded_start_and_of_shared_files_stay() {
    let scratch = Scratch::new();
    scratch.write("tree/shared", random_bytes(1, 300_000));
    scratch.shell("tar -C tree -cf old.tar .; echo new > tree/new; tar -C tree -cf new.tar .; mpkgfs import repo old.tar; mpkgfs push repo www");
    scratch.shell("mpkgfs import repo new.tar; mpkgfs rm repo old.tar");
    let mount = scratch.mount("repo --record");
    mount.read("layers/new.tar/shared");
    scratch.shell("mpkgfs unmount mnt0; mpkgfs push repo www --prune; mpkgfs gc www --keep 0s");
    let again = scratch.run("push repo www --json").json();
    assert_eq!((&again["uploaded_packs"], &again["recorded_items"]), (&0.into(), &1.into()));
}

#[test]
fn nothing_is_deleted_from_what_is_no_store_or_cannot_be_read() {
    let scratch = Scratch::new();
    push_version(&scratch, "www", 0);
    let earlier_maps = names(scratch.path("www/maps"));
    push_version(&scratch, "www", 1);
    scratch.attempt("gc repo --keep 1d").failed_with(&["--keep is for a pushed store"]);
    scratch.attempt("gc http://127.0.0.1:1/www").failed_with(&["the folder"]);
    assert_eq!(scratch.attempt("gc www --keep 7").code, Some(2));
    let map = names(scratch.path("www/maps")).into_iter().find(|map| !earlier_maps.contains(map)).unwrap();
    for (damage, cause) in [
        (format!("echo >> copy/maps/{map}"), "nothing was deleted"),
        (format!("rm copy/maps/{map}"), "nothing was deleted"),
        ("echo wrong > copy/catalogue".to_owned(), "damaged"),
        ("rm copy/catalogue".to_owned(), "no pushed store"),
    ] {
        scratch.shell(&format!("rm -rf copy; cp -r www copy; {damage}"));
        let before = tree(scratch.path("copy"));
        scratch.attempt("gc copy --keep 0s").failed_with(&["copy", cause]);
        assert_eq!(tree(scratch.path("copy")), before);
    }
}

#[test]
fn in_a_folder_gc_and_push_wait_for_each_other() {
    let scratch = Scratch::new();
    push_version(&scratch, "www", 0);
    for (arguments, is_gc_at_work) in [("gc www --keep 0s", false), ("push repo www", true)] {
        let rival = File::open(scratch.path("www/packs")).unwrap();
        (if is_gc_at_work { rival.lock() } else { rival.lock_shared() }).unwrap();
        let mut command = start_waiting(&scratch, arguments);
        rival.unlock().unwrap();
        assert!(command.wait().unwrap().success());
    }
}

#[test]
fn in_a_bucket_gc_waits_for_a_push_and_spares_what_that_reuses() {
    let (scratch, _server, proxy) = bucket();
    push_version(&scratch, "s3://bucket/store", 0);
    let below = push_version(&scratch, "s3://bucket/store/packs/inner", 1);
    let second = push_version(&scratch, "s3://bucket/store", 2);
    assert_eq!(scratch.run("gc s3://bucket/store --json").json()["freed_bytes"], 0);

    // This push uploads no pack, since the first has left all that it needs.
    scratch.run("import repo v0 --name f");
    let (gate, (reached, has_reached)) = (Arc::new(Mutex::new(())), std::sync::mpsc::channel());
    let (closed, held) = (gate.lock().unwrap(), gate.clone());
    proxy.set(move |head| match head.starts_with("PUT /bucket/store/catalogues/") {
        true => reached.send(()).map_or(Fault::None, |()| Fault::Hold(held.clone())),
        false => Fault::None,
    });
    let mut push = scratch.command("mpkgfs").args(["push", "repo", "s3://bucket/store"]).spawn().unwrap();
    has_reached.recv().unwrap();
    let mut gc = start_waiting(&scratch, "gc s3://bucket/store --keep 0s");
    drop(closed);
    assert!(push.wait().unwrap().success() && gc.wait().unwrap().success());
    scratch.shell("mpkgfs cat s3://bucket/store f | cmp - v0");
    assert!(!is_readable(&scratch, "s3://bucket/store", &second, 2));
    assert!(is_readable(&scratch, "s3://bucket/store/packs/inner", &below, 1));
}

#[test]
fn a_gc_that_is_killed_in_a_bucket_only_delays_the_next_push() {
    let (scratch, _server, proxy) = bucket();
    push_version(&scratch, "s3://bucket", 0);
    let present = push_version(&scratch, "s3://bucket", 1);
    let (reached, has_reached) = std::sync::mpsc::channel();
    proxy.set(move |head| match head.starts_with("DELETE /bucket/packs/") {
        true => reached.send(()).map_or(Fault::None, |()| Fault::Status(503)),
        false => Fault::None,
    });
    let mut gc = scratch.command("mpkgfs").args(["gc", "s3://bucket", "--keep", "0s"]).spawn().unwrap();
    has_reached.recv().unwrap();
    gc.kill().and_then(|()| gc.wait()).unwrap();
    drop(has_reached);
    assert!(is_readable(&scratch, "s3://bucket", &present, 1));

    scratch.run("import repo v0 --name f");
    assert!(start_waiting(&scratch, "push repo s3://bucket").wait().unwrap().success());
    scratch.shell("mpkgfs gc s3://bucket --keep 0s; mpkgfs fsck s3://bucket; mpkgfs cat s3://bucket f | cmp - v0");
    assert_eq!(scratch.shell("find . -path '*/bucket/leases/*'"), "");
}

#[test]
fn a_push_publishes_nothing_if_a_pack_that_it_reuses_has_gone() {
    let (scratch, _server, proxy) = bucket();
    push_version(&scratch, "s3://bucket", 0);
    let packs = scratch.path(scratch.shell("find . -path '*/bucket/packs'").trim());
    let reused = names(&packs);
    let present = push_version(&scratch, "s3://bucket", 1);
    scratch.shell("mpkgfs import repo v0 --name f; echo new > g; mpkgfs import repo g");
    proxy.set(move |head| {
        if head.starts_with("PUT /bucket/packs/") {
            reused.iter().for_each(|pack| _ = fs::remove_file(packs.join(pack)));
        }
        Fault::None
    });
    scratch.attempt("push repo s3://bucket").failed_with(&["has been deleted meanwhile"]);
    scratch.shell("mpkgfs cat s3://bucket f | cmp - v1");
    assert!(is_readable(&scratch, "s3://bucket", &present, 1));
}
