//! Trees that show the same layer share its index. They share inodes only in podman's store, or with `--share-inodes`.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::support::archive::{Layout, Tar};
use crate::support::*;

fn base() -> Vec<u8> {
    let tar = Tar::new().directory("usr", 0o755).directory("usr/lib", 0o755).symlink("lib", "usr/lib");
    let tar = tar.file("usr/lib/big", random_bytes(1, 2_000_000)).file("twin", random_bytes(1, 2_000_000));
    tar.file("one", random_bytes(2, 500)).hard_link("two", "one").finish()
}

/// `a:1` only adds to the base. `b:1` also hides one of two links, and writes through a symlink.
fn scratch_with_images() -> (Scratch, String) {
    let scratch = Scratch::new();
    Layout(&scratch.path("a")).image("a:1", &[base(), Tar::new().file("own", random_bytes(3, 70_000)).finish()]);
    Layout(&scratch.path("b"))
        .image("b:1", &[base(), Tar::new().file(".wh.two", "").file("lib/moved", "moved").finish()]);
    scratch.run("import repo a b");
    (scratch, format!("layers/sha256-{}", sha256(base())))
}

/// Each prints what it makes of the trees in `$trees`, and may write to the empty directory `$out`.
const PROGRAMS: [&str; 7] = [
    "tar --sort=name -c $trees | tar -tv | grep -v ^d",
    "du -s --inodes $trees; du -b $(find $trees -type f | sort)",
    "cp -a --parents $trees $out; cd $out; find . -type f -printf '%p %n %s\\n' | sort",
    "rsync -aHR $trees $out; cd $out; find . -type f -printf '%p %n %s\\n' | sort",
    "for tree in $trees; do find $trees -samefile $tree/one | sort; done",
    "for a in $trees; do for b in $trees; do flock $a/twin flock -n $b/twin true || echo $a blocks $b; done; done",
    "mkdir $out/{upper,work,top}; mount -t overlay -o lowerdir=$PWD,upperdir=$out/upper,workdir=$out/work x $out/top
    cd $out/top; set -- $trees; cksum $(find $trees -type f) > /dev/null
    echo written >> $1/twin; mv $2/usr/lib/big $2/renamed; echo written > $2/renamed; chmod 600 $4/twin; : > $5/twin
    find $trees -type f -printf '%p %m ' -exec cksum {} ';' | sort; cd /; umount $out/top",
];

#[test]
fn ordinary_programs_make_the_same_of_several_trees_as_on_a_disk_unless_inodes_are_shared() {
    let (scratch, layer) = scratch_with_images();
    scratch.write("one.tar", base());
    scratch.shell(&format!(
        "mpkgfs import repo one.tar; mpkgfs tag repo one.tar two.tar; mpkgfs tag repo a:1 c:1
        for tree in layers/one.tar layers/two.tar {layer}; do mkdir -p disk/$tree; tar -C disk/$tree -xf one.tar; done
        for image in a:1/a b:1/b a:1/c; do
            umoci unpack --image ${{image%:*}}:${{image%/*}} disk/images/${{image#*/}}@1
        done"
    ));
    let trees = format!("layers/one.tar layers/two.tar {layer} images/a@1/rootfs images/b@1/rootfs images/c@1/rootfs");
    let (apart, shared) = (scratch.mount("repo"), scratch.mount("repo --share-inodes"));
    for program in PROGRAMS {
        let output_in = |top: &Path| {
            let setup = format!("out=$(mktemp -d $PWD/out.XXXX); trees='{trees}'; cd {}", top.display());
            scratch.shell(&format!("{setup}\n{program}"))
        };
        let on_disk = output_in(Path::new("disk"));
        assert_eq!(output_in(&apart.point), on_disk, "{program}");
        assert_ne!(output_in(&shared.point), on_disk, "{program}");
    }
}

#[test]
fn only_hard_links_within_one_tree_are_one_inode() {
    let (scratch, layer) = scratch_with_images();
    scratch.write("one.tar", base());
    scratch.shell("mpkgfs import repo one.tar; mpkgfs tag repo one.tar two.tar; mpkgfs tag repo a:1 c:1");
    let mount = scratch.mount("repo");
    let mut paths_by_inode = BTreeMap::<_, Vec<_>>::new();
    for path in tree(&mount.point).into_keys() {
        paths_by_inode.entry(mount.path(&path).symlink_metadata().unwrap().ino()).or_default().push(path);
    }
    let mut linked: Vec<_> = paths_by_inode.into_values().filter(|paths| paths.len() > 1).collect();
    linked.sort();
    let podman_layer = format!("containers-storage/overlay/{}/diff", sha256(base()));
    let trees = [&podman_layer, "images/a@1/rootfs", "images/c@1/rootfs", "layers/one.tar", &layer, "layers/two.tar"];
    assert_eq!(linked, trees.map(|tree| [Path::new(tree).join("one"), Path::new(tree).join("two")]));
}

#[test]
fn podmans_store_caches_a_layer_once_whatever_its_parents() {
    let scratch = Scratch::new();
    for name in ["a", "b"] {
        Layout(&scratch.path(name)).image(&format!("{name}:1"), &[Tar::new().file(name, name).finish(), base()]);
    }
    scratch.run("import repo a b");
    let mount = scratch.mount("repo");
    assert_eq!(scratch.shell("cat mnt0/containers-storage/overlay/*/diff/twin | wc -c"), "4000000\n");
    assert_eq!(mount.status()["served_bytes"], 2_000_000);
}

#[test]
fn inode_numbers_leave_overlayfs_its_bits_with_or_without_an_upper_directory() {
    let scratch = Scratch::new();
    for number in 0..20 {
        scratch.write(format!("in/{number}.tar"), Tar::new().file(&number.to_string(), "").finish());
    }
    scratch.shell("mpkgfs import repo in/*.tar");
    let _mount = scratch.mount("repo");
    // Each tmpfs is a filesystem of its own, so these and the mount make 31.
    scratch.shell("mkdir top upper work; for n in {1..30}; do mkdir -p other/$n; mount -t tmpfs x other/$n; done");
    for (others, upper) in [("1", ""), ("1", ",upperdir=upper,workdir=work"), ("*", "")] {
        let devices = scratch.shell(&format!(
            "lower=$(ls -d mnt0/layers/* other/{others} | paste -sd:)
            mount -t overlay -o lowerdir=$lower,xino=on{upper} x top; stat -c %d top top/* | uniq -c; umount top"
        ));
        assert!(devices.trim_start().starts_with("21 "), "{others}{upper}: {devices}");
    }
}

#[test]
fn a_shared_file_is_one_inode_in_every_view_where_its_attributes_are_the_same() {
    let (scratch, layer) = scratch_with_images();
    let mount = scratch.mount("repo --share-inodes");
    let inode = |path: &str| mount.path(path).metadata().unwrap().ino();
    let diff = format!("containers-storage/overlay/{}/diff", sha256(base()));
    for tree in ["images/a@1/rootfs", "images/b@1/rootfs", &diff] {
        assert_eq!(inode(&format!("{tree}/usr/lib/big")), inode(&format!("{layer}/usr/lib/big")), "{tree}");
        assert_ne!(inode(&format!("{tree}/usr/lib")), inode(&format!("{layer}/usr/lib")), "{tree}");
        assert!(mount.read(format!("{tree}/usr/lib/big")) == random_bytes(1, 2_000_000));
    }
    assert_eq!(mount.status()["served_bytes"], 2_000_000);
    assert_eq!(inode("images/b@1/rootfs/usr/lib/moved"), inode("images/b@1/layers/1/lib/moved"));

    // Equal bytes make no link, and neither does a file that has lost one of its names.
    assert_ne!(inode(&format!("{layer}/twin")), inode(&format!("{layer}/usr/lib/big")));
    assert_eq!(inode("images/a@1/rootfs/two"), inode(&format!("{layer}/one")));
    assert_ne!(inode("images/b@1/rootfs/one"), inode(&format!("{layer}/one")));
    for (image, links) in [("a@1", 2), ("b@1", 1)] {
        let rootfs = mount.path(format!("images/{image}/rootfs"));
        assert_eq!(rootfs.join("one").metadata().unwrap().nlink(), links);
        scratch.shell(&format!(
            "cp -a {0} copy{links}; mkdir tar{links}; tar -C {0} -c . | tar -C tar{links} -xp",
            rootfs.display()
        ));
        assert_same_tree(&rootfs, scratch.path(format!("copy{links}")));
        assert_same_tree(&rootfs, scratch.path(format!("tar{links}")));
    }
}

#[test]
fn an_open_shared_file_keeps_its_layer_from_gc_and_not_the_image_that_it_was_first_found_in() {
    let (scratch, _) = scratch_with_images();
    let mount = scratch.mount("repo -o share_inodes");
    let own = scratch.object("repo", &random_bytes(3, 70_000));
    mount.path("images/a@1/rootfs/twin").metadata().unwrap();
    let file = fs::File::open(mount.path("images/b@1/rootfs/twin")).unwrap();
    scratch.run("rm repo images/a@1 images/b@1");
    eventually("the first image is freed", || !scratch.run("gc repo").text().is_empty() && !own.exists());
    mount.kill_server();
    assert!(std::io::Read::bytes(std::io::BufReader::new(file)).map(Result::unwrap).eq(random_bytes(1, 2_000_000)));
    eventually("all is freed", || scratch.run("gc repo --json").json()["kept_objects"] == 0);
}

#[test]
fn a_further_image_on_the_same_base_adds_little_to_the_index() {
    let scratch = Scratch::new();
    let base = (0..3000).fold(Tar::new(), |tar, number| tar.file(&format!("d{}/f{number}", number / 100), "")).finish();
    for number in 0..11 {
        Layout(&scratch.path(format!("in{number}")))
            .image(&format!("i{number}:1"), &[base.clone(), Tar::new().file("d3/own", number.to_string()).finish()]);
    }
    scratch.shell("mpkgfs import repo in*");
    let mount = scratch.mount("repo");
    let index_after = |images: std::ops::Range<u32>| {
        images.for_each(|number| assert_eq!(names(mount.path(format!("images/i{number}@1/rootfs/d3"))).len(), 101));
        mount.status()["index_bytes"].as_u64().unwrap()
    };
    let (first, all) = (index_after(0..1), index_after(1..11));
    assert!(all - first < first / 2, "{first} {all}");
}
