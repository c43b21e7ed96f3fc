//! An image's `layers/`, stacked by overlayfs, against the layers that podman unpacks for itself.

use crate::support::archive::{Layout, Tar};
use crate::support::podman::Podman;
use crate::support::*;
use tar::EntryType;

/// Mostly one that podman accepts: it refuses a path twice, one through a file, and a whiteout of its own entry.
fn random_layer(rng: &mut fastrand::Rng) -> Vec<u8> {
    // overlayfs refuses the same directory twice, and a symlink needs somewhere to lead.
    let mut last_file = "c/unique".to_owned();
    let mut tar = Tar::new().file(&last_file, random_bytes(rng.u64(..), 8));
    let (mut paths, mut leaves) = (Vec::<String>::new(), Vec::<String>::new());
    for _ in 0..rng.usize(4..14) {
        let folder: String = (0..rng.usize(..3)).map(|_| ["a/", "b/", "l/"][rng.usize(..3)]).collect();
        let (kind, any) = (rng.u8(..16), ["a", "b", "l", "f"][rng.usize(..4)]);
        let name = match kind {
            0..3 => "f".to_owned(),
            3..7 => any.to_owned(),
            7 | 8 => "l".to_owned(),
            9 => "h".to_owned(),
            10..14 => format!(".wh.{any}"),
            _ => ".wh..wh..opq".to_owned(),
        };
        let (path, hidden) = (format!("{folder}{name}"), format!("{folder}{any}"));
        let is_whiteout = (10..14).contains(&kind);
        let is_refused = match is_whiteout {
            true => paths.iter().any(|earlier| earlier.starts_with(&hidden)),
            false => leaves.iter().any(|leaf| folder.starts_with(leaf)),
        };
        if is_refused || paths.contains(&path) {
            continue;
        }
        paths.push(path.clone());

        let spelt = format!("{}{path}", ["", "", "./", "../", "x/../"][rng.usize(..5)]);
        let (owner, time) = (rng.u32(..3).to_string(), ["-5", "1.5", "99999999999"][rng.usize(..3)]);
        let (attribute, value) = (["SCHILY.xattr.user.m", "SCHILY.xattr.user.n"][rng.usize(..2)], [rng.u8(1..)]);
        let records = [("uid", owner.as_bytes()), ("mtime", time.as_bytes()), (attribute, &value[..])];
        tar = match kind {
            0..4 => tar.pax(&records).file(&spelt, random_bytes(rng.u64(..), rng.usize(..200))),
            4..7 => tar.pax(&records).directory(&spelt, [0o700, 0o1777, 0o2750][rng.usize(..3)]),
            7 | 8 => tar.symlink(&spelt, ["/c", "../../../c", "/"][rng.usize(..3)]),
            9 => tar.pax(&records).entry(EntryType::Link, &spelt, &last_file, 0o600, &[]),
            _ => tar.file(&spelt, ""),
        };
        if kind < 4 {
            leaves.push(path.clone());
            last_file = path;
        } else if is_whiteout {
            leaves.push(hidden);
        }
    }
    tar.finish()
}

fn files(paths: &[&str]) -> Vec<u8> {
    let add = |tar: Tar, path: &&str| if path.ends_with('/') { tar.directory(path, 0o755) } else { tar.file(path, "") };
    paths.iter().fold(Tar::new(), add).finish()
}

/// Sets `$lower` to the layers of `mnt/images/NAME@t`, highest first.
fn lower(name: &str) -> String {
    format!("lower=$(ls -vrd mnt/images/{name}@t/layers/* | xargs realpath | paste -sd:)")
}

/// Returns false if podman refuses the image.
fn assert_as_podman_unpacks(scratch: &Scratch, podman: &Podman, name: &str, layers: &[Vec<u8>]) -> bool {
    Layout(&scratch.path(name)).image("t", layers);
    scratch.run(&format!("import repo {name}"));
    let pulled = podman.attempt(&format!("podman pull -q oci:{name}:t"));
    if pulled.code != Some(0) {
        eprintln!("podman refuses {name}: {}", pulled.stderr);
        return false;
    }
    // overlayfs lists a whiteout that hides nothing, and cannot stat it. A copy has all else.
    podman.shell(&format!(
        "copy() {{ ! {{ cp -a $1 $2 2>&1 || true; }} | grep -v 'cannot stat.*No such file' >&2; }}
         {}; mkdir {name}/{{top,up,work}}; mount -t overlay -o lowerdir=$lower,upperdir={name}/up,workdir={name}/work x {name}/top
         copy {name}/top {name}/ours; copy $(podman image mount {}) {name}/theirs",
        lower(name),
        pulled.text().trim()
    ));
    assert_same_tree(scratch.path(format!("{name}/ours")), scratch.path(format!("{name}/theirs")));
    true
}

fn podman_beside_a_mount(scratch: &Scratch) -> Podman<'_> {
    let podman = Podman::new(scratch);
    podman.shell("mpkgfs init repo; mkdir mnt; mpkgfs mount repo mnt");
    podman
}

#[test]
fn generated_stacks_show_what_podmans_own_layers_show() {
    let scratch = Scratch::new();
    let podman = podman_beside_a_mount(&scratch);
    let stacks = std::env::var("MPKGFS_STACKS").map_or(40, |count| count.parse().unwrap());
    let mut compared = 0;
    for seed in 0..stacks {
        let mut rng = fastrand::Rng::with_seed(seed);
        let layers: Vec<_> = (0..rng.usize(2..4)).map(|_| random_layer(&mut rng)).collect();
        compared += u64::from(assert_as_podman_unpacks(&scratch, &podman, &format!("s{seed}"), &layers));
    }
    assert!(compared > stacks / 2, "podman accepted only {compared}");
}

#[test]
fn odd_layers_show_what_podmans_own_show() {
    let scratch = Scratch::new();
    let podman = podman_beside_a_mount(&scratch);
    let base = Tar::new().directory("d", 0o1777).file("d/e/old", "").file("d/old", "").symlink("l", "d").finish();
    let cases = [
        ("below", files(&[".wh.d", "d/.wh.old", "d/e/.wh.old"])),
        ("again", files(&[".wh.d", "d/.wh.old", "d/", "d/new"])),
        ("top", files(&[".wh..wh..opq", "new"])),
        ("implied", files(&["d/new", "l/new"])),
        ("replaced", files(&["d/new", "d"])),
        ("dots", files(&["x/../new", "../up"])),
        ("through", Tar::new().directory("x", 0o2755).symlink("abs", "/x").file("abs/y/new", "").finish()),
        ("device", Tar::new().entry(EntryType::Char, "l", "", 0o644, &[]).finish()),
    ];
    for (name, layer) in cases {
        assert!(assert_as_podman_unpacks(&scratch, &podman, name, &[base.clone(), layer]), "{name}");
    }
}

#[test]
fn a_directory_is_gone_when_its_whiteout_follows_those_of_its_entries() {
    let scratch = Scratch::new();
    Layout(&scratch.path("app")).image("t", &[files(&["d/old", "kept"]), files(&["d/.wh.old", ".wh.d"])]);
    let podman = podman_beside_a_mount(&scratch);
    let stack =
        format!("mpkgfs import repo app >&2; {}; mkdir top; mount -t overlay -o lowerdir=$lower x top", lower("app"));
    assert_eq!(podman.shell(&format!("{stack}; ls top")), "kept\n");
}

#[test]
fn an_upper_directory_means_the_same_to_every_kind_of_overlay() {
    let scratch = Scratch::new();
    Layout(&scratch.path("app")).image("t", &[files(&["d/", "d/old"]), files(&["d/", "d/.wh..wh..opq", "d/kept"])]);
    let podman = podman_beside_a_mount(&scratch);
    scratch.run("import repo app");
    let overlays = ["mount -t overlay x -o ", "mount -t overlay x -o userxattr,", "fuse-overlayfs -o "];
    for writer in overlays {
        for reader in overlays {
            let listing = podman.shell(&format!(
                "{}; cd $(mktemp -dp .); mkdir up top w1 w2; options=lowerdir=$lower,upperdir=$PWD/up,workdir=$PWD
                 {writer}$options/w1 top; touch top/d/new; umount top; {reader}$options/w2 top; ls top/d",
                lower("app")
            ));
            assert_eq!(listing, "kept\nnew\n", "{writer} and then {reader}");
        }
    }
}

#[test]
fn import_reports_what_no_stack_can_show() {
    let scratch = Scratch::new();
    let base = Tar::new().directory("tmp", 0o1777).file("usr/lib/a", "").file("d/old", "").symlink("lib", "usr/lib");
    let base = base.finish();
    let opaque = Tar::new().pax(&[("SCHILY.xattr.trusted.overlay.opaque", b"y")]).directory("d", 0o755);
    let cases = [
        (Tar::new().hard_link("b", "usr/lib/a").finish(), "b is left out: its link's target is not in its own layer"),
        (files(&["tmp/x"]), "tmp has mode 0755 and owner 0:0 under overlayfs, not mode 1777"),
        (files(&["lib/x"]), "lib is a directory in a container"),
        (files(&["lib/.wh.a"]), "lib is a directory in a container"),
        (files(&[".wh..wh..opq"]), ".wh..wh..opq hides nothing"),
        (files(&[".wh.d", "d/"]), "d keeps the lower layers' entries"),
        (Tar::new().entry(EntryType::Char, "zero", "", 0o644, &[]).finish(), "zero is a device 0:0"),
        (opaque.finish(), "d loses its attribute trusted.overlay.opaque"),
        (files(&[&"n".repeat(256)]), "n is left out: a name in its path is longer"),
    ];
    let import = |layer: Vec<u8>| {
        Layout(&scratch.path("app")).image("t", &[base.clone(), files(&["between"]), layer]);
        scratch.attempt_shell("rm -rf repo; mpkgfs import repo app").succeeded().stderr
    };
    for (layer, finding) in cases {
        let said = import(layer);
        assert!(said.contains(finding) && said.contains("app@t, layer 2") && said.lines().count() == 1, "{said}");
    }
    assert_eq!(import(files(&["usr/lib/b", "tmp/", "tmp/x", "lib/", "d/.wh..wh..opq", "new/.wh.x"])), "");
}
