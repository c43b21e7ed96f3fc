//! A Debian root filesystem and real Wasm, which `scripts/test` fetches, and containers that run from them.

use crate::support::*;

const RUN: &str = "podman --root $PWD/storage --runroot $PWD/runroot --tmpdir $PWD/podman --events-backend none --storage-driver vfs \
    --runtime runc --cgroup-manager=cgroupfs run --rm --network=none --ulimit nofile=1024:1024 --ulimit nproc=1024:1024";

fn scratch_with_inputs() -> Scratch {
    let scratch = Scratch::new();
    let inputs = std::env::var("MPKGFS_DEV_CACHE").expect("scripts/test fetches the inputs and sets MPKGFS_DEV_CACHE");
    scratch.shell(&format!("ln -s '{inputs}'/rootfs.tar '{inputs}'/wasm/*.wasm ."));
    scratch
}

#[test]
fn a_debian_root_filesystem_comes_back_identical() {
    let scratch = scratch_with_inputs();
    scratch.shell("mpkgfs import repo rootfs.tar; mkdir gnu; tar --numeric-owner --xattrs --xattrs-include='*' -C gnu -xpf rootfs.tar");
    let mount = scratch.mount("repo");
    assert_same_tree(mount.path("layers/rootfs.tar"), scratch.path("gnu"));
    scratch.shell("cmp mnt0/files/rootfs.tar rootfs.tar; cfsctl --repo repo cat refs/rootfs.tar | cmp - rootfs.tar");
}

#[test]
fn podman_runs_a_container_from_an_image_that_cfsctl_mounts_too() {
    let scratch = scratch_with_inputs();
    scratch.shell(
        "umoci init --layout debian; umoci new --image debian:12; umoci raw add-layer --image debian:12 $(realpath rootfs.tar)
         mpkgfs import repo debian; cfsctl --repo repo oci inspect debian:12; cfsctl --repo repo fsck",
    );
    let _mount = scratch.mount("repo");
    let job =
        r#"sh -c 'cd /tmp; echo "int main(){return 7;}" > a.c; gcc a.c; ./a.out; python3 -c "import json; print($?)"'"#;
    assert_eq!(scratch.shell(&format!("{RUN} --rootfs $PWD/mnt0/images/debian@12/rootfs:O {job}")), "7\n");
    assert_eq!(
        scratch.shell(&format!(
            "{RUN} --user 1234 --rootfs $PWD/mnt0/images/debian@12/rootfs:O sh -c 'cat /etc/shadow || id -u'"
        )),
        "1234\n"
    );
    scratch.shell(
        "cfsctl --repo theirs init --insecure; cfsctl --repo theirs oci pull oci:debian:12 debian:12; mkdir erofs
         mpkgfs import theirs debian --name ours:12; cfsctl --repo theirs oci mount --fuse no ours:12 erofs",
    );
    assert_same_tree(scratch.mount("theirs").path("images/debian@12/rootfs/usr/bin"), scratch.path("erofs/usr/bin"));
}

#[test]
fn real_wasm_comes_back_identical_and_shares_at_least_as_the_canonical_split_does() {
    let scratch = scratch_with_inputs();
    scratch.run("import repo esbuild.wasm pyodide.wasm python-one.wasm python-two.wasm");
    let _mount = scratch.mount("repo");
    scratch.shell("for f in *.wasm; do cmp $f mnt0/files/$f; mpkgfs wasm digest $f | cmp - mnt0/wasm/$f/digest; done");
    let canonical_bytes = |name: &str| -> u64 {
        let total = scratch.shell(&format!(
            "mpkgfs wasm split {name} -o split/{name} --inline-below 0; find split -type f -exec cat {{}} + | wc -c"
        ));
        total.trim().parse().unwrap()
    };
    let (one, both) = (canonical_bytes("python-one.wasm"), canonical_bytes("python-two.wasm"));
    let ours = scratch.run("info repo files/python-two.wasm --json").json()["exclusive_bytes"].as_u64().unwrap();
    assert!(ours <= both - one, "{ours} against {}", both - one);
}
