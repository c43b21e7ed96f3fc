//! What users bring: compressed tars, layouts and archives as sources, folders, and directories to import.

use std::fs;
use std::path::PathBuf;

use crate::support::archive::{Layout, Tar, gzip};
use crate::support::*;

const IMPORTS: &str = "home/.cache/mpkgfs/imports";

fn tar_with(data: impl AsRef<[u8]>) -> Vec<u8> {
    Tar::new().file("d/f", data).finish()
}

/// The repositories in the cache.
fn cached(scratch: &Scratch) -> Vec<PathBuf> {
    names(scratch.path(IMPORTS)).iter().map(|name| scratch.path(IMPORTS).join(name)).collect()
}

fn imports_anew(scratch: &Scratch, command: &str) -> bool {
    scratch.run(&format!("--log-level debug {command}")).stderr.contains("importing ")
}

fn cache_bytes(scratch: &Scratch) -> u64 {
    scratch.shell(&format!("du -sB1 {IMPORTS} | cut -f1")).trim().parse().unwrap()
}

#[test]
fn a_compressed_tar_is_a_source_and_is_imported_once() {
    let scratch = Scratch::new();
    let data = random_bytes(1, 70_000);
    scratch.write("a.tar", tar_with(&data));
    for (program, suffix) in [("gzip", "tgz"), ("zstd", "tar.zst"), ("xz", "tar.xz"), ("bzip2", "tar.bz2")] {
        scratch.shell(&format!("{program} < a.tar > a.{suffix}"));
        assert!(imports_anew(&scratch, &format!("ls a.{suffix}")));
        assert!(!imports_anew(&scratch, &format!("extract a.{suffix} layers/a.tar {program}")));
        assert!(scratch.read(format!("{program}/d/f")) == data);
        assert!(scratch.run(&format!("cat a.{suffix} files/a.tar")).stdout == scratch.read("a.tar"));
    }
    scratch.shell("echo text | gzip > text.gz; head -c 3000 a.tgz > cut.tgz");
    scratch.attempt("ls text.gz").failed_with(&["text.gz", "holds no tar"]);
    scratch.attempt("ls cut.tgz").failed_with(&["cut.tgz", "truncated"]);
    assert_eq!(cached(&scratch).len(), 4);
}

#[test]
fn a_source_that_changed_is_imported_anew_and_its_old_copy_goes() {
    let scratch = Scratch::new();
    for text in ["one", "two"] {
        // The same inode, size and modification time.
        scratch.write("new", tar_with(text));
        scratch.shell(
            "zstd -q --no-check --fast=99 < new > z; truncate -s 4096 z; cat z > a.tar.zst; touch -d @1 a.tar.zst",
        );
        assert_eq!(scratch.run("cat a.tar.zst layers/a.tar/d/f").text(), text);
        Layout(&scratch.path("layout")).image("1", &[tar_with(text)]);
        assert_eq!(scratch.run("cat layout images/layout@1/rootfs/d/f").text(), text);
        assert_eq!(cached(&scratch).len(), 2);
    }
}

#[test]
fn a_copy_does_not_answer_for_other_limits_or_for_a_config_that_was_edited_in_place() {
    let scratch = Scratch::new();
    scratch.write("a.tgz", gzip(&tar_with(vec![1; 100_000])));
    scratch.run("ls a.tgz");
    scratch.attempt("ls a.tgz --max-inflated 10K").failed_with(&["--max-inflated"]);
    assert!(!imports_anew(&scratch, "ls a.tgz"));

    scratch.write("saved/manifest.json", r#"[{"Config": "c.json", "RepoTags": ["app:1"], "Layers": []}]"#);
    for architecture in ["s390x", "riscv64"] {
        let config = Layout::config(&[], architecture).to_string();
        scratch.write("saved/c.json", &config);
        assert_eq!(scratch.run("cat saved app:1/config.json").text(), config);
    }
}

#[test]
fn the_cache_keeps_to_its_limit_and_drops_the_least_recently_used() {
    let scratch = Scratch::new();
    for (seed, name) in (1..).zip(["a", "b", "c"]) {
        scratch.write(format!("{name}.tgz"), gzip(&tar_with(random_bytes(seed, 400_000))));
    }
    let large = random_bytes(9, 2 << 20);
    scratch.write("large.tgz", gzip(&tar_with(&large)));
    for (name, anew) in [("a", true), ("b", true), ("a", false), ("c", true), ("a", false), ("b", true)] {
        assert_eq!(imports_anew(&scratch, &format!("ls {name}.tgz --cache-size 1M")), anew, "{name}");
        assert!(cache_bytes(&scratch) <= 1 << 20);
    }
    let before = cached(&scratch);
    let outcome = scratch.run("cat large.tgz layers/large.tar/d/f --cache-size 1M");
    assert!(outcome.stdout == large && outcome.stderr.contains("--cache-size"), "{}", outcome.stderr);
    assert_eq!(cached(&scratch), before);
}

#[test]
fn a_user_without_a_home_is_asked_to_name_a_cache() {
    let scratch = Scratch::new();
    scratch.write("a.tgz", gzip(&tar_with("1")));
    scratch.shell("cp \"$(command -v mpkgfs)\" .; mkdir -m 777 open");
    // Without HOME, the password file is asked, and it does not have this user.
    let cat = "setpriv --reuid 54321 --regid 54321 --clear-groups ./mpkgfs cat a.tgz a.tar/d/f";
    for home in ["-u HOME", "HOME=", "HOME=open"] {
        scratch.attempt_shell(&format!("env {home} {cat}")).failed_with(&["a.tgz", "no home", "--cache"]);
    }
    assert_eq!(scratch.shell(&format!("env -u HOME {cat} --cache open/named")), "1");
    assert_eq!(scratch.shell(&format!("env -u HOME XDG_CACHE_HOME=$PWD/open {cat}")), "1");
    assert_eq!(names(scratch.path("open")), ["mpkgfs", "named"]);
}

#[test]
fn a_damaged_copy_in_the_cache_is_made_again() {
    let scratch = Scratch::new();
    let data = random_bytes(1, 3 << 20);
    scratch.write("a.tgz", gzip(&tar_with(&data)));
    scratch.run("ls a.tgz");
    let repository = cached(&scratch).remove(0);
    let object = scratch.object(repository.to_str().unwrap(), &data);
    let damages: [&dyn Fn(); 4] = [
        &|| flip(&object, (3 << 20) - 9),
        &|| fs::remove_file(&object).unwrap(),
        &|| fs::remove_dir_all(repository.join("streams/refs")).unwrap(),
        &|| fs::write(repository.join("meta.json"), "{").unwrap(),
    ];
    for damage in damages {
        damage();
        assert!(scratch.run("cat a.tgz layers/a.tar/d/f").stdout == data);
    }
}

#[test]
fn whichever_object_of_a_copy_is_damaged_each_command_prints_what_it_printed_before() {
    let scratch = Scratch::new();
    Layout(&scratch.path("layout")).image("app:1", &[1, 2].map(|seed| tar_with(random_bytes(seed, 300_000))));
    let commands = [
        "export layout app:1",
        "export layout app:1 --verify off",
        "export layout app:1 -o out.tar; cat out.tar",
        "ls -R layout",
        "info layout",
        "cat layout containers-storage/overlay-layers/layers.json app:1/rootfs/d/f",
    ];
    for command in commands {
        let output = || scratch.attempt_shell(&format!("mpkgfs {command}")).succeeded().stdout;
        let expected = output();
        for object in scratch.objects(cached(&scratch)[0].to_str().unwrap()) {
            let intact = fs::read(&object).unwrap();
            flip(&object, intact.len() as u64 - 1);
            assert!(output() == expected, "{command}: {object:?}");
            fs::write(object, intact).unwrap();
        }
    }
}

#[test]
fn layouts_and_archives_show_their_images_beside_what_they_are_as_files() {
    let scratch = Scratch::new();
    Layout(&scratch.path("layout")).image("app:1", &[tar_with("hello")]);
    scratch.shell("tar -C layout -cf saved.tar .; gzip -k saved.tar");
    scratch.write("layout/beside.tar", tar_with("loose"));
    for source in ["layout", "saved.tar", "saved.tar.gz"] {
        let outcome = scratch.run(&format!("cat {source} images/app@1/rootfs/d/f"));
        assert_eq!((&*outcome.text(), &*outcome.stderr), ("hello", ""));
    }
    assert_eq!(scratch.run("cat layout layers/beside.tar/d/f").text(), "loose");
    assert!(scratch.run("cat saved.tar files/saved.tar").stdout == scratch.read("saved.tar"));

    // Neither a cache that cannot be used nor a missing blob takes the tar away.
    scratch.shell("rm layout/beside.tar layout/blobs/sha256/*; tar -C layout -cf broken.tar .");
    for (source, flags) in [("saved.tar", "--cache /dev/null"), ("broken.tar", "")] {
        let outcome = scratch.run(&format!("cat {source} layers/{source}/oci-layout {flags}"));
        assert!(outcome.text().contains("imageLayoutVersion") && outcome.stderr.contains("as a tar only"));
    }
    scratch.attempt("ls layout").failed_with(&["layout"]);
}

#[test]
fn a_mount_keeps_its_copy_whatever_happens_to_the_source_and_the_cache() {
    let scratch = Scratch::new();
    let data = random_bytes(1, 300_000);
    scratch.write("a.tgz", gzip(&tar_with(&data)));
    let mut mount = scratch.mount("a.tgz --cache-size 1K");
    scratch.write("a.tgz", gzip(&tar_with("changed")));
    assert_eq!(scratch.run("cat a.tgz a.tar/d/f --cache-size 1K").text(), "changed");
    mount.kill_server();
    assert!(mount.read("layers/a.tar/d/f") == data);

    scratch.run(&format!("unmount {}", mount.point.display()));
    assert!(mount.daemon.wait().unwrap().success());
    assert!(cached(&scratch).is_empty());
}

#[test]
fn a_layout_is_mounted_in_the_background_and_by_its_short_name() {
    let scratch = Scratch::new();
    Layout(&scratch.path("layout")).image("app:1", &[tar_with(random_bytes(1, 100))]);
    scratch
        .shell("mkdir m; mpkgfs mount layout m -o auto_unmount; test -s m/images/app@1/rootfs/d/f; mpkgfs unmount m");
    // What a cleaner of old files leaves.
    fs::remove_file(scratch.object(cached(&scratch)[0].to_str().unwrap(), &random_bytes(1, 100))).unwrap();
    assert_eq!(scratch.mount("layout --root app:1/rootfs").read("d/f"), random_bytes(1, 100));
}

#[test]
fn a_folder_says_what_it_passes_over() {
    let scratch = Scratch::new();
    scratch.write("f/shown.tar", tar_with("1"));
    assert_eq!(scratch.run("ls f files").stderr, "");
    scratch.shell("cd f; gzip -c shown.tar > a.tgz; mkdir sub; xz -c shown.tar > sub/b.txz; echo > notes; mkfifo pipe");
    let outcome = scratch.run("ls f files");
    assert_eq!(outcome.text(), "shown.tar\n");
    for words in ["4 files", "a.tgz and 1 more are compressed", "notes is not a tar", "pipe is not a regular file"] {
        assert!(outcome.stderr.contains(words), "{words}: {}", outcome.stderr);
    }
}

#[test]
fn a_mount_in_the_background_says_at_once_what_it_passes_over() {
    let scratch = Scratch::new();
    let said = || scratch.shell("mkdir -p m; mpkgfs mount f m --log-file log 2>&1; mpkgfs unmount m");
    scratch.write("f/shown.tar", tar_with("1"));
    assert_eq!(said(), "");
    let compressed = gzip(&tar_with("1"));
    scratch.write("f/sub/a.tgz", &compressed);
    assert!(said().contains("warning: 1 file of the folder is passed over: sub/a.tgz is compressed"));
    for number in 0..400 {
        scratch.write(format!("f/sub/{number}.tgz"), &compressed);
    }
    assert!(said().contains("at least 254 files"));
}

#[test]
fn info_export_and_fsck_take_a_source_directly() {
    let scratch = Scratch::new();
    Layout(&scratch.path("layout")).image("app:1", &[tar_with(random_bytes(1, 5000))]);
    scratch.shell("tar -C layout -cf saved.tar .; gzip -k saved.tar; mpkgfs import repo layout");
    let exported = scratch.run("export repo app:1").stdout;
    let digest = |source: &str| scratch.run(&format!("info {source} app:1 --json")).json()["digest"].to_string();
    for source in ["layout", "saved.tar", "saved.tar.gz"] {
        assert!(scratch.run(&format!("export {source} app:1")).stdout == exported, "{source}");
        assert!(digest(source).contains("sha256:") && digest(source) == digest("repo"));
        assert!(scratch.run(&format!("info {source}")).text().contains("images/app@1"));
        assert!(scratch.run(&format!("fsck {source}")).text().contains("0 faults"));
        scratch.attempt(&format!("cat {source} d/f")).failed_with(&["did you mean images/app@1/rootfs/d/f?"]);
    }
    scratch.write("a.tgz", gzip(&tar_with("1")));
    scratch.attempt("cat a.tgz ./d/f").failed_with(&["did you mean layers/a.tar/d/f?"]);

    // The cache still has an intact copy of the layout.
    let blobs = names(scratch.path("layout/blobs/sha256"));
    let blobs = blobs.iter().map(|name| scratch.path("layout/blobs/sha256").join(name));
    flip(blobs.max_by_key(|path| path.metadata().unwrap().len()).unwrap(), 2000);
    scratch.shell("tar -C layout -cf saved.tar .");
    for source in ["layout", "saved.tar"] {
        scratch.attempt(&format!("fsck {source}")).failed_with(&[source]);
    }
}

#[test]
fn a_large_folder_follows_changes_without_reading_its_files_again() {
    let scratch = Scratch::new();
    let tar = tar_with("1");
    for number in 0..2000 {
        scratch.write(format!("f/many/{number}"), &tar);
    }
    scratch.write("f/old/deep/a.tar", &tar);
    let mount = scratch.mount("f");
    assert_eq!(names(mount.path("files")), ["many", "old"]);
    let read_before = mount.statistic("io", "rchar");

    // It is seen while it is still empty.
    scratch.write("f/slow.tar", "");
    eventually("the empty file is passed over", || mount.log().contains("slow.tar"));
    scratch.write("f/slow.tar", &tar);
    scratch.shell("cp f/slow.tar f/many/new; mv f/old f/moved; rm f/many/7");
    eventually("the changes show", || names(mount.path("files")) == ["many", "moved", "slow.tar"]);
    eventually("the removal shows", || !mount.path("files/many/7").exists());
    assert!(mount.read("files/many/new") == tar && mount.read("files/moved/deep/a.tar") == tar);
    assert!(mount.statistic("io", "rchar") - read_before < 2000 * tar.len() as u64 / 4);
}

#[test]
fn a_directory_is_imported_with_its_owners_links_and_attributes() {
    let scratch = Scratch::new();
    scratch.shell(
        r#"mkdir -p t/dir/sub t/empty; cd t; head -c 300000 /dev/urandom > dir/big; echo small > small; : > void
        ln dir/big hard; ln -s dir/big soft; ln -P soft soft2; ln -s /nowhere dangling; chmod 4755 dir/big; chmod 1777 dir/sub
        mkfifo fifo; mknod char c 1 3; mknod block b 259 70000; echo 1 > $'caf\xe9'; chown -h 12:34 small dangling
        long=$(printf 'n%.0s' {1..250}); mkdir $long; echo 3 > $long/$long; ln -s $long/$long far; ln $long/$long zfar
        chown 3000000000:3000000 void; touch -d '1960-01-01 00:00:00.25' small; touch -d '2300-01-01' void
        setfattr -n 'user.a=b%' -v 0x000a01 small; setfattr -n trusted.t -v 1 dir; setcap cap_net_raw+ep void
        setfacl -m u:1234:rw small; setfacl -d -m u:1234:rx dir/sub"#,
    );
    assert_eq!(scratch.run("import repo t/ --json").json()[0]["path"], "files/t");
    assert_same_tree(scratch.mount("repo").path("layers/t"), scratch.path("t"));
    scratch.shell("mkdir gnu; mpkgfs cat repo files/t | tar -C gnu --xattrs --xattrs-include='*' -xp");
    assert_same_tree(scratch.path("gnu"), scratch.path("t"));
}

#[test]
fn equal_directories_give_the_same_tar() {
    let scratch = Scratch::new();
    let digests = scratch.shell(
        "mkdir one two; for n in $(seq 50); do echo $n > one/$n; done; for n in $(seq 50 -1 1); do echo $n > two/$n; done
         SOURCE_DATE_EPOCH=1000 mpkgfs import repo one two >&2
         touch -d @1000 two/* two; (cd two; mpkgfs import ../other . >&2)
         for copy in 'repo files/one' 'repo files/two' 'other files/two'; do mpkgfs cat $copy | sha256sum; done | uniq -c",
    );
    assert!(digests.trim_start().starts_with("3 "), "{digests}");
}

#[test]
fn a_directory_leaves_out_sockets_and_the_repository_and_says_so() {
    let scratch = Scratch::new();
    scratch.write("t/kept", "1");
    let _socket = std::os::unix::net::UnixListener::bind(scratch.path("t/socket")).unwrap();
    let said = scratch.run("import t/repo t").stderr;
    assert!(said.contains("./socket is left out") && said.contains("./repo is left out"), "{said}");
    assert_eq!(scratch.run("ls t/repo layers/t").text(), "kept\n");
    scratch.attempt("import t/repo t/repo").failed_with(&["is a repository"]);
    scratch.attempt("import t/repo t/repo/objects").failed_with(&["part of the repository"]);
}
