//! A layer's file is one inode wherever it is shown, so that it is cached, read and checked once.

use std::fs;
use std::os::unix::fs::MetadataExt;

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

#[test]
fn a_file_is_one_inode_in_every_view_where_its_attributes_are_the_same() {
    let (scratch, layer) = scratch_with_images();
    let mount = scratch.mount("repo");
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
fn an_open_file_keeps_its_layer_from_gc_and_not_the_image_that_it_was_first_found_in() {
    let (scratch, _) = scratch_with_images();
    let mount = scratch.mount("repo");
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
