//! A running mount follows its source, and its readers keep what they had.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use crate::support::archive::Tar;
use crate::support::*;

fn version(seed: u64) -> Vec<u8> {
    Tar::new().file("file", random_bytes(seed, 3_000_000 + seed as usize)).finish()
}

fn rest_of(file: File) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::io::Read::read_to_end(&mut &file, &mut bytes).map(|_| bytes)
}

#[test]
fn imports_replacements_and_removals_show_in_names_and_listings() {
    let scratch = Scratch::new();
    scratch.shell("mpkgfs init repo; mkdir loose");
    let ways = [
        ("repo", "mpkgfs import repo new.tar --name sub/a.tar", "mpkgfs rm repo layers/sub/a.tar"),
        ("loose", "mkdir -p loose/sub; mv new.tar loose/sub/a.tar", "rm loose/sub/a.tar"),
    ];
    for (source, add, remove) in ways {
        let mount = scratch.mount(source);
        assert!(!mount.path("layers/sub/a.tar").exists() && names(mount.path("files")).is_empty());
        for seed in [1, 2] {
            scratch.write("new.tar", version(seed));
            scratch.shell(add);
            eventually("the listing shows it", || names(mount.path("files")) == ["sub"]);
            eventually("the name leads to it", || mount.read("files/sub/a.tar") == version(seed));
            eventually("the layer follows", || mount.read("layers/sub/a.tar/file").len() == 3_000_000 + seed as usize);
        }
        scratch.shell(remove);
        eventually("it goes", || names(mount.path("layers")).is_empty() && !mount.path("files/sub/a.tar").exists());
    }
}

#[test]
fn a_folder_that_takes_the_place_of_another_shows_its_own_files_at_every_depth() {
    let scratch = Scratch::new();
    let tar = Tar::new().file("file", "x").finish();
    scratch.write("next/sub/old.tar", &tar);
    scratch.write("next/sub/new.tar", &tar);
    // A move gives both of its directories one change time, which is trusted once it lies in the past.
    scratch.shell("mkdir -p loose/current/sub; mv next/sub/old.tar loose/current/sub/; sleep 0.1");
    let mount = scratch.mount("loose");
    assert_eq!(names(mount.path("files/current/sub")), ["old.tar"]);
    scratch.shell("mv loose/current previous; mv next loose/current");
    eventually("its file shows", || mount.try_read("files/current/sub/new.tar").is_ok_and(|bytes| bytes == tar));
}

#[test]
fn gc_spares_a_removed_item_for_as_long_as_it_is_open() {
    let scratch = Scratch::new();
    scratch.write("a.tar", version(1));
    archive::Layout(&scratch.path("image")).image("t", &[version(2)]);
    scratch.shell("mpkgfs import repo a.tar image; mkdir upper work top");
    let mount = scratch.mount("repo");
    let unread = File::open(mount.path("files/a.tar")).unwrap();
    scratch.shell("mount -t overlay -o lowerdir=mnt0/images/image@t/rootfs,upperdir=upper,workdir=work x top");
    scratch.write("a.tar", version(3));
    scratch.shell("mpkgfs import repo a.tar; mpkgfs rm repo images/image@t");
    let report = scratch.run("gc repo --json").json();
    assert_eq!((&report["removed_objects"], &report["streams_in_use"]), (&0.into(), &2.into()));
    assert!(rest_of(unread).unwrap() == version(1));
    assert!(scratch.read("top/file") == random_bytes(2, 3_000_002));

    scratch.shell("umount top");
    eventually("gc frees both", || scratch.run("gc repo --json").json()["kept_objects"] == 2);
    assert!(mount.read("files/a.tar") == version(3));
}

#[test]
fn a_loose_file_that_is_replaced_keeps_its_reader_and_one_that_is_changed_fails_it() {
    let scratch = Scratch::new();
    for name in ["replaced", "removed", "changed", "disguised"] {
        scratch.write(format!("loose/{name}"), version(1));
    }
    let mount = scratch.mount("loose");
    let [replaced, removed, changed, disguised] =
        ["replaced", "removed", "changed", "disguised"].map(|name| File::open(mount.path("files").join(name)).unwrap());
    changed.read_exact_at(&mut [0; 100], 0).unwrap();
    fs::rename(scratch.write("new", version(2)), scratch.path("loose/replaced")).unwrap();
    fs::remove_file(scratch.path("loose/removed")).unwrap();
    flip(scratch.path("loose/changed"), 2_900_000);
    scratch.shell("touch -r loose/disguised time; echo x | dd of=loose/disguised bs=1 seek=2900000 conv=notrunc; touch -r time loose/disguised");
    assert!(rest_of(replaced).unwrap() == version(1) && rest_of(removed).unwrap() == version(1));
    assert_eio(rest_of(changed));
    assert_eio(rest_of(disguised));
    eventually("the changed file is served anew", || {
        mount.try_read("files/changed").is_ok_and(|bytes| bytes == scratch.read("loose/changed"))
    });
}

#[test]
fn the_daemon_stays_flat_over_thousands_of_imports_and_removals() {
    let scratch = Scratch::new();
    scratch.write("a.tar", (0..300).fold(Tar::new(), |tar, n| tar.file(&format!("file-{n}"), "x")).finish());
    scratch.shell("mpkgfs init repo; mkdir in");
    let mount = scratch.mount("repo");
    let pins = || {
        fs::read_dir(format!("/proc/{}/fdinfo", mount.server().as_raw_pid()))
            .unwrap()
            .filter_map(|fd| fs::read_to_string(fd.ok()?.path()).ok())
            .any(|info| info.contains("OFDLCK"))
    };
    let mut memory = Vec::new();
    for round in 0..8 {
        scratch.shell(&format!("for n in $(seq 250); do ln a.tar in/{round}-$n; done; mpkgfs import repo in/*; cat $(ls in | sed 's|.*|mnt0/layers/&/file-7|')"));
        assert!(pins());
        scratch.shell("mpkgfs rm repo $(ls in | sed s,^,files/,); rm in/*");
        eventually("the kernel forgets them", || !pins());
        memory.push(mount.statistic("status", "RssAnon"));
    }
    eventually("memory comes back", || mount.statistic("status", "RssAnon") < memory[1] + 4096);
}

#[test]
fn a_chmod_or_a_new_link_is_no_change_and_hides_no_later_one() {
    let scratch = Scratch::new();
    scratch.write("loose/a", Tar::new().file("f", random_bytes(1, 20_000_000)).finish());
    let mount = scratch.mount("loose");
    let (file, mut byte) = (File::open(mount.path("files/a")).unwrap(), [0]);
    for (offset, harmless) in [(5_000_000, "chmod 600 loose/a"), (10_000_000, "ln loose/a backup")] {
        scratch.shell(harmless);
        file.read_exact_at(&mut byte, offset).unwrap();
    }
    scratch.shell("touch -r backup time; echo x | dd of=backup bs=1 seek=15000000 conv=notrunc; touch -r time backup");
    assert_eio(file.read_exact_at(&mut byte, 15_000_000));
}

#[test]
fn a_loose_fragment_that_is_touched_or_put_back_is_checked_again() {
    let scratch = Scratch::new();
    let module = [wasm::MODULE, &wasm::data(&[random_bytes(1, 9_000_000)])].concat();
    let binary = [wasm::COMPONENT, &wasm::section(1, &module)].concat();
    scratch.write("app.wasm", &binary);
    scratch.shell("mpkgfs wasm split app.wasm -o loose/app.split.wasm; mv loose/blobs away");
    let mount = scratch.mount("loose");
    assert_eio(mount.try_read("files/app.wasm"));
    scratch.shell("mv away loose/blobs; head -c 100 mnt0/files/app.wasm > /dev/null; touch loose/blobs/sha256/*");
    assert!(mount.read("files/app.wasm") == binary);
}

#[test]
fn gc_spares_an_open_image_whose_streams_cfsctl_has_rewritten() {
    let scratch = Scratch::new();
    archive::Layout(&scratch.path("image"))
        .image("t", &[Tar::new().directory("usr", 0o755).file("f", random_bytes(1, 9000)).finish()]);
    scratch.shell("cfsctl --repo repo init --insecure; mpkgfs import repo image");
    let mount = scratch.mount("repo");
    let file = File::open(mount.path("images/image@t/rootfs/f")).unwrap();
    scratch.shell("cfsctl --repo repo oci pull oci:image:t image:t; mpkgfs rm repo images/image@t; rm -r repo/images; mpkgfs gc repo");
    assert!(rest_of(file).unwrap() == random_bytes(1, 9000));
}
