//! Damage, crashes and shortages: nothing that was imported is lost, and no wrong byte is served.

use std::fs;
use std::path::Path;

use crate::support::archive::Tar;
use crate::support::*;

fn sample(seed: u64) -> Vec<u8> {
    let files = [("small", 5000), ("medium", 300_000), ("large", 5_000_000)];
    files
        .iter()
        .fold(Tar::new(), |tar, (name, size)| tar.file(name, random_bytes(seed + *size as u64, *size)))
        .file("inline", "inline")
        .finish()
}

type Damage = fn(&Path);

const DAMAGES: [Damage; 6] = [
    |object| flip(object, object.metadata().unwrap().len() - 1),
    |object| fs::File::options().write(true).open(object).unwrap().set_len(100).unwrap(),
    |object| fs::write(object, "").unwrap(),
    |object| fs::write(object, random_bytes(99, object.metadata().unwrap().len() as usize)).unwrap(),
    |object| fs::remove_file(object).unwrap(),
    |object| {
        fs::remove_file(object).unwrap();
        rustix::fs::mkfifoat(rustix::fs::CWD, object, rustix::fs::Mode::RWXU).unwrap();
    },
];

#[test]
fn a_damaged_object_fails_its_file_alone_is_found_by_fsck_and_heals_on_import() {
    let scratch = Scratch::new();
    scratch.write("a.tar", sample(0));
    scratch.write("other", "other");
    scratch.run("import repo a.tar other");
    for (name, size) in [("small", 5000), ("medium", 300_000), ("large", 5_000_000)] {
        let (path, bytes) = (format!("layers/a.tar/{name}"), random_bytes(size as u64, size));
        for damage in DAMAGES {
            let during = scratch.mount("repo");
            assert_eq!(during.read("layers/a.tar/inline"), b"inline");
            damage(&scratch.object("repo", &bytes));
            let before = scratch.mount("repo");
            for mount in [&during, &before] {
                assert_eio(mount.try_read(&path));
                assert_eio(mount.try_read(&path));
                assert_eq!(mount.log().lines().filter(|line| line.contains(&path)).count(), 1, "{}", mount.log());
                assert_eio(mount.try_read("files/a.tar"));
                assert_eq!(mount.path(&path).metadata().unwrap().len(), size as u64);
                assert!(
                    mount.try_read(if name == "small" { "layers/a.tar/large" } else { "layers/a.tar/small" }).is_ok()
                );
            }
            let report = scratch.attempt("fsck repo --json").failed_with(&[]).json();
            assert_eq!(report["faults"].as_array().unwrap().len(), 1, "{report}");
            assert_eq!(report["faults"][0]["affects"], serde_json::json!(["files/a.tar", "layers/a.tar"]));
            assert_eq!(scratch.run("import repo a.tar --json").json()[0]["new_objects"], 1);
            eventually("the running mount sees it healed", || during.try_read(&path).is_ok_and(|read| read == bytes));
        }
    }
    scratch.run("fsck repo");
}

#[test]
fn a_damaged_stream_spoils_no_listing_and_stops_gc() {
    let scratch = Scratch::new();
    scratch.write("a.tar", sample(0));
    scratch
        .shell("echo other > other; echo junk > junk; mpkgfs import repo a.tar other junk; mpkgfs rm repo files/junk");
    let stream = scratch.path("repo/streams/refs/a.tar").canonicalize().unwrap();
    for damage in DAMAGES {
        damage(&stream);
        let (mount, objects) = (scratch.mount("repo"), scratch.objects("repo"));
        // With any size, a read somewhere would end without an error.
        let listed = scratch.attempt_shell(&format!("ls -lR {}", mount.point.display())).failed_with(&["files/a.tar"]);
        assert!(listed.stderr.lines().count() == 1 && listed.text().contains(" other\n"), "{}", listed.stderr);
        assert_eio(mount.path("files/a.tar").metadata());
        assert_eio(fs::File::open(mount.path("files/a.tar")));
        assert_eq!(names(mount.path("files")), ["a.tar", "other"]);
        assert_eio(mount.try_read("files/a.tar"));
        assert_eio(mount.try_read("layers/a.tar/small"));
        assert_eq!(mount.read("files/other"), b"other\n");
        assert!(scratch.attempt("fsck repo").failed_with(&[]).text().contains("affects files/a.tar"));
        scratch.attempt("gc repo").failed_with(&["a.tar", "nothing was deleted"]);
        assert_eq!(scratch.objects("repo"), objects);
        scratch.run("import repo a.tar");
        eventually("it heals", || {
            mount.try_read("files/a.tar").is_ok_and(|bytes| bytes == sample(0))
                && names(mount.path("layers")) == ["a.tar"]
        });
    }
}

#[test]
fn block_hashes_are_only_a_cache() {
    let scratch = Scratch::new();
    scratch.write("a.tar", sample(0));
    let hash_files =
        || scratch.shell("find repo/cache -type f").lines().map(|path| scratch.path(path)).collect::<Vec<_>>();
    for damage in DAMAGES.into_iter().chain([(|file| flip(file, 0)) as Damage]) {
        scratch.run("import repo a.tar");
        assert_eq!(hash_files().len(), 2);
        hash_files().iter().for_each(|file| damage(file));
        assert!(scratch.run("cat repo files/a.tar").stdout == sample(0));
    }
    scratch.shell("rm -r repo/cache; mpkgfs cat repo files/a.tar --cache spare | cmp - a.tar");
    let mount = scratch.mount("repo --cache spare");
    scratch.shell("dd if=mnt0/layers/a.tar/large bs=4096 skip=500 count=1");
    assert!(mount.statistic("io", "rchar") < 500_000 && !scratch.path("repo/cache").exists());
}

#[test]
fn fsck_notices_a_stream_under_the_wrong_name_and_a_ref_that_loops() {
    let scratch = Scratch::new();
    scratch.shell(
        "echo 1 > a; echo 2 > b; echo 3 > c; mpkgfs import repo a b c; cd repo/streams
         ln -sf $(readlink refs/$(readlink refs/b)) refs/$(readlink refs/a); ln -s loop refs/loop",
    );
    let report = scratch.attempt("fsck repo").failed_with(&[]).text();
    assert!(
        ["affects files/a", "affects files/loop", "loop", "2 faults"].iter().all(|words| report.contains(words)),
        "{report}"
    );
    assert_eio(scratch.mount("repo").try_read("files/loop"));
    scratch.shell("mpkgfs rm repo files/loop files/a; mpkgfs gc repo; mpkgfs fsck repo");
}

#[test]
fn gc_frees_exactly_what_no_item_needs() {
    let scratch = Scratch::new();
    scratch.write("a.tar", sample(0));
    scratch.write("b.tar", [&sample(0)[..5632], &sample(1)].concat());
    scratch.shell("cp $FIXTURES/wasm/original/component.wasm $FIXTURES/images/oci-archive.tar .");
    for format in ["current", "draft"] {
        scratch.shell(&format!(
            "mpkgfs init {format} --stream-format {format}; mpkgfs import {format} a.tar component.wasm oci-archive.tar"
        ));
        let needed = scratch.objects(format);
        scratch.run(&format!("import {format} b.tar --name x/y/b.tar"));
        scratch.attempt(&format!("rm {format} files/x/y/b.tar files/absent")).failed_with(&["files/absent"]);
        scratch.run(&format!("rm {format} layers/x/y/b.tar"));
        let (before, mut planned) =
            (tree(scratch.path(format)), scratch.run(&format!("gc {format} --dry-run --json")).json());
        assert_eq!(tree(scratch.path(format)), before);
        planned["dry_run"] = false.into();
        assert_eq!(scratch.run(&format!("gc {format} --json")).json(), planned);
        assert!(planned["freed_bytes"].as_u64().unwrap() > 5_305_000);
        assert_eq!(scratch.objects(format), needed);
        assert!(!scratch.path(format).join("streams/refs/x").exists());
        scratch.run(&format!("fsck {format}"));
    }
}

/// Kills the command at the first, second, … call of each kind that changes the repository.
fn kill_at_every_step(scratch: &Scratch, command: &str, check: &str) {
    let mut kills = 0;
    for call in ["write", "pwrite64", "fsync", "syncfs", "renameat", "symlinkat", "mkdirat", "unlink", "unlinkat"] {
        for count in (1..).take_while(|&count| {
            scratch.shell("rm -rf repo; cp -a start repo");
            let killer = format!("strace -f -o /dev/null -e trace=?{call} -e inject=?{call}:signal=KILL:when={count}");
            scratch.attempt_shell(&format!("{killer} mpkgfs {command}")).code != Some(0)
        }) {
            let outcome = scratch.attempt_shell(&format!("mpkgfs fsck repo; {check}"));
            assert_eq!(outcome.code, Some(0), "{call} {count}: {}{}", outcome.text(), outcome.stderr);
            kills += 1;
        }
    }
    assert!(kills >= 8, "only {kills} kills");
}

#[test]
fn an_import_killed_at_any_step_is_whole_or_absent() {
    let scratch = Scratch::new();
    scratch.write("old.tar", sample(0));
    scratch.write(
        "new.tar",
        Tar::new().file("a", random_bytes(1, 2_200_000)).file("b", random_bytes(2, 200_000)).finish(),
    );
    scratch.run("import start old.tar --name x");
    let check = "mpkgfs cat repo files/x > x; cmp -s x old.tar || cmp x new.tar
        mpkgfs import repo new.tar --name x; mpkgfs gc repo; mpkgfs cat repo files/x | cmp - new.tar; ! ls -d repo/.staging*";
    kill_at_every_step(&scratch, "import repo new.tar --name x", check);
}

#[test]
fn a_gc_killed_at_any_step_loses_nothing() {
    let scratch = Scratch::new();
    scratch.write("kept.tar", sample(0));
    scratch.write("gone.tar", sample(1));
    scratch.shell("mpkgfs import start kept.tar gone.tar; mpkgfs rm start files/gone.tar");
    kill_at_every_step(
        &scratch,
        "gc repo",
        "mpkgfs cat repo files/kept.tar | cmp - kept.tar; mpkgfs gc repo; [ $(ls repo/objects/*/* | wc -l) = 4 ]",
    );
}

#[test]
fn data_is_synced_before_its_name_and_its_name_before_success() {
    let scratch = Scratch::new();
    scratch.write("few.tar", sample(0));
    scratch
        .write("many.tar", (0..50).fold(Tar::new(), |tar, n| tar.file(&n.to_string(), random_bytes(n, 100))).finish());
    scratch.run("init repo");
    for name in ["few.tar", "many.tar"] {
        let calls = scratch.shell(&format!(
            "strace -o calls -e trace=fsync,syncfs,renameat,renameat2 mpkgfs import repo {name} >&2; cat calls"
        ));
        let step = |line: &str| {
            [("sync", "sync"), ("\"objects/", "object"), ("\"streams/refs/", "ref")]
                .into_iter()
                .find(|(text, _)| line.contains(text))
                .map(|(_, step)| step)
        };
        let mut steps: Vec<_> = calls.lines().filter_map(step).collect();
        steps.dedup();
        assert_eq!(steps, ["sync", "object", "sync", "ref", "sync"]);
    }
}

#[test]
fn a_full_disk_and_a_read_only_repository_lose_nothing() {
    require_root("mount a small disk");
    let scratch = Scratch::new();
    scratch.write("a.tar", sample(0));
    scratch.write("b.tar", sample(1));
    scratch.shell("mkdir disk; mount -t tmpfs -o size=8M none disk; mpkgfs import disk/repo a.tar");
    let before = tree(scratch.path("disk/repo"));
    scratch.attempt("import disk/repo b.tar").failed_with(&["b.tar", "disk/repo", "No space left"]);
    assert_eq!(tree(scratch.path("disk/repo")), before);

    scratch.shell("mount -o remount,ro disk; mpkgfs fsck disk/repo; mpkgfs gc disk/repo --dry-run");
    for command in ["import disk/repo b.tar", "rm disk/repo files/a.tar", "gc disk/repo"] {
        scratch.attempt(command).failed_with(&["disk/repo", "Read-only"]);
    }
    assert!(scratch.mount("disk/repo").read("files/a.tar") == sample(0));
    scratch.shell("mount -o remount,rw disk; cat /dev/zero > disk/filler || true; mpkgfs rm disk/repo files/a.tar; mpkgfs gc disk/repo; mpkgfs import disk/repo b.tar");
}

#[test]
fn several_imports_and_gcs_run_at_once() {
    let scratch = Scratch::new();
    (0..4).for_each(|seed| _ = scratch.write(format!("{seed}.tar"), [&sample(9)[..5632], &sample(seed)].concat()));
    std::thread::scope(|scope| {
        for worker in 0..4 {
            let round = format!(
                "mpkgfs import repo {worker}.tar --name d/{worker}; mpkgfs gc repo; mpkgfs cat repo files/d/{worker} | cmp - {worker}.tar"
            );
            let scratch = &scratch;
            scope.spawn(move || {
                scratch.shell(&format!("for n in 1 2 3 4; do {round}; mpkgfs rm repo files/d/{worker}; done; {round}"))
            });
        }
    });
    assert_eq!(scratch.run("fsck repo --json").json()["items"], 4);
}

#[test]
fn a_low_descriptor_limit_is_kept_to() {
    let scratch = Scratch::new();
    let tar = (0..300).fold(Tar::new(), |tar, n| tar.file(&n.to_string(), random_bytes(n, 140_000))).finish();
    scratch.write("a.tar", &tar);
    (0..100)
        .for_each(|n| _ = scratch.write(format!("loose/{n}"), Tar::new().file("f", random_bytes(n, 9000)).finish()));
    scratch
        .shell("ulimit -n 20; mpkgfs import repo a.tar loose/*; mpkgfs fsck repo; mpkgfs fsck loose; mpkgfs gc repo");
    for source in ["repo", "loose"] {
        let mut limited = scratch.command("prlimit");
        limited.args(["--nofile=20:20", MPKGFS]);
        let mount = scratch.mount_through(limited, source);
        let _open: Vec<_> = (0..100).map(|n| fs::File::open(mount.path(format!("files/{n}"))).unwrap()).collect();
        std::thread::scope(|scope| {
            for first in 0..10 {
                let mount = &mount;
                scope.spawn(move || {
                    (first..100)
                        .step_by(10)
                        .for_each(|n| assert!(mount.read(format!("layers/{n}/f")) == random_bytes(n, 9000)))
                });
            }
            assert!(source == "loose" || mount.read("files/a.tar") == tar);
        });
    }
}

#[test]
fn gc_stops_when_it_cannot_see_the_refs() {
    for sabotage in ["rm -r repo/streams/refs; ln -s elsewhere repo/streams/refs", "rm -r repo/streams"] {
        let scratch = Scratch::new();
        scratch.shell(&format!("echo 1 > f; mpkgfs import repo f; {sabotage}"));
        scratch.attempt("gc repo").failed_with(&["streams", "nothing was deleted"]);
        assert_eq!(scratch.objects("repo").len(), 2);
    }
}

#[test]
fn fsck_fails_a_folder_with_nothing_to_check_but_passes_an_empty_repository() {
    let scratch = Scratch::new();
    scratch.shell("mkdir empty; mpkgfs init repo");
    scratch.write("other/notes.txt", "no format that a folder shows");
    for folder in ["empty", "other"] {
        scratch.attempt(&format!("fsck {folder}")).failed_with(&["nothing to check", "not a repository"]);
    }
    assert!(scratch.run("fsck repo").text().contains("checked 0 items"));
}

#[test]
fn fsck_shows_a_terminal_how_much_there_is_to_check() {
    let scratch = Scratch::new();
    scratch.write("data", random_bytes(1, 3 << 20));
    let shown =
        scratch.shell("mpkgfs import repo data; TERM=xterm script -qec 'stty cols 100; mpkgfs fsck repo' /dev/null");
    for step in ["checking objects", "checking items"] {
        assert!(shown.split('\r').any(|line| line.contains(step) && line.contains("/3.00 MiB")), "{shown}");
    }
}
