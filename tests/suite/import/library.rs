//! `Source::open` takes the sources that have to be imported first, as the command does.

use std::fs;

use mpkgfs::{Node, Source, SourceOptions};

use crate::support::archive::{Layout, Tar, gzip};
use crate::support::*;

fn options(scratch: &Scratch) -> SourceOptions {
    let mut options = SourceOptions::default();
    options.cache = Some(scratch.path("cache"));
    options
}

fn read(node: &Node) -> Vec<u8> {
    let mut bytes = Vec::new();
    node.write_to(&mut bytes).unwrap();
    bytes
}

#[test]
fn it_shows_what_ls_shows_of_a_compressed_tar_a_layout_and_an_archive() {
    let (scratch, tar) = (Scratch::new(), Tar::new().file("f", "text").finish());
    scratch.write("a.tar.gz", gzip(&tar));
    scratch.write("layout/beside.tar", &tar);
    Layout(&scratch.path("layout")).image("app:1", &[tar]);
    scratch.shell("tar -C layout -cf saved.tar .; tar -C layout -cf broken.tar oci-layout beside.tar");
    let cases = [
        ("a.tar.gz", "layers/a.tar/f"),
        ("layout", "images/app@1/rootfs/f"),
        ("layout", "layers/beside.tar/f"),
        ("saved.tar", "images/app@1/rootfs/f"),
        ("saved.tar", "files/saved.tar"),
        ("broken.tar", "layers/broken.tar/oci-layout"),
    ];
    for (location, path) in cases {
        let source = Source::open(scratch.path(location), &options(&scratch)).unwrap();
        assert!(read(&source.lookup(path).unwrap()) == scratch.run(&format!("cat {location} {path}")).stdout);
        for section in ["files", "images", "layers"] {
            let entries = source.lookup(section).unwrap().entries().unwrap();
            let listed: String = entries.iter().map(|(name, _)| format!("{}\n", name.display())).collect();
            assert_eq!(listed, scratch.run(&format!("ls {location} {section}")).text(), "{location}");
        }
    }
}

#[test]
fn the_platform_chooses_the_image() {
    let scratch = Scratch::new();
    let layout = Layout(&scratch.path("layout"));
    let image = |architecture| {
        let layers = [Tar::new().file("f", architecture).finish()];
        ("app:1", layout.manifest(&layers, &Layout::config(&layers, architecture)))
    };
    layout.index(vec![image("s390x"), image("riscv64")]);
    for architecture in ["s390x", "riscv64"] {
        let mut options = options(&scratch);
        options.platform = Some(format!("linux/{architecture}").parse().unwrap());
        let source = Source::open(scratch.path("layout"), &options).unwrap();
        assert_eq!(read(&source.lookup("images/app@1/rootfs/f").unwrap()), architecture.as_bytes());
    }
}

#[test]
fn a_copy_stays_while_a_node_of_it_lives_and_one_that_lacks_a_file_is_made_again() {
    let (scratch, data) = (Scratch::new(), random_bytes(1, 10_000));
    scratch.write("a.tgz", gzip(&Tar::new().file("f", &data).finish()));
    scratch.write("other.tgz", gzip(&Tar::new().file("g", "").finish()));
    let open = || Source::open(scratch.path("a.tgz"), &options(&scratch)).unwrap().lookup("layers/a.tar/f").unwrap();
    let evict = || scratch.run("ls other.tgz --cache cache --cache-size 0");
    drop(open());
    fs::remove_file(&scratch.objects(&format!("cache/imports/{}", names(scratch.path("cache/imports"))[0]))[0])
        .unwrap();
    let node = open();
    evict();
    assert!(read(&node) == data);
    drop(node);
    // A child that another test is starting can hold the lock for a moment.
    eventually("the copy is evicted", || evict().code == Some(0) && names(scratch.path("cache/imports")).is_empty());
}
