//! The trees that an import keeps on disk are a cache: they change nothing that a mount shows.

use std::fs;
use std::path::PathBuf;

use crate::support::archive::{Layout, Tar};
use crate::support::*;

/// Enough entries for an index, of every type.
fn large(seed: u64) -> Tar {
    let file = |tar: Tar, number| {
        tar.file(&format!("d{}/f{number}", number % 7), random_bytes(seed + number, number as usize % 300))
    };
    let tar = (0..1500).fold(Tar::new().directory("d0", 0o2750), file);
    let tar = tar.pax(&[("SCHILY.xattr.user.a", b"b"), ("mtime", b"12.5")]).file("marked", random_bytes(seed, 200_000));
    tar.symlink("link", "d0/f7").hard_link("same", "d1/f99").entry(tar::EntryType::Fifo, "pipe", "", 0o600, b"")
}

fn index_files(scratch: &Scratch) -> Vec<PathBuf> {
    scratch.shell("find repo/cache -path '*-indexes/*' -type f | sort").lines().map(|path| scratch.path(path)).collect()
}

fn shown(mount: &Mount) -> impl PartialEq + use<> {
    ["layers", "images/app@1/rootfs"].map(|path| tree(mount.path(path)))
}

#[test]
fn a_mount_shows_the_same_with_them_without_them_and_when_they_are_damaged_or_swapped() {
    let scratch = Scratch::new();
    scratch.write("a.tar", large(1).finish());
    let upper = Tar::new().file("d1/.wh.f99", "").file("d2/own", "own").finish();
    Layout(&scratch.path("image")).image("app:1", &[large(2).finish(), upper]);
    scratch.run("import repo a.tar image");
    let [of_layer, of_tar] = &index_files(&scratch)[..] else { panic!("{:?}", index_files(&scratch)) };
    let (mount, sound) = (scratch.mount("repo"), fs::read(of_tar).unwrap());
    let expected = shown(&mount);
    assert_eq!(mount.log(), "");

    let damages: [&dyn Fn(); 4] = [
        &|| flip(of_tar, sound.len() as u64 / 2),
        &|| fs::write(of_tar, &sound[..1000]).unwrap(),
        &|| fs::write(of_tar, "").unwrap(),
        &|| fs::write(of_tar, fs::read(of_layer).unwrap()).unwrap(),
    ];
    for damage in damages {
        damage();
        let mount = scratch.mount("repo");
        assert!(shown(&mount) == expected);
        assert!(mount.log().contains("tar-indexes") && mount.log().contains("is not used"), "{}", mount.log());
        scratch.run("import repo a.tar");
        assert!(fs::read(of_tar).unwrap() == sound);
    }

    // A server that has to build the trees numbers them as the one that had read them.
    let open = fs::File::open(mount.path("images/app@1/rootfs/marked")).unwrap();
    scratch.shell("mv repo/cache elsewhere");
    mount.kill_server();
    rustix::fs::fadvise(&open, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    assert!(shown(&mount) == expected && shown(&scratch.mount("repo")) == expected);

    drop((open, mount));
    scratch.shell("mv elsewhere repo/cache");
    scratch.run("rm repo files/a.tar images/app@1");
    eventually("gc removes them", || !scratch.run("gc repo").text().is_empty() && index_files(&scratch).is_empty());
}

#[test]
fn a_tar_with_entries_that_are_left_out_has_none_so_that_a_mount_still_says_so() {
    let scratch = Scratch::new();
    scratch.write("a.tar", large(1).file("../outside", "").finish());
    scratch.run("import repo a.tar");
    let mount = scratch.mount("repo");
    assert_eq!(mount.read("layers/a.tar/d1/f1").len(), 1);
    assert!(index_files(&scratch).is_empty() && mount.log().contains("outside"), "{}", mount.log());
}

#[test]
fn fsck_finds_one_that_was_changed_together_with_its_digest_and_import_mends_it() {
    let scratch = Scratch::new();
    scratch.write("a.tar", large(1).finish());
    scratch.run("import repo a.tar");
    let path = index_files(&scratch).remove(0);
    let mut bytes = fs::read(&path).unwrap();
    bytes.truncate(bytes.len() - 32);
    let name = bytes.windows(6).position(|window| window == b"marked").unwrap();
    bytes[name + 5] = b'x';
    scratch.write("forged", &bytes);
    bytes.extend(hex::decode(scratch.shell("fsverity digest --compact forged").trim()).unwrap());
    fs::write(&path, bytes).unwrap();
    assert!(scratch.attempt("fsck repo").failed_with(&[]).text().contains("is not the tree that its tar gives"));
    scratch.shell("mpkgfs import repo a.tar; mpkgfs fsck repo");
}
