//! What users of other tools expect: short names, familiar flags, and errors that point the right way.

use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Stdio};

use crate::support::archive::{Layout, Tar};
use crate::support::*;
use rustix::process::{Pid, Signal, kill_process};

/// `repo` has `a.tar` and the images `app:1` and `docker.io/library/base:latest`.
fn scratch_with_items() -> Scratch {
    let scratch = Scratch::new();
    let tar = Tar::new().file("d/f", "one").file("d/sub/g", "two").symlink("link", "d").finish();
    scratch.write("a.tar", &tar);
    Layout(&scratch.path("app")).image("1", &[tar, Tar::new().file("top", "three").finish()]);
    scratch.run("import repo a.tar app");
    scratch.run("import repo app --name docker.io/library/base");
    scratch
}

fn staging(scratch: &Scratch) -> Vec<String> {
    let found = std::fs::read_dir(scratch.path("repo")).into_iter().flatten().flatten();
    let folders = found.filter(|entry| entry.path().is_dir()).map(|entry| entry.file_name().into_string().unwrap());
    folders.filter(|name| name.starts_with(".staging")).collect()
}

#[test]
fn a_short_name_does_as_well_as_a_path() {
    let scratch = scratch_with_items();
    let same = [
        ("info", "a.tar", "files/a.tar"),
        ("info", "app:1", "images/app@1"),
        ("info", "images/app:1", "images/app@1"),
        ("info", "base", "images/docker.io/library/base@latest"),
        ("cat", "a.tar", "files/a.tar"),
        ("cat", "a.tar/link/f", "layers/a.tar/d/f"),
        ("cat", "app:1/rootfs/top", "images/app@1/rootfs/top"),
        ("ls", "a.tar/", "layers/a.tar"),
        ("ls", "app@1", "images/app@1"),
        ("ls", "docker.io", "images/docker.io"),
    ];
    for (command, short, full) in same {
        let [short, full] = [short, full].map(|path| scratch.run(&format!("{command} repo {path}")).stdout);
        assert!(short == full && !full.is_empty(), "{command}");
    }
    let digest = sha256(scratch.read("a.tar"));
    assert_eq!(scratch.run(&format!("cat repo sha256:{digest}/d/f")).text(), "one");

    scratch.run("import repo a.tar --name app:1");
    scratch.attempt("rm repo app:1").failed_with(&["files/app:1 or images/app@1"]);
    assert_eq!(scratch.run("rm repo a.tar base").text().lines().count(), 2);
}

#[test]
fn a_near_miss_gets_a_suggestion_and_nothing_else() {
    let scratch = scratch_with_items();
    let misses = [
        ("rm repo a.tra", "files/a.tar"),
        ("rm repo app", "images/app@1"),
        ("rm repo app:2", "images/app@1"),
        ("info repo files/a.tar.gz", "files/a.tar"),
        ("info repo image/app@1", "images/app@1"),
        ("ls repo layers/A.tar/d", "layers/a.tar"),
        ("ls repo layer", "layers"),
        ("cat repo a.tar/d/sbu/g", "layers/a.tar/d/sub/g"),
        ("cat repo app:1/top", "images/app@1/rootfs/top"),
    ];
    for (command, suggestion) in misses {
        scratch.attempt(command).failed_with(&[&format!("did you mean {suggestion}?")]);
    }
    assert!(!scratch.attempt("rm repo unrelated").failed_with(&["unrelated"]).stderr.contains("did you mean"));
}

#[test]
fn tag_gives_any_item_a_name_that_outlives_the_first() {
    let scratch = scratch_with_items();
    let objects = scratch.objects("repo");
    let layer = format!("layers/sha256-{}", sha256(Tar::new().file("top", "three").finish()));
    let tags = [
        ("a.tar", "dir/b.tar", "files/dir/b.tar"),
        ("layers/a.tar", "files/c", "files/c"),
        (&layer, "upper.tar", "files/upper.tar"),
        ("app:1", "other", "images/other@latest"),
        ("app:1", "images/host@5000/app@2", "images/host@5000/app@2"),
    ];
    for (old, new, path) in tags {
        let report = scratch.run(&format!("tag repo {old} {new} --json")).json();
        assert_eq!((&report["path"], &report["replaced"]), (&path.into(), &false.into()));
    }
    assert!(scratch.run("tag repo upper.tar c").text().contains("replaces"));
    for (arguments, cause) in
        [("a.tar images/x", "not an image"), ("a.tar oci/x", "kept for"), ("a.tar dir", "a folder")]
    {
        scratch.attempt(&format!("tag repo {arguments}")).failed_with(&[cause]);
    }
    scratch.shell("mpkgfs rm repo a.tar app:1 base; mpkgfs gc repo; mpkgfs fsck repo");
    assert_eq!(scratch.objects("repo"), objects);
    assert_eq!(scratch.run("cat repo dir/b.tar/d/f c/top host:5000/app:2/rootfs/top").text(), "onethreethree");
}

#[test]
fn rm_takes_a_folder_of_items_only_with_r() {
    let scratch = scratch_with_items();
    scratch.shell("for name in dir/x dir/deep/y dirt; do mpkgfs tag repo a.tar $name; done");
    scratch.attempt("rm repo files/dir").failed_with(&["-r"]);
    for path in ["layers/a.tar/d", ".", "files/.."] {
        scratch.attempt(&format!("rm -r repo dir {path}")).failed_with(&["no item"]);
    }
    assert_eq!(scratch.run("rm -r repo dir").text(), "removed files/dir/deep/y\nremoved files/dir/x\n");
    assert_eq!(scratch.run("rm -r repo files").text(), "removed files/a.tar\nremoved files/dirt\n");
    scratch.run("rm -r repo images");
    assert_eq!(scratch.run("ls repo files").text(), "");
}

#[test]
fn an_item_that_has_lost_its_stream_is_removed_by_its_short_name() {
    let scratch = scratch_with_items();
    scratch.shell("mpkgfs tag repo a.tar dir/b; rm repo/streams/oci-*");
    assert_eq!(scratch.run("rm repo a.tar app:1").text(), "removed files/a.tar\nremoved images/app@1\n");
    assert_eq!(scratch.run("rm -r repo dir").text(), "removed files/dir/b\n");
}

#[test]
fn ls_lists_a_tree_as_ls_does_and_shows_dates() {
    let scratch = scratch_with_items();
    scratch.shell("mkdir -p layers/a.tar; tar -C layers/a.tar -xf a.tar");
    assert_eq!(scratch.run("ls -R repo layers/a.tar").text(), scratch.shell("ls -R layers/a.tar"));
    let listed = scratch.run("ls -R repo a.tar/d --json").json();
    let paths: Vec<_> = listed.as_array().unwrap().iter().map(|entry| entry["path"].as_str().unwrap()).collect();
    assert_eq!(paths, ["layers/a.tar/d/f", "layers/a.tar/d/sub", "layers/a.tar/d/sub/g"]);

    assert!(scratch.shell("TZ=UTC0 mpkgfs ls -l repo a.tar/d/f").ends_with(" 3 2023-11-14 22:13 f\n"));
    assert!(scratch.shell("TZ=JST-9 mpkgfs ls -l repo a.tar/d/f").ends_with(" 2023-11-15 07:13 f\n"));
    scratch.write("far.tar", Tar::new().pax(&[("mtime", b"9000000000000000000")]).file("f", "").finish());
    assert!(scratch.run("ls -l far.tar far.tar/").text().ends_with(" 9000000000000000000 f\n"));
}

#[test]
fn cat_goes_on_after_a_path_that_fails() {
    let scratch = scratch_with_items();
    let outcome = scratch.attempt("cat repo a.tar/d/f absent a.tar/d a.tar/d/sub/g");
    assert_eq!(outcome.failed_with(&["absent", "it is a directory"]).text(), "onetwo");
}

#[test]
fn quiet_leaves_errors_and_data_and_verbose_says_more() {
    let scratch = scratch_with_items();
    scratch.write("warns.tar", Tar::new().file("../up", "").finish());
    for command in ["import repo warns.tar", "tag repo a.tar b", "rm repo b", "gc repo", "fsck repo"] {
        let outcome = scratch.run(&format!("{command} -q"));
        assert_eq!(outcome.text() + &outcome.stderr, "", "{command}");
    }
    assert_eq!(scratch.run("-q ls repo a.tar/").text(), "d\nlink\n");
    assert_eq!(scratch.run("import -q --json repo a.tar").json()[0]["path"], "files/a.tar");
    scratch.attempt("-q import repo absent").failed_with(&["absent"]);
    assert!(scratch.run("extract -v repo a.tar/ out").stderr.contains("out/d/sub/g"));
}

#[test]
fn import_says_when_a_name_comes_to_mean_something_else() {
    let scratch = scratch_with_items();
    assert_eq!(scratch.run("import repo a.tar app").stderr, "");
    scratch.write("a.tar", "other");
    Layout(&scratch.path("app")).image("1", &[Tar::new().file("new", "").finish()]);
    let said = scratch.run("import repo a.tar app").stderr;
    assert!(said.contains("files/a.tar is replaced") && said.contains("images/app@1 is replaced"), "{said}");
}

/// An import that has staged some data and waits for more.
fn start_stalled_import(scratch: &Scratch, signals: &str) -> Child {
    let mut command = scratch.command("env");
    command.args([signals, MPKGFS, "import", "repo", "-", "--name", "stalled"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    child.stdin.as_mut().unwrap().write_all(&random_bytes(1, 3 << 20)).unwrap();
    eventually("the import has begun", || !staging(scratch).is_empty());
    child
}

/// Keeps the child's input open, which waiting would close.
fn end_with(mut child: Child, signal: Signal) {
    let _input = child.stdin.take();
    kill_process(Pid::from_child(&child), signal).unwrap();
    assert_eq!(child.wait().unwrap().signal(), Some(signal.as_raw()));
}

#[test]
fn an_interrupted_import_leaves_nothing() {
    let scratch = scratch_with_items();
    let before = tree(scratch.path("repo"));
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        end_with(start_stalled_import(&scratch, "--default-signal"), signal);
        assert_eq!(tree(scratch.path("repo")), before);
    }
}

#[test]
fn an_ignored_signal_stays_ignored() {
    let scratch = Scratch::new();
    let mut child = start_stalled_import(&scratch, "--ignore-signal=HUP");
    kill_process(Pid::from_child(&child), Signal::HUP).unwrap();
    assert!(child.wait().unwrap().success());
}

#[test]
fn the_next_import_removes_what_a_killed_one_left_but_not_what_a_running_one_has() {
    let scratch = scratch_with_items();
    let child = start_stalled_import(&scratch, "--default-signal");
    scratch.run("import repo a.tar");
    assert_eq!(staging(&scratch).len(), 1);
    end_with(child, Signal::KILL);
    assert!(scratch.run("import repo a.tar").stderr.contains("interrupted import"));
    assert!(staging(&scratch).is_empty());
}

#[test]
fn a_full_output_is_blamed_and_not_the_input() {
    let scratch = Scratch::new();
    scratch.write("big.tar", Tar::new().file("f", random_bytes(1, 300_000)).finish());
    scratch.shell("mkdir small; mount -t tmpfs -o size=64k x small; cp $FIXTURES/wasm/original/module.wasm .");
    let cases = [
        ("cat big.tar files/big.tar > /dev/full", "standard output"),
        ("extract big.tar layers/big.tar small/out", "small/out/f"),
        ("wasm splice module.wasm -o /dev/full", "/dev/full"),
        ("wasm splice module.wasm -o - > /dev/full", "standard output"),
    ];
    for (command, culprit) in cases {
        let outcome = scratch.attempt_shell(&format!("mpkgfs {command}")).failed_with(&[]);
        assert_eq!(outcome.stderr, format!("mpkgfs: {culprit}: No space left on device\n"));
    }
    scratch.attempt("import small/repo big.tar").failed_with(&["cannot write to small/repo"]);
}

#[test]
fn no_command_writes_over_its_input() {
    let scratch = scratch_with_items();
    scratch.shell(
        "mpkgfs export repo app:1 -o x.tar; mpkgfs export repo app:1 -o x.tar; ln -s x.tar link; mkdir mnt
         cp $FIXTURES/wasm/original/module.wasm m.wasm; mpkgfs wasm split m.wasm -o s.wasm --inline-below 0",
    );
    let before = tree(scratch.path(""));
    let commands = [
        "export x.tar app:1 -o x.tar",
        "export x.tar app:1 -o link",
        "export app app:1 -o app/index.json",
        "export repo app:1 -o repo/meta.json",
        "mount x.tar mnt --log-file link",
        "wasm splice s.wasm -o $(find blobs -type f -print -quit)",
    ];
    for command in commands {
        scratch.attempt_shell(&format!("mpkgfs {command}")).failed_with(&["it is the input"]);
    }
    assert_eq!(tree(scratch.path("")), before);
    scratch.shell("cp m.wasm own.wasm; for verb in split splice; do mpkgfs wasm $verb own.wasm -o own.wasm; done");
    assert!(scratch.read("own.wasm") == scratch.read("m.wasm"));
}

#[cfg(feature = "miden")]
#[test]
fn a_package_is_written_beside_its_parts_but_not_over_them() {
    let scratch = Scratch::new();
    scratch.shell("cp -r $FIXTURES/../../samples/hello .");
    for part in ["hello/manifest.toml", "hello/component.wit", "hello/etc/docs/index.html"] {
        scratch.attempt(&format!("pack hello -o {part}")).failed_with(&[&format!("{part}: it is the input")]);
    }
    scratch.shell("cd hello; mpkgfs pack . -o hello.mpkg; mpkgfs pack . -o hello.mpkg");
}

#[test]
fn fsck_names_the_folder_that_has_nothing_to_check() {
    let scratch = Scratch::new();
    scratch.shell("mkdir unmounted");
    scratch.attempt("fsck unmounted").failed_with(&["unmounted: nothing to check"]);
}

#[test]
fn swapped_arguments_are_called_that() {
    let scratch = scratch_with_items();
    scratch.shell("mkdir empty");
    let before = tree(scratch.path(""));
    let commands = [
        "mount empty repo",
        "mount empty a.tar",
        "import a.tar repo",
        "import a.tar new",
        "import app repo",
        "import app new",
        "import missing repo",
        "ls layers/a.tar repo",
        "cat a.tar repo",
        "cat a.tar/d/f repo",
        "cat layers/a.tar/d/f a.tar",
        "extract app:1 repo out",
        "info files/a.tar repo",
        "rm a.tar repo",
        "tag a.tar b.tar repo",
    ];
    for command in commands {
        scratch.attempt(command).failed_with(&["swapped"]);
    }
    assert_eq!(tree(scratch.path("")), before);
}

#[test]
fn a_name_from_json_can_be_given_back() {
    let scratch = Scratch::new();
    let report = scratch.shell(r"echo 1 > $'x\xfe'; echo 2 > $'x\xff'; echo 3 > 'x\xfe'; mpkgfs import repo x* --json");
    let listed = scratch.run("ls repo files --json").json();
    let listed: Vec<_> = listed.as_array().unwrap().iter().map(|entry| entry["name"].as_str().unwrap()).collect();
    assert_eq!(listed, [r"x\x5cxfe", r"x\xfe", r"x\xff"]);
    for (name, content) in listed.into_iter().zip(["3\n", "1\n", "2\n"]) {
        assert!(report.contains(&serde_json::json!(format!("files/{name}")).to_string()), "{report}");
        assert_eq!(scratch.run(&format!("cat repo files/{name}")).text(), content);
        assert_eq!(scratch.run(&format!("rm repo {name} --json")).json()[0], format!("files/{name}"));
    }
}

#[test]
fn an_extracted_image_has_its_layers_in_place_of_links_to_them() {
    let scratch = scratch_with_items();
    for (path, destination, layer) in [
        ("app:1", "image", "layers/1"),
        ("images", "images", "docker.io/library/base@latest/layers/1"),
        ("images/app@1/layers", "layers", "1"),
        ("/", "top", "images/app@1/layers/1"),
    ] {
        scratch.run(&format!("extract repo {path} {destination}"));
        assert_eq!(scratch.shell(&format!("find {destination} -xtype l")), "");
        assert_eq!(scratch.read(format!("{destination}/{layer}/top")), b"three");
    }
    assert!(scratch.path("top/images/app@1/layers/1").is_symlink() && scratch.path("image/rootfs/link").is_symlink());
}

#[test]
fn extract_chooses_a_destination_if_it_is_given_none() {
    let scratch = scratch_with_items();
    scratch.shell("mpkgfs extract a.tar; mpkgfs extract repo app:1; mpkgfs extract repo a.tar/d/f");
    assert_eq!([scratch.read("a/d/f"), scratch.read("app@1/rootfs/d/f"), scratch.read("f")], [b"one"; 3]);
    scratch.attempt("extract repo").failed_with(&["3 items", "PATH"]);
    scratch.attempt("extract a.tar somewhere").failed_with(&["layers/a.tar somewhere"]);
}

#[cfg(feature = "miden")]
#[test]
fn a_package_is_extracted_to_its_name_and_version() {
    let scratch = Scratch::new();
    scratch.shell("cp $FIXTURES/packages/hello@0.1.0.mpkg p.mpkg; mpkgfs import repo p.mpkg");
    for arguments in ["p.mpkg", "repo", "repo p.mpkg", "repo hello@0.1.0", "p.mpkg packages/hello@0.1.0"] {
        scratch.shell(&format!("mpkgfs extract {arguments}; test -s hello@0.1.0/manifest.toml; rm -r hello@0.1.0"));
    }
}

#[test]
fn ls_lists_the_other_items_beside_a_damaged_one() {
    let scratch = scratch_with_items();
    scratch.shell("echo sound > note; mpkgfs import repo note");
    flip(scratch.path("repo/streams/refs/a.tar"), 2);
    for flags in ["-l", "-lR", "--json", "-R --json"] {
        let listed = scratch.attempt(&format!("ls repo files {flags}")).failed_with(&["files/a.tar", "digest"]).text();
        assert!(listed.contains("note") && !listed.contains("a.tar"), "{flags}: {listed}");
    }
}
