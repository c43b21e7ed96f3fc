//! `mount --fill`.

use crate::support::archive::{Layout, Tar};
use crate::support::servers::{Fault, Proxy, Server};
use crate::support::{Mount, Scratch, eventually, random_bytes};

const FILE_BYTES: usize = 1_500_000;

fn with_store() -> Scratch {
    let scratch = Scratch::new();
    let layer = (0..4).fold(Tar::new(), |tar, seed| tar.file(&format!("f{seed}"), random_bytes(seed, FILE_BYTES)));
    Layout(&scratch.path("layout")).image("1", &[layer.finish()]);
    scratch.shell("mpkgfs import repo layout --name app:1; mpkgfs push repo www");
    scratch
}

fn await_filled(mount: &Mount, total_bytes: usize) {
    eventually("the fill ends", || {
        let fill = mount.status()["fills"][0].take();
        fill["done_bytes"].as_u64() >= Some(total_bytes as u64) && fill["done_bytes"] == fill["total_bytes"]
    });
}

#[test]
fn a_filled_mount_follows_its_store_and_then_needs_no_server() {
    let scratch = with_store();
    let server = Server::nginx(&scratch, "");
    let proxy = Proxy::new(&server);
    let mount = scratch.mount(&format!("{} --fill --fill-rate 4M --refresh 0.2", proxy.url()));
    eventually("the fill begins", || mount.status()["fills"][0]["done_bytes"].as_u64() > Some(0));
    mount.kill_server();
    await_filled(&mount, 4 * FILE_BYTES);
    scratch.write("later", random_bytes(9, FILE_BYTES));
    scratch.shell("mpkgfs import repo later; mpkgfs push repo www");
    await_filled(&mount, 5 * FILE_BYTES);
    assert!(scratch.run(&format!("status {}", mount.point.display())).text().contains("fill     7.16 MiB of 7.16 MiB"));

    proxy.set(|_| Fault::Status(503));
    assert_eq!(mount.read("images/app@1/rootfs/f3"), random_bytes(3, FILE_BYTES));
    assert_eq!(mount.read("files/later"), random_bytes(9, FILE_BYTES));
}

#[test]
fn a_store_that_does_not_fit_the_cache_is_read_as_without_a_fill() {
    let scratch = with_store();
    let server = Server::nginx(&scratch, "");
    let mount = scratch.mount(&format!("{} --fill --cache-size 3M", server.url()));
    eventually("it says so", || mount.log().contains("raise --cache-size"));
    assert!(mount.status()["fetched_bytes"].as_u64() < Some(100_000));
    assert_eq!(mount.read("images/app@1/rootfs/f3"), random_bytes(3, FILE_BYTES));
    scratch.attempt("mount repo www --fill").failed_with(&["only a URL"]);
}
