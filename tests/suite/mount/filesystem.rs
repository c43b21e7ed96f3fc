//! How a mount behaves as a filesystem, and how its daemon starts and ends.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;

use crate::support::archive::Tar;
use crate::support::*;
use rustix::process::{Pid, Signal, kill_process};

fn scratch_with_repository() -> Scratch {
    let scratch = Scratch::new();
    scratch.write(
        "a.tar",
        Tar::new().directory("d", 0o755).file("d/big", random_bytes(1, 3_000_000)).file("d/small", "small").finish(),
    );
    scratch.shell("mpkgfs import repo a.tar; mkdir mnt");
    scratch
}

#[test]
fn the_mount_is_read_only_private_and_of_our_type() {
    let scratch = scratch_with_repository();
    // The pipe ends only if the daemon has let go of it.
    scratch.shell("mpkgfs mount repo mnt 7>&1 | timeout 30 cat");
    assert_eq!(names(scratch.path("mnt")), ["containers-storage", "files", "images", "layers", "packages", "wasm"]);
    let table = scratch.shell("findmnt -no FSTYPE,SOURCE,VFS-OPTIONS mnt");
    assert!(table.starts_with(&format!("fuse.mpkgfs {} ro,nosuid,nodev", scratch.path("repo").display())), "{table}");
    let writes = [
        "touch new",
        "echo x >> small",
        "mkdir new",
        "rm small",
        "mv small new",
        "chmod 600 small",
        "ln -s a new",
        "setfattr -n user.a small",
        "truncate -s0 big",
    ];
    for write in writes {
        scratch.attempt_shell(&format!("cd mnt/layers/a.tar/d; {write}")).failed_with(&["Read-only file system"]);
    }
    scratch.attempt_shell(&format!("{AS_NOBODY} cat mnt/files/a.tar")).failed_with(&["Permission denied"]);
    let disk = rustix::fs::statvfs(scratch.path("mnt")).unwrap();
    assert!(disk.f_blocks * disk.f_frsize > 3_000_000 && disk.f_bavail == 0 && disk.f_namemax == 255);
    scratch.attempt("mount repo mnt").failed_with(&["already"]);
    scratch.run("unmount mnt");
    assert!(!is_mounted(&scratch.path("mnt")));
    scratch.attempt("unmount mnt").failed_with(&["no mpkgfs"]);
}

#[test]
fn programs_run_from_a_layer_and_from_files() {
    let scratch = Scratch::new();
    scratch.shell("cp /bin/echo .; tar -cf a.tar echo; mpkgfs import repo a.tar echo");
    let mount = scratch.mount("repo");
    for program in ["layers/a.tar/echo", "files/echo"] {
        assert_eq!(Outcome::of(scratch.command(mount.path(program)).arg("mapped")).text(), "mapped\n");
    }
}

#[test]
fn inode_numbers_are_distinct_and_the_same_at_every_mount() {
    let scratch = scratch_with_repository();
    let numbers = |mount: &Mount| {
        tree(&mount.point)
            .into_keys()
            .map(|path| (mount.path(&path).symlink_metadata().unwrap().ino(), path))
            .collect::<std::collections::BTreeMap<_, _>>()
    };
    let first = scratch.mount("repo");
    let before = numbers(&first);
    assert_eq!(before.len(), tree(&first.point).len());
    scratch.run("import repo a.tar --name 0-comes-first.tar");
    let after = numbers(&scratch.mount("repo"));
    assert!(before.iter().all(|(number, path)| after.get(number) == Some(path)));
}

#[test]
fn a_signal_unmounts_even_while_a_file_is_open() {
    let scratch = scratch_with_repository();
    for signal in [Signal::INT, Signal::TERM] {
        let mut mount = scratch.mount("repo");
        let _open = (signal == Signal::TERM).then(|| fs::File::open(mount.path("files/a.tar")).unwrap());
        kill_process(Pid::from_child(&mount.daemon), signal).unwrap();
        assert!(mount.daemon.wait().unwrap().success(), "{}", mount.log());
        assert!(!is_mounted(&mount.point));
    }
}

#[test]
fn a_busy_mount_stays_unless_asked_and_then_serves_its_open_files() {
    let scratch = scratch_with_repository();
    let mut mount = scratch.mount("repo");
    let file = fs::File::open(mount.path("layers/a.tar/d/small")).unwrap();
    scratch.attempt("unmount mnt0").failed_with(&["in use", "--lazy"]);
    scratch.run("unmount --lazy mnt0");
    assert_eq!(std::io::read_to_string(file).unwrap(), "small");
    assert!(mount.daemon.wait().unwrap().success());
}

#[test]
fn mount_and_unmount_clear_the_mount_of_a_killed_daemon() {
    let scratch = scratch_with_repository();
    for (number, remount) in [false, true].into_iter().enumerate() {
        let mut mount = scratch.mount("repo");
        let _open = fs::File::open(mount.path("files/a.tar")).unwrap();
        mount.daemon.kill().and_then(|()| mount.daemon.wait()).unwrap();
        if remount {
            scratch.run(&format!("mount repo mnt{number}/"));
            assert_eq!(mount.read("layers/a.tar/d/small"), b"small");
        }
        scratch.run(&format!("unmount mnt{number}/"));
        assert!(!is_mounted(&mount.point));
    }
}

#[test]
fn errors_before_the_mount_answers_reach_the_terminal() {
    let scratch = scratch_with_repository();
    scratch.shell("echo text > plain; gzip -k plain");
    let cases = [
        ("absent mnt", "absent"),
        ("repo absent", "mkdir"),
        ("repo plain", "not a directory"),
        ("plain mnt", "mpkgfs import"),
        ("plain.gz mnt", "holds no tar"),
        ("repo mnt --root layers/absent", "layers/absent"),
        ("repo repo/objects", "inside the repository"),
    ];
    for (arguments, cause) in cases {
        scratch.attempt(&format!("mount {arguments}")).failed_with(&[cause]);
    }
    assert_eq!(scratch.attempt("mount repo mnt -o novel").code, Some(2));
}

#[test]
fn a_mount_point_may_be_inside_its_source_or_on_top_of_it() {
    let scratch = scratch_with_repository();
    scratch.shell("mkdir -p loose/mnt repo/mnt; cp a.tar loose/; ln -s mnt/files/a.tar loose/back.tar");
    for (source, point) in [("loose", "loose/mnt"), ("loose", "loose"), ("repo", "repo/mnt"), ("repo", "repo")] {
        scratch.run(&format!("mount {source} {point}"));
        assert_eq!(names(scratch.path(point).join("files")), ["a.tar"]);
        assert_eq!(scratch.read(format!("{point}/layers/a.tar/d/small")), b"small");
        scratch.run(&format!("unmount {point}"));
    }
}

#[test]
fn a_folder_shows_what_it_recognises_and_a_file_shows_itself() {
    let scratch = scratch_with_repository();
    scratch.shell("mkdir -p loose/sub; cp a.tar loose/sub/no-extension; echo text > loose/fake.tar; mkfifo loose/pipe; cp -r $FIXTURES/wasm/partial loose/w");
    let mount = scratch.mount("loose");
    assert_eq!(names(mount.path("files")), ["sub", "w"]);
    assert_eq!(names(mount.path("files/w")), ["bare.wasm", "component.wasm", "module.wasm", "padded.wasm"]);
    assert_eq!((names(mount.path("layers")), names(mount.path("wasm"))), (vec!["sub".into()], vec!["w".into()]));
    assert_eq!(mount.read("layers/sub/no-extension/d/small"), b"small");
    assert_eq!(names(scratch.mount("loose/w/module.split.wasm").path("files")), ["module.wasm"]);
    assert_eq!(names(&scratch.mount("repo --root layers/a.tar/d").point), ["big", "small"]);
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3_and_can_read_everything() {
    let scratch = scratch_with_repository();
    scratch.write("b.tar", Tar::new().entry(tar::EntryType::Regular, "secret", "", 0, b"secret").finish());
    scratch.run("import repo b.tar");
    let script = format!(
        "{AS_NOBODY} mpkgfs mount repo mnt --passthrough; findmnt -no FSTYPE mnt
         {AS_NOBODY} bash -ec 'cat mnt/layers/b.tar/secret; test ! -x mnt/layers/b.tar/secret; mpkgfs unmount mnt'; ! findmnt mnt"
    );
    let outcome = with_open_device(&scratch, &script).succeeded();
    assert_eq!(outcome.text(), "fuse.mpkgfs\nsecret");
    assert!(outcome.stderr.contains("CAP_SYS_ADMIN"), "{}", outcome.stderr);
}

#[test]
fn a_missing_helper_or_device_gets_a_remedy() {
    let mount = format!("{AS_NOBODY} mpkgfs mount repo mnt");
    let cases = [
        ("mount --bind /dev/null /usr/bin/fusermount3", "install the package fuse3"),
        ("chmod 600 /dev/fuse", "chmod 666 /dev/fuse"),
        ("mount -t tmpfs none /dev", "modprobe fuse"),
    ];
    for (sabotage, remedy) in cases {
        with_open_device(&scratch_with_repository(), &format!("{sabotage}; {mount}")).failed_with(&[remedy]);
    }
}

#[test]
fn with_allow_other_the_kernel_enforces_modes_and_acls() {
    let scratch = Scratch::new();
    scratch.shell(
        "mkdir -p t/closed; cd t; for f in open owner granted denied closed/inner; do echo $f > $f; done
         chmod 600 owner granted; chmod 700 closed; setfacl -m u:nobody:r granted; setfacl -m u:nobody:- denied
         tar --acls -cf ../a.tar .",
    );
    archive::Layout(&scratch.path("image")).image("demo:1", &[scratch.read("a.tar")]);
    scratch.run("import repo image");
    let mount = scratch.mount("repo --allow-other --root images/demo@1/rootfs");
    assert_same_tree(
        &mount.point,
        scratch.path("t").join(scratch.shell("mkdir gnu; tar --acls -C gnu -xpf a.tar; printf ../gnu")),
    );
    let readable = scratch.shell(&format!("cd mnt0; {AS_NOBODY} cat open owner granted denied closed/inner || true"));
    assert_eq!(readable, "open\ngranted\n");
}

#[test]
fn passthrough_bypasses_the_daemon_works_under_overlayfs_and_never_skips_verification() {
    let scratch = scratch_with_repository();
    let (mount, big) = (scratch.mount("repo --passthrough --verify off"), random_bytes(1, 3_000_000));
    scratch.shell("mkdir upper work; mount -t overlay -o lowerdir=mnt0/layers/a.tar,upperdir=upper,workdir=work x mnt");
    let _second_handle = fs::File::open(mount.path("layers/a.tar/d/big")).unwrap();
    assert!(scratch.read("mnt/d/big") == big && mount.read("layers/a.tar/d/big") == big);
    assert_eq!(scratch.read("mnt/d/small"), b"small");
    assert!(mount.statistic("io", "rchar") < 1_000_000, "{}", mount.log());

    flip(scratch.object("repo", &big), 5);
    let checked = scratch.mount("repo --passthrough");
    assert_eio(checked.try_read("layers/a.tar/d/big"));
    assert!(checked.log().contains("--verify off"));
}

#[test]
fn walking_and_a_lone_read_stay_lazy_while_reading_in_order_is_read_ahead() {
    let scratch = Scratch::new();
    let files = (0..400).fold(Tar::new(), |tar, n| tar.file(&format!("{n:03}"), random_bytes(n, 50_000)));
    scratch.write("a.tar", files.file("huge", random_bytes(1, 40_000_000)).finish());
    scratch.run("import repo a.tar");
    let mount = scratch.mount("repo");
    scratch.shell("find mnt0 -ls; cat mnt0/layers/a.tar/200; dd if=mnt0/layers/a.tar/huge bs=4096 skip=5000 count=1");
    assert!(mount.statistic("io", "rchar") < 1_000_000);
    let served = mount.statistic("io", "wchar");
    for n in 0..400 {
        assert!(mount.read(format!("layers/a.tar/{n:03}")) == random_bytes(n, 50_000));
        if n == 4 {
            eventually("more is sent than was asked for", || mount.statistic("io", "wchar") > served + 7 * 50_000);
        }
    }
}

#[test]
fn files_that_are_asked_for_by_name_start_no_reading_ahead() {
    let scratch = Scratch::new();
    let file = |tar: Tar, n| tar.file(&format!("{n:03}/named"), "named").file(&format!("{n:03}a"), "listed");
    scratch.write("a.tar", (0..400).fold(Tar::new(), file).finish());
    scratch.run("import repo a.tar");
    let mount = scratch.mount("repo");
    assert_eq!(names(mount.path("layers/a.tar")).len(), 800);
    for n in 0..400 {
        assert_eq!(mount.read(format!("layers/a.tar/{n:03}/named")), b"named");
    }
    assert_eq!(mount.status()["served_bytes"], 400 * 5);
}

#[test]
fn mount_8_and_fstab_work_with_our_helper_and_with_that_of_fuse3() {
    let scratch = scratch_with_repository();
    scratch.write(
        "fstab",
        format!(
            "{} {} fuse.mpkgfs noauto,nofail,x-a.b,allow_other,root=layers/a.tar/d 0 0\n",
            scratch.path("repo").display(),
            scratch.path("mnt").display()
        ),
    );
    let mount = "mount --fstab fstab \"$PWD/mnt\"; ls mnt; findmnt -no VFS-OPTIONS mnt; umount mnt";
    let overlay = "mkdir upper work; mount -t overlay -o lowerdir=/usr/sbin,upperdir=upper,workdir=work x /usr/sbin";
    let script = format!(
        "{overlay}; cp bin/mpkgfs /usr/sbin/; {mount}
         ln -s mpkgfs /usr/sbin/mount.fuse.mpkgfs; {mount}
         mount -t fuse.mpkgfs -o noexec,verify=off repo mnt; findmnt -no VFS-OPTIONS mnt"
    );
    let listing = "big\nsmall\nro,nosuid,nodev,relatime\n";
    assert_eq!(
        with_open_device(&scratch, &script).succeeded().text(),
        format!("{listing}{listing}ro,nosuid,nodev,noexec,relatime\n")
    );
}

#[test]
fn readiness_goes_to_systemd_and_a_detached_daemon_logs_to_syslog_at_its_level() {
    let scratch = scratch_with_repository();
    let [notify, syslog] = ["notify", "log"].map(|name| UnixDatagram::bind(scratch.path(name)).unwrap());
    flip(&scratch.objects("repo")[0], 5);
    let script =
        "touch dev/null dev/log; mount --bind /dev/null dev/null; mount --bind log dev/log; mount --rbind dev /dev
        for level in error warn; do
            NOTIFY_SOCKET=$PWD/notify mpkgfs mount repo mnt --log-level $level
            cat mnt/layers/a.tar/d/big mnt/layers/a.tar/d/big > /dev/null || true; umount mnt
        done";
    with_open_device(&scratch, script).succeeded();
    let received = |socket: UnixDatagram| {
        socket.set_nonblocking(true).unwrap();
        let mut buf = [0; 1024];
        std::iter::from_fn(|| {
            socket.recv(&mut buf).ok().map(|length| String::from_utf8_lossy(&buf[..length]).into_owned())
        })
        .collect::<Vec<_>>()
    };
    assert_eq!(received(notify), ["READY=1"; 2]);
    let lines = received(syslog);
    assert!(lines.len() == 1 && lines[0].starts_with("<28>") && lines[0].contains("layers/a.tar/d/big"), "{lines:?}");
}

#[test]
fn names_are_escaped_before_they_reach_a_terminal() {
    let scratch = Scratch::new();
    scratch.write("a.tar", Tar::new().file("\x1b[2Jx", "1").file("../\x1b[2J", "1").finish());
    for command in ["import repo a.tar", "ls -l repo layers/a.tar", "ls repo layers/a.tar --json"] {
        let outcome = scratch.run(command);
        let said = outcome.text() + &outcome.stderr;
        assert!(said.contains("[2J") && !said.contains('\x1b'), "{said:?}");
    }
}
