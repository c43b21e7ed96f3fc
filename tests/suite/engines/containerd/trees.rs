//! A container sees the same tree on stored layers as on those that containerd's own overlayfs snapshotter unpacks.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tar::EntryType;

use super::node::{Node, chain_id, import, in_private_namespaces, write_image};
use crate::support::archive::Tar;
use crate::support::engine::Containerd;
use crate::support::{eventually, xattrs};

/// All that a program can see, except directories' times.
#[derive(Default)]
struct Seen {
    entries: BTreeMap<PathBuf, String>,
    /// Whiteouts that overlayfs lists, though they cannot be opened.
    ghosts: BTreeSet<PathBuf>,
}

impl Seen {
    fn below(root: &Path) -> Self {
        let (mut seen, mut pending) = (Self::default(), vec![root.to_owned()]);
        while let Some(path) = pending.pop() {
            let name = path.strip_prefix(root).unwrap().to_owned();
            let meta = match path.symlink_metadata() {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                    seen.ghosts.insert(name);
                    continue;
                }
                meta => meta.unwrap(),
            };
            let mut text = format!("{:o} {}:{} {:?}", meta.mode(), meta.uid(), meta.gid(), xattrs(&path));
            if meta.is_dir() {
                pending.extend(fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
            } else {
                let content = meta.is_file().then(|| fs::read_to_string(&path).unwrap());
                let (links, time, target) = (meta.nlink(), meta.mtime(), fs::read_link(&path).ok());
                text += &format!(" links={links} time={time} {content:?} {target:?}");
            }
            seen.entries.insert(name, text);
        }
        seen
    }
}

/// Returns false if containerd refuses to unpack the stack. Ours comes through the differ, if the node has that.
fn compare(node: &Node, name: &str, layers: &[Vec<u8>]) -> bool {
    let image = format!("example.test/{name}:1");
    write_image(&node.scratch, &image, layers);
    node.scratch.shell("tar -cf image.tar -C layout .");
    let unpacking = node.attempt_ctr("-n theirs images import --snapshotter overlayfs image.tar");
    if unpacking.code != Some(0) {
        assert!(unpacking.stderr.contains("failed to extract layer"), "{}", unpacking.stderr);
        return false;
    }
    if node.scratch.shell("cat containerd.toml").contains("mpkgfs-diff") {
        node.ctr("-n ours images import --snapshotter mpkgfs image.tar");
    } else {
        import(&node.scratch, &image, layers);
        node.register(&format!("{image} --namespace ours")).succeeded();
    }

    let look = |namespace: &str, snapshotter: &str, verb: &str| {
        let point = node.scratch.path(format!("{name}-{namespace}-{verb}"));
        fs::create_dir(&point).unwrap();
        let (snapshots, key) =
            (format!("-n {namespace} snapshots --snapshotter {snapshotter}"), format!("{name}-{verb}"));
        // containerd's gc may take a view until it has this label.
        eventually("the snapshot is made", || {
            node.ctr(&format!("{snapshots} {verb} {key} {}", chain_id(layers)));
            node.attempt_ctr(&format!("{snapshots} label {key} containerd.io/gc.root=test")).code == Some(0)
        });
        node.scratch.shell(&node.ctr(&format!("{snapshots} mounts {} {key}", point.display())));
        let seen = Seen::below(&point);
        rustix::mount::unmount(&point, rustix::mount::UnmountFlags::empty()).unwrap();
        seen
    };
    let theirs = look("theirs", "overlayfs", "prepare");
    for verb in ["prepare", "view"] {
        let ours = look("ours", "mpkgfs", verb);
        for path in ours.entries.keys().chain(theirs.entries.keys()) {
            assert_eq!(ours.entries.get(path), theirs.entries.get(path), "{path:?} in {name}:\n{}", listing(layers));
        }
        assert!(ours.ghosts.is_subset(&theirs.ghosts), "{:?} in {name}:\n{}", ours.ghosts, listing(layers));
    }
    true
}

fn listing(layers: &[Vec<u8>]) -> String {
    let mut text = String::new();
    for layer in layers {
        for entry in tar::Archive::new(&layer[..]).entries().unwrap() {
            let entry = entry.unwrap();
            let (kind, mode) = (entry.header().entry_type(), entry.header().mode().unwrap());
            text += &format!("{kind:?} {mode:o} {:?} {:?}\n", entry.path().unwrap(), entry.link_name().unwrap());
        }
        text += "--\n";
    }
    text
}

fn owned_directory(layer: Tar, path: &str, mode: u32) -> Tar {
    layer.pax(&[("uid", b"7"), ("gid", b"8"), ("SCHILY.xattr.user.mark", path.as_bytes())]).directory(path, mode)
}

#[test]
fn stacks_that_differ_when_each_layer_is_seen_alone_are_the_same() {
    compare_chosen_stacks(Containerd::V1_6);
}

#[test]
fn such_stacks_are_the_same_through_the_differ() {
    compare_chosen_stacks(Containerd::V2);
}

fn compare_chosen_stacks(engine: Containerd) {
    in_private_namespaces(|| {
        let (node, layer) = (Node::of(engine), Tar::new);
        let base = owned_directory(layer().directory("tmp", 0o1777).directory("home", 0o751), "home/me", 0o700)
            .file("home/me/old", "old")
            .symlink("link", "home/me");
        let (base, twice) = (base.finish(), layer().file("same", "twice").file("home/.wh.gone", "").finish());
        let above_base = [
            ("implied", vec![layer().file("tmp/a", "a").file("home/me/deep/b", "b")]),
            ("implied-again", vec![layer().file("home/me/a", "a"), layer().file("home/me/b", "b")]),
            ("implied-in-named", vec![owned_directory(layer(), "home", 0o711).file("home/me/a", "a")]),
            ("named-later", vec![layer().file("tmp/a", "a").directory("tmp", 0o755)]),
            ("implied-opaque", vec![layer().file("home/me/.wh..wh..opq", "").file("home/me/new", "new")]),
            ("implied-over-symlink", vec![layer().file("link/a", "a")]),
            ("implied-over-whiteout", vec![layer().file(".wh.tmp", ""), layer().file("tmp/a", "a")]),
            ("closed-root", vec![owned_directory(layer(), "./", 0o700).file("a", "a")]),
            ("empty", vec![layer(), layer().file("a", "a"), layer()]),
        ];
        for (name, upper) in above_base {
            let layers: Vec<_> = std::iter::once(base.clone()).chain(upper.into_iter().map(Tar::finish)).collect();
            assert!(compare(&node, name, &layers), "{name}");
        }
        let between = layer().file("same", "between").file("home/gone", "").finish();
        assert!(compare(&node, "twice", &[base, twice.clone(), between, twice]));
        let lowest = layer().directory("a", 0o750).file("a/.wh.b", "").file("a/c", "c").file(".wh.d", "");
        assert!(compare(&node, "whiteouts-in-the-lowest", &[lowest.finish()]));
        assert_eq!(node.unpacked_files(), "\n");
    });
}

/// Few names, so that layers often meet at a path. Within a layer, each path is used for one thing.
fn generated_layer(random: &mut fastrand::Rng) -> Vec<u8> {
    let (mut layer, mut used, mut leaves, mut files) = (Tar::new(), BTreeSet::new(), Vec::new(), Vec::new());
    for _ in 0..random.usize(1..10) {
        let parts: Vec<_> = (0..random.usize(1..=3)).map(|_| ["a", "b", "c"][random.usize(..3)]).collect();
        let path = PathBuf::from(parts.join("/"));
        if used.contains(&path) || leaves.iter().any(|leaf| path.starts_with(leaf)) {
            continue;
        }
        used.extend(path.ancestors().map(Path::to_owned));
        let (text, choice) = (path.to_str().unwrap(), random.usize(..10));
        layer = match choice {
            0 => layer.directory(text, 0o1777),
            1 | 2 => owned_directory(layer, text, 0o750),
            3 => layer.file(&format!("{text}/.wh..wh..opq"), ""),
            4 | 5 => layer.file(path.with_file_name(format!(".wh.{}", parts[parts.len() - 1])).to_str().unwrap(), ""),
            6 => layer.symlink(text, ["/a", "b", "../c", "absent"][random.usize(..4)]),
            7 if !files.is_empty() => layer.hard_link(text, random.choice(&files).map(String::as_str).unwrap()),
            _ => {
                files.push(text.to_owned());
                let content = random.u64(..).to_string().repeat(random.usize(..8));
                layer.entry(EntryType::Regular, text, "", [0o644, 0o4755][random.usize(..2)], content.as_bytes())
            }
        };
        if choice > 3 {
            leaves.push(path);
        }
    }
    layer.finish()
}

#[test]
fn generated_stacks_are_the_same() {
    compare_generated_stacks(Containerd::V1_6);
}

#[test]
fn generated_stacks_are_the_same_through_the_differ() {
    compare_generated_stacks(Containerd::V1_7);
}

fn compare_generated_stacks(engine: Containerd) {
    in_private_namespaces(|| {
        let node = Node::of(engine);
        let mut compared = 0;
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let layers: Vec<_> = (0..random.usize(2..=4)).map(|_| generated_layer(&mut random)).collect();
            compared += usize::from(compare(&node, &format!("seed{seed}"), &layers));
        }
        assert!(compared >= 20, "containerd unpacked only {compared}");
        assert_eq!(node.unpacked_files(), "\n");
    });
}
