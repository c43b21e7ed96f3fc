//! `layers/NAME/` against GNU tar, and under overlayfs.

use std::os::unix::fs::{FileExt, MetadataExt};

use crate::support::archive::{Layout, Tar};
use crate::support::*;
use tar::EntryType;

/// Compares with GNU tar, imported and loose. GNU tar may refuse some entries.
#[track_caller]
fn assert_like_gnu_tar(scratch: &Scratch, name: &str) {
    scratch.shell(&format!(
        "mkdir gnu-{name}; tar --numeric-owner --acls --xattrs --xattrs-include='*' -C gnu-{name} -xpf {name} || true"
    ));
    scratch.run(&format!("import repo {name}"));
    for source in ["repo", name] {
        let mount = scratch.mount(source);
        assert!(mount.read(format!("files/{name}")) == scratch.read(name));
        assert_same_tree(mount.path("layers").join(name), scratch.path(format!("gnu-{name}")));
    }
}

#[test]
fn every_format_that_gnu_tar_writes_extracts_alike() {
    let scratch = Scratch::new();
    scratch.shell(
        r#"mkdir -p t/dir/sub; cd t; head -c 70000 /dev/urandom > dir/big; echo small > small; : > empty
        ln dir/big hard; ln -s dir/big soft; chmod 4755 dir/big; chmod 1777 dir/sub; chown 12:34 small
        tar --format=v7 -cf ../v7.tar .
        mkfifo fifo; mknod char c 1 3; mknod block b 259 70000; echo 1 > $'caf\xe9'
        deep=$(printf 'd%.0s' {1..90}); mkdir $deep; echo 2 > $deep/$deep
        tar --format=ustar -cf ../ustar.tar .
        long=$(printf 'n%.0s' {1..250}); echo 3 > $deep/$long; ln -s $deep/$long far; ln $deep/$long zfar
        chown 3000000000:3000000 empty; touch -d '1960-01-01 00:00:00.25' small; touch -d '2300-01-01' empty
        tar --format=gnu -cf ../gnu.tar .; tar --format=oldgnu -cf ../oldgnu.tar .
        tar --format=gnu -g ../snapshot -cf ../incremental.tar .; tar -V label -cf ../label.tar .
        setfattr -n 'user.a=b%' -v 0x000a01 small; setfattr -n trusted.t -v 1 dir; setcap cap_net_raw+ep empty
        setfacl -m u:1234:rw,g:daemon:r small; setfacl -d -m u:1234:rx dir/sub
        tar --format=pax --acls -cf ../acls.tar .; tar --format=pax --acls --xattrs --xattrs-include='*' -cf ../pax.tar .
        tar --format=pax --pax-option uid=77 -cf ../global.tar dir; tar -P -cf ../absolute.tar $PWD/dir/big"#,
    );
    for name in ["v7", "ustar", "gnu", "oldgnu", "incremental", "label", "acls", "pax", "global", "absolute"] {
        assert_like_gnu_tar(&scratch, &format!("{name}.tar"));
    }
}

#[test]
fn all_four_sparse_encodings_keep_their_holes() {
    let scratch = Scratch::new();
    scratch.shell("truncate -s 30M holes; truncate -s 1M void; for n in $(seq 1 40); do echo $n | dd of=holes bs=512K seek=$n conv=notrunc; done");
    for (name, flags) in [
        ("old", "--format=gnu"),
        ("0.0", "--sparse-version=0.0"),
        ("0.1", "--sparse-version=0.1"),
        ("1.0", "--sparse-version=1.0"),
    ] {
        scratch.shell(&format!("tar --format=pax {flags} -Scf {name}.tar holes void"));
        assert!(scratch.read(format!("{name}.tar")).len() < 1 << 20);
        assert_like_gnu_tar(&scratch, &format!("{name}.tar"));
    }
    let mount = scratch.mount("repo");
    scratch.shell("mpkgfs extract repo layers/1.0.tar/holes extracted; cp mnt8/layers/old.tar/holes copied; cmp holes extracted; cmp holes copied");
    for path in [mount.path("layers/0.1.tar/holes"), scratch.path("extracted"), scratch.path("copied")] {
        assert!(path.metadata().unwrap().blocks() * 512 < 1 << 20, "{path:?}");
    }
}

#[test]
fn a_member_over_8_gib_is_read_at_its_end() {
    let scratch = Scratch::new();
    scratch.shell("truncate -s 8G huge; echo end >> huge; echo after > after; tar -c huge after | mpkgfs import repo - --name a.tar");
    let (mount, mut end) = (scratch.mount("repo"), [0; 4]);
    std::fs::File::open(mount.path("layers/a.tar/huge")).unwrap().read_exact_at(&mut end, 8 << 30).unwrap();
    assert_eq!((&end, &mount.read("layers/a.tar/after")[..]), (b"end\n", &b"after\n"[..]));
}

#[test]
fn odd_archives_extract_alike_and_come_back_bit_for_bit() {
    let scratch = Scratch::new();
    let simple = || Tar::new().file("a/b/c", random_bytes(1, 700));
    let replacing = (Tar::new().file("f", "old").hard_link("keeps-old", "f").file("f", "new").hard_link("f", "f"))
        .file("to-dir", "1")
        .directory("to-dir", 0o700)
        .directory("to-file", 0o755)
        .file("to-file", "2")
        .file("full/x", "3")
        .file("full", "refused")
        .directory("full", 0o750)
        .symlink("link", "full")
        .file("link/through", "4")
        .file("f/below-a-file", "refused")
        .hard_link("dangling", "absent")
        .file("slash/", "")
        .symlink("nowhere", "missing")
        .file("nowhere/f", "refused")
        .pax(&[("SCHILY.xattr.user.first", b"1")])
        .directory("twice", 0o755)
        .pax(&[("SCHILY.xattr.user.second", b"2")])
        .directory("twice", 0o755)
        .entry(EntryType::new(b'Z'), "unknown-type", "", 0o644, b"5");
    let cases = [
        ("unfinished.tar", simple().unfinished()),
        ("trailing.tar", [simple().finish(), random_bytes(2, 200_001)].concat()),
        ("one-end-block.tar", [simple().unfinished(), vec![0; 512], simple().file("unseen", "1").finish()].concat()),
        ("empty.tar", vec![0; 10240]),
        ("replacing.tar", replacing.finish()),
    ];
    for (name, bytes) in cases {
        scratch.write(name, bytes);
        assert_like_gnu_tar(&scratch, name);
    }
}

/// A header block with no data after it, whatever its size says.
fn bare_header(kind: EntryType, path: &str, size: u64, edit: impl FnOnce(&mut [u8; 512])) -> Vec<u8> {
    let mut header = tar::Header::new_ustar();
    header.as_mut_bytes().copy_from_slice(&Tar::new().entry(kind, path, "", 0o755, &[]).unfinished());
    header.set_size(size);
    edit(header.as_mut_bytes());
    header.set_cksum();
    header.as_bytes().to_vec()
}

#[test]
fn odd_numbers_and_records_that_gnu_tar_takes_in_silence_extract_alike() {
    let scratch = Scratch::new();
    let mut tar = Tar::new();
    let values: [(&str, &[u8]); 9] = [
        ("mtime", b"1e-05"),
        ("mtime", b"12.5x"),
        ("mtime", b"1.2.3"),
        ("mtime", b"5 "),
        ("mtime", b"-0"),
        ("uid", b"-0"),
        ("gid", b"5\0x"),
        ("size", b"002\0"),
        ("GNU.sparse.size", b"2"),
    ];
    for (number, record) in values.into_iter().enumerate() {
        tar = tar.pax(&[record]).file(&format!("value{number}"), "hi");
    }
    let bodies = [" 13 mtime=55\n", "13  mtime=55\n", "12\tmtime=55\n", "12 mtime=55\n\0junk", "12 mtime=55\n  "];
    for (number, body) in bodies.iter().enumerate() {
        tar = tar.entry(EntryType::XHeader, "pax", "", 0, body.as_bytes()).file(&format!("body{number}"), "hi");
    }
    let v7_device = bare_header(EntryType::Block, "v7-device", 0, |block| {
        block[257..265].fill(0);
        block[329..333].copy_from_slice(b"junk");
    });
    let sized_by_global = Tar::new().entry(EntryType::XGlobalHeader, "g", "", 0, b"10 size=1\n").file("cut", "hi");
    scratch.write("odd.tar", [tar.unfinished(), v7_device, sized_by_global.finish()].concat());
    assert_eq!(scratch.attempt_shell("mkdir silent; tar -C silent -xf odd.tar").succeeded().stderr, "");
    assert_like_gnu_tar(&scratch, "odd.tar");

    let named_owner = bare_header(EntryType::Regular, "f", 0, |block| {
        block[108..115].fill(b'z');
        block[116..124].fill(b' ');
        block[265..271].copy_from_slice(b"daemon");
        block[297..303].copy_from_slice(b"daemon");
    });
    scratch.write("owner.tar", [named_owner, vec![0; 1024]].concat());
    let owners =
        scratch.shell("tar -xf owner.tar; mpkgfs extract owner.tar layers/owner.tar/f ours; stat -c %U:%G f ours");
    assert_eq!(owners, "daemon:daemon\ndaemon:daemon\n");
}

#[test]
fn a_directory_entry_with_a_size_swallows_nothing() {
    let scratch = Scratch::new();
    let mut bytes = Vec::new();
    for (number, (flag, size)) in [(b'0', 1), (0, 5000), (b'7', 512), (b'5', 1)].into_iter().enumerate() {
        bytes.extend(bare_header(EntryType::Regular, &format!("d{number}/"), size, |block| block[156] = flag));
        bytes.extend(Tar::new().file(&format!("d{number}/next"), random_bytes(1, 700)).unfinished());
    }
    bytes.extend(bare_header(EntryType::Regular, "last/", 9000, |_| {}));
    scratch.write("sized.tar", [bytes, vec![0; 1024]].concat());
    assert_like_gnu_tar(&scratch, "sized.tar");
    assert_eq!(names(scratch.path("gnu-sized.tar")).len(), 5);

    // GNU tar complains of these, and then finds the next header too.
    let with_data = Tar::new().file("short/", "x").file("long/", random_bytes(2, 3000)).file("next", "1");
    scratch.write("data.tar", with_data.finish());
    assert_like_gnu_tar(&scratch, "data.tar");
    assert_eq!(names(scratch.path("gnu-data.tar")), ["long", "next", "short"]);
}

#[test]
fn bytes_after_the_compressed_data_are_left_out_with_a_warning() {
    let scratch = Scratch::new();
    scratch.write("a.tar", Tar::new().file("x", random_bytes(1, 50_000)).finish());
    scratch.write("first", Tar::new().file("x", "1").unfinished());
    for program in ["gzip", "zstd", "xz", "bzip2"] {
        for (tail, count) in [(r"\n", 1), (r"\0\0a signature", 11)] {
            scratch.shell(&format!("{{ {program} < a.tar; printf '{tail}'; }} > a.bin"));
            let warning = scratch.run("import repo a.bin").stderr;
            assert!(warning.contains(&format!("a.bin: {count} bytes after the {program} data")), "{warning}");
            assert!(scratch.run("cat repo files/a.bin").stdout == scratch.read("a.tar"));
        }
        // Before the tar has ended, they are a member that lost its magic number.
        scratch.shell(&format!("{{ {program} < first; {program} < a.tar | tail -c +2; }} > b.bin"));
        scratch.attempt("import repo b.bin").failed_with(&["b.bin", "damaged"]);
    }
}

#[test]
fn entries_that_would_leave_the_tree_are_dropped_with_a_warning() {
    let scratch = Scratch::new();
    let outside = scratch.path("outside").display().to_string();
    let tar = Tar::new()
        .file("../up", "1")
        .file("a/../../up", "1")
        .symlink("abs", &outside)
        .file("abs/x", "1")
        .symlink("rel", "../outside");
    scratch.write("a.tar", tar.file("rel/x", "1").hard_link("hard", "../a.tar").file("//kept", "1").finish());
    assert!(scratch.run("import repo a.tar").stderr.contains("../up is left out"));
    let warnings = scratch.run("extract repo layers/a.tar out").stderr;
    assert_eq!(warnings.matches("is left out").count(), 5, "{warnings}");
    assert_eq!(names(scratch.path("out")), ["abs", "kept", "rel"]);
    assert_eq!(names(scratch.path("")), ["a.tar", "out", "repo"]);
}

#[test]
fn import_names_every_entry_that_the_tree_will_lack() {
    let scratch = Scratch::new();
    let long = "n".repeat(256);
    let tar =
        Tar::new().file(&long, "1").hard_link("orphan", "absent").symlink("void", "").file("f", "").file("f/x", "");
    scratch.write("a.tar", tar.finish());
    let said = scratch.run("import repo a.tar").stderr;
    for path in [&long, "orphan", "void", "f/x"] {
        assert!(said.contains(&format!("a.tar: {path} is left out")), "{path}: {said}");
    }
    assert_eq!(scratch.run("ls repo layers/a.tar").text(), "f\n");
}

#[test]
fn compression_is_told_by_content_in_any_number_of_members() {
    let scratch = Scratch::new();
    scratch.write("a.tar", Tar::new().file("x", random_bytes(1, 900_000)).finish());
    for program in ["gzip", "zstd", "xz", "bzip2"] {
        let said = scratch.shell(&format!(
            "{{ head -c 100 a.tar | {program}; tail -c +101 a.tar | {program}; head -c 512 /dev/zero; }} > {program}.bin
             mpkgfs import repo {program}.bin; mpkgfs cat repo files/{program}.bin | cmp - a.tar
             {program} < a.tar | mpkgfs import repo - --name piped; mpkgfs cat repo files/piped | cmp - a.tar
             echo no tar | {program} > text; mpkgfs import repo text; mpkgfs cat repo files/text | cmp - text"
        ));
        assert_eq!(said.matches(&format!("stored decompressed from {program}")).count(), 2, "{said}");
    }
    assert!(scratch.shell("gzip -k a.tar; mv a.tar.gz b.tgz; gzip a.tar; mpkgfs import other a.tar.gz b.tgz >&2; mpkgfs ls other files") == "a.tar\nb.tar\n");
}

#[test]
fn whiteouts_work_under_every_kind_of_overlay() {
    let scratch = Scratch::new();
    let lower = ["gone", "gone-dir/x", "opaque/old", "again/old", "steered/kept", "copied"]
        .iter()
        .fold(Tar::new(), |tar, path| tar.file(path, "lower"));
    let upper = (Tar::new().file(".wh.gone", "").file(".wh.gone-dir", "").file("opaque/new", "upper"))
        .file("opaque/.wh.old", "")
        .file("opaque/.wh..wh..opq", "")
        .file("again/new", "upper")
        .file(".wh.again", "")
        .pax(&[
            ("SCHILY.xattr.trusted.overlay.opaque", b"y"),
            ("SCHILY.xattr.user.overlay.opaque", b"y"),
            ("SCHILY.xattr.user.fuseoverlayfs.opaque", b"y"),
        ])
        .directory("steered", 0o755);
    scratch.write("lower.tar", lower.finish());
    scratch.write("upper.tar", upper.finish());
    scratch.run("import repo lower.tar upper.tar");
    let mount = scratch.mount("repo");
    assert_eq!(
        tree(mount.path("layers/upper.tar"))[std::path::Path::new("gone")],
        "20000 0:0 links=1 time=1700000000.0 device=0 {}"
    );
    for (number, overlay) in
        ["mount -t overlay x -o ", "mount -t overlay x -o userxattr,", "fuse-overlayfs -o "].iter().enumerate()
    {
        let listing = scratch.shell(&format!(
            "mkdir {number}; cd {number}; mkdir up work top; layers={}
             {overlay}lowerdir=$layers/upper.tar:$layers/lower.tar,upperdir=$PWD/up,workdir=$PWD/work top
             echo + >> top/copied; cat up/copied; (cd top; find . -mindepth 1 | sort | xargs); umount top",
            mount.path("layers").display()
        ));
        assert_eq!(
            listing, "lower+\n./again ./again/new ./copied ./opaque ./opaque/new ./steered ./steered/kept\n",
            "{overlay}"
        );
    }
}

#[test]
fn acls_are_enforced_through_an_overlay_on_a_private_mount() {
    let scratch = Scratch::new();
    scratch.shell(
        "echo secret > f; chown :1234 f; setfacl -m u:4321:r,g::-,o::- f; tar --acls -cf a.tar f; mkdir up work top",
    );
    let _mount = scratch.mount("a.tar");
    scratch.shell("mount -t overlay -o lowerdir=mnt0/layers/a.tar,upperdir=up,workdir=work x top");
    scratch.shell("setpriv --reuid 4321 --regid 4321 --clear-groups cat top/f");
    scratch
        .attempt_shell("setpriv --reuid 999 --regid 1234 --clear-groups cat top/f")
        .failed_with(&["Permission denied"]);
}

#[test]
fn a_large_layer_shows_its_root_without_being_indexed() {
    let scratch = Scratch::new();
    let root = Tar::new().pax(&[("SCHILY.xattr.user.a", b"b")]).directory("./", 0o750);
    scratch.write("a.tar", (0..10_000).fold(root, |tar, n| tar.file(&n.to_string(), "x")).finish());
    let mount = scratch.mount("a.tar");
    assert!(scratch.shell("ls -l mnt0/layers").contains("drwxr-x---"));
    assert_eq!(xattrs(&mount.path("layers/a.tar"))["user.a"], "b");
    assert!(mount.statistic("io", "rchar") < 500_000);
}

#[test]
fn aufs_metadata_is_hidden_and_its_hard_links_work() {
    let scratch = Scratch::new();
    let tar = Tar::new().file(".wh..wh.aufs", "").directory(".wh..wh.plnk", 0o700).file(".wh..wh.plnk/1", "data");
    scratch.write("a.tar", tar.hard_link("file", ".wh..wh.plnk/1").finish());
    assert_eq!(scratch.shell("mpkgfs ls a.tar layers/a.tar; mpkgfs cat a.tar layers/a.tar/file"), "file\ndata");
}

#[test]
fn an_archive_that_ends_among_headers_extracts_alike_with_a_warning() {
    let scratch = Scratch::new();
    let first = || Tar::new().file("a", random_bytes(1, 500));
    let extended = first().pax(&[("path", b"long")]).file("b", "2").finish();
    let cases = [
        ("header.tar", first().file("b", "2").finish()[..1300].to_vec()),
        ("newline.tar", [&first().unfinished()[..], b"\n"].concat()),
        ("extension.tar", extended[..2048].to_vec()),
        ("both.tar", extended[..2100].to_vec()),
    ];
    for (name, bytes) in cases {
        scratch.write(name, &bytes);
        assert_eq!(scratch.shell(&format!("tar -tf {name} 2>&1")), "a\n");
        assert_like_gnu_tar(&scratch, name);
        for command in [format!("import other {name}"), format!("ls {name} layers/{name}")] {
            let said = scratch.run(&command).stderr;
            assert!(said.contains(&format!("{name}: the archive is truncated")) && said.contains("1024"), "{said}");
        }
        Layout(&scratch.path("layout")).image("1", &[bytes]);
        scratch.attempt("import repo layout").failed_with(&["truncated"]);
    }
    scratch.run("fsck repo");
}

#[test]
fn an_extracted_opaque_directory_has_one_mark() {
    let scratch = Scratch::new();
    scratch.write("a.tar", Tar::new().file("d/.wh..wh..opq", "").file("d/kept", "1").finish());
    scratch.run("extract a.tar layers/a.tar root");
    scratch.shell("setpriv --bounding-set -sys_admin mpkgfs extract a.tar layers/a.tar user");
    for (folder, mark) in [("root/d", "trusted.overlay.opaque"), ("user/d", "user.overlay.opaque")] {
        assert_eq!(xattrs(&scratch.path(folder)).into_keys().collect::<Vec<_>>(), [mark]);
    }
}
