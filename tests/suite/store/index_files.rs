//! The trees that an import keeps on disk are a cache: they change nothing that a mount shows.

use std::fs;
use std::path::{Path, PathBuf};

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

/// Replaces bytes of an index file, and gives it the digest that goes with them.
fn forge(scratch: &Scratch, path: &Path, old: &[u8], new: &[u8]) {
    let mut bytes = fs::read(path).unwrap();
    bytes.truncate(bytes.len() - 32);
    let start = bytes.windows(old.len()).position(|window| window == old).unwrap();
    bytes[start..][..new.len()].copy_from_slice(new);
    scratch.write("forged", &bytes);
    bytes.extend(hex::decode(scratch.shell("fsverity digest --compact forged").trim()).unwrap());
    fs::write(path, bytes).unwrap();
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
    let (mount, intact) = (scratch.mount("repo"), fs::read(of_tar).unwrap());
    let expected = shown(&mount);
    assert_eq!(mount.log(), "");

    let damages: [&dyn Fn(); 4] = [
        &|| flip(of_tar, intact.len() as u64 / 2),
        &|| fs::write(of_tar, &intact[..1000]).unwrap(),
        &|| fs::write(of_tar, "").unwrap(),
        &|| fs::write(of_tar, fs::read(of_layer).unwrap()).unwrap(),
    ];
    for damage in damages {
        damage();
        let mount = scratch.mount("repo");
        assert!(shown(&mount) == expected);
        assert!(mount.log().contains("tar-indexes") && mount.log().contains("is not used"), "{}", mount.log());
        scratch.run("import repo a.tar");
        assert!(fs::read(of_tar).unwrap() == intact);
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
fn fsck_finds_one_that_was_changed_together_with_its_digest_and_import_renews_it() {
    let scratch = Scratch::new();
    scratch.write("a.tar", large(1).finish());
    scratch.run("import repo a.tar");
    let path = index_files(&scratch).remove(0);
    forge(&scratch, &path, b"marked", b"markex");
    assert!(scratch.attempt("fsck repo").failed_with(&[]).text().contains("is not the tree that its tar gives"));
    scratch.shell("mpkgfs import repo a.tar; mpkgfs fsck repo");
}

#[test]
fn one_of_an_earlier_version_is_not_believed_passes_fsck_and_is_renewed_by_gc() {
    let scratch = Scratch::new();
    scratch.write("a.tar", large(1).finish());
    Layout(&scratch.path("image")).image("app:1", &[large(2).finish()]);
    scratch.run("import repo a.tar image");
    let contents = || Vec::from_iter(index_files(&scratch).iter().map(|path| fs::read(path).unwrap()));
    let current = contents();
    for path in index_files(&scratch) {
        forge(&scratch, &path, b" 2\n", b" 1\n");
        forge(&scratch, &path, b"marked", b"markex");
    }
    let cat = "cat repo a.tar/marked app:1/layers/0/marked";
    scratch.shell("mpkgfs fsck repo; mpkgfs gc --dry-run repo");
    assert_eq!(scratch.run(cat).stderr.matches("`mpkgfs gc` renews it").count(), 2);
    scratch.run("gc repo");
    assert!(contents() == current && scratch.run(cat).stderr.is_empty());
}

/// An entry `f` whose owner and group are given by name alone.
fn owned_by_name(name: &str) -> Vec<u8> {
    let mut header = tar::Header::from_byte_slice(&Tar::new().file("f", "").unfinished()).clone();
    header.set_username(name).unwrap();
    header.set_groupname(name).unwrap();
    let fields = header.as_old_mut();
    (fields.uid, fields.gid) = ([b' '; 8], [b' '; 8]);
    header.set_cksum();
    header.as_bytes().to_vec()
}

#[test]
fn a_name_gets_the_id_that_it_has_on_the_reading_machine_whatever_the_importing_one_knew() {
    let with_acl = |entry: &str| {
        let acl = format!("user::rw-,{entry}:r--,group::---,mask::r--,other::---");
        Tar::new().pax(&[("SCHILY.acl.access", acl.as_bytes())]).file("f", "").unfinished()
    };
    let cases = [
        (with_acl("user:builder"), "user:2222:r--"),
        (with_acl("group:builder"), "group:2222:r--"),
        (owned_by_name("builder"), "# owner: 2222\n# group: 2222"),
    ];
    for ((entry, expected), importers_name) in cases.into_iter().zip(["builder", "another", "builder"]) {
        let scratch = Scratch::new();
        let on_machine = |name: &str, id: u32, script: &str| {
            scratch.write("passwd", format!("{name}:x:{id}:{id}::/:/bin/false\n"));
            scratch.write("group", format!("{name}:x:{id}:\n"));
            let bind = "mount --bind passwd /etc/passwd; mount --bind group /etc/group";
            scratch.shell(&format!("unshare --mount bash -euc '{bind}; {script}'"))
        };
        let tar = [entry, large(1).finish()].concat();
        Layout(&scratch.path("image")).image("app:1", &[scratch.read(scratch.write("a.tar", tar))]);
        on_machine(importers_name, 1111, "mpkgfs import repo a.tar image");
        let script = "mpkgfs fsck -q repo; mpkgfs extract repo a.tar/f one; mpkgfs extract repo app:1/rootfs/f two
            getfacl -n one two";
        let shown = on_machine("builder", 2222, script);
        assert_eq!(shown.matches(expected).count(), 2, "{shown}");
    }
}
