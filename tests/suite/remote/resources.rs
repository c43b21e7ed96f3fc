//! What a reader of a URL fetches, and how it fares with a full disk or a silent server.
#![cfg(feature = "remote")]

use std::process::Stdio;
use std::sync::{Arc, Mutex};

use crate::support::archive::Tar;
use crate::support::servers::{Fault, Proxy, Server};
use crate::support::wasm::{MODULE, custom};
use crate::support::{Scratch, eventually, random_bytes};

const CHUNK_BYTES: usize = 512 << 10;

fn bytes_of_packs(proxy: &Proxy) -> usize {
    proxy.take_log().iter().filter(|(head, _)| head.contains("/packs/")).map(|(_, bytes)| bytes).sum()
}

/// Writes releases of a program, each of which has one in `rarity` pieces of the last rewritten.
fn write_releases(scratch: &Scratch, name: &str, count: usize, pieces: u64, rarity: u32) {
    let mut rng = fastrand::Rng::with_seed(pieces);
    let mut seeds: Vec<_> = (0..pieces).map(|_| rng.u64(..)).collect();
    for release in 0..count {
        let body: Vec<_> = seeds.iter().flat_map(|seed| random_bytes(*seed, 500)).collect();
        scratch.write(format!("in/{name}{release:02}"), [MODULE, &custom("x", &body)].concat());
        seeds.iter_mut().for_each(|seed| *seed = if rng.u32(..rarity) == 0 { rng.u64(..) } else { *seed });
    }
}

#[test]
fn one_binary_fetches_little_more_than_its_frames_and_its_digest_none() {
    let scratch = Scratch::new();
    write_releases(&scratch, "large", 10, 5000, 5);
    write_releases(&scratch, "similar", 25, 1300, 200);
    write_releases(&scratch, "small", 40, 60, 1);
    scratch.shell("mpkgfs import repo in/*[0-4]; mpkgfs push repo www; mpkgfs import repo in/*; mpkgfs push repo www");
    assert_eq!(scratch.run("push repo www --json").json()["uploaded_packs"], 0);
    let server = Server::nginx(&scratch, "");
    let proxy = Proxy::new(&server);
    let url = proxy.url();
    for item in scratch.run("info repo --json").json()["items"].as_array().unwrap() {
        let (name, needed) =
            (&item["path"].as_str().unwrap()["files/".len()..], item["stored_bytes"].as_u64().unwrap());
        scratch.shell(&format!("rm -rf c; mpkgfs cat {url} files/{name} --cache c | cmp - in/{name}"));
        let fetched = bytes_of_packs(&proxy);
        assert!(fetched <= needed as usize * 5 / 4 + CHUNK_BYTES, "{name}: {fetched} for {needed}");
    }

    let mount = scratch.mount(&format!("{url} --cache empty"));
    let digest = scratch.run("wasm digest in/large09").text();
    assert_eq!(mount.read("wasm/large09/digest"), digest.as_bytes());
    assert!(bytes_of_packs(&proxy) <= CHUNK_BYTES / 4);
    mount.kill_server();
    let listed = scratch
        .shell("cd mnt0/wasm/large09; find . -name digest -printf '%i %s %T@'; echo; stat -c '%i %s %.10Y' digest");
    assert_eq!(listed.lines().next(), listed.lines().last());
}

/// A tmpfs that is unmounted on drop.
struct SmallDisk<'s>(&'s Scratch);

impl Drop for SmallDisk<'_> {
    fn drop(&mut self) {
        self.0.attempt_shell("umount --lazy disk");
    }
}

#[test]
fn a_full_disk_does_not_have_a_chunk_fetched_for_each_file() {
    let scratch = Scratch::new();
    let files = (0..300).fold(Tar::new(), |tar, seed| tar.file(&format!("f{seed:03}"), random_bytes(seed, 16_000)));
    scratch.write("a.tar", files.finish());
    scratch.write("old", random_bytes(1000, 20 << 20));
    scratch.shell("mpkgfs import repo a.tar old; mpkgfs push repo www; mkdir tree disk; tar -C tree -xf a.tar");
    let server = Server::nginx(&scratch, "");
    let proxy = Proxy::new(&server);
    // The first disk is full of the cache's own files, and the second has no room for any.
    for (number, size) in ["16m", "64k"].into_iter().enumerate() {
        scratch.shell(&format!("mount -t tmpfs -o size={size} tmpfs disk"));
        let _disk = SmallDisk(&scratch);
        let _mount = scratch.mount(&format!("{} --cache disk/c", proxy.url()));
        scratch.shell(&format!("cmp old mnt{number}/files/old"));
        proxy.take_log();
        scratch.shell(&format!("diff -r tree mnt{number}/layers/a.tar"));
        assert!(bytes_of_packs(&proxy) < 3 * 300 * 16_000, "{size}");
    }
}

#[test]
fn a_killed_reader_ends_while_the_server_is_still_silent() {
    let scratch = Scratch::new();
    for name in ["a", "b"] {
        scratch.write(format!("{name}.tar"), Tar::new().file("f", name.repeat(300_000)).finish());
        scratch.shell(&format!("mpkgfs import repo {name}.tar; mpkgfs push repo www"));
    }
    let server = Server::nginx(&scratch, "");
    let proxy = Proxy::new(&server);
    let mount = scratch.mount(&proxy.url());
    assert!(mount.path("layers/b.tar/f").exists());
    let (gate, (asked, has_asked)) = (Arc::new(Mutex::new(())), std::sync::mpsc::channel());
    let (closed, held) = (gate.lock().unwrap(), gate.clone());
    proxy.set(move |head| match head.contains("catalogue") {
        true => Fault::None,
        false => asked.send(()).map_or(Fault::None, |()| Fault::Hold(held.clone())),
    });
    let reader = |path: &str| scratch.command("cat").arg(mount.path(path)).stdout(Stdio::piped()).spawn().unwrap();
    // The first waits in a lookup, and the second in a read.
    for path in ["layers/a.tar/f", "layers/b.tar/f"] {
        let mut killed = reader(path);
        has_asked.recv().unwrap();
        killed.kill().and_then(|()| killed.wait()).unwrap();
    }
    // A reader that had to wait for its fetch to fail would have left that in the log.
    assert_eq!(mount.log(), "");
    let patient = reader("layers/b.tar/f");
    let state = || std::fs::read_to_string(format!("/proc/{}/stat", patient.id())).unwrap();
    eventually("it waits too", || state().contains("(cat) D") || state().contains("(cat) S"));
    drop(closed);
    assert!(patient.wait_with_output().unwrap().stdout == "b".repeat(300_000).as_bytes());
    assert_eq!(mount.read("layers/a.tar/f").len(), 300_000);
    scratch.run("unmount mnt0");
}
