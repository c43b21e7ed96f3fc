//! Long runs of a node, which `scripts/soak` starts. They print their times, and assert none.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::node::{Node, await_empty, busybox, content_of, import, in_private_namespaces, layer_with};
use crate::support::archive::Tar;
use crate::support::engine::Containerd;
use crate::support::{eventually, random_bytes};

const ROUNDS: usize = 200;
const AT_ONCE: usize = 8;

/// Returns a layer of files, of which those with the same seed are the same in every layer.
fn layer_of(seeds: impl Iterator<Item = u64>) -> Vec<u8> {
    seeds.fold(Tar::new(), |tar, seed| tar.file(&format!("data/{seed}"), random_bytes(seed, 2000))).finish()
}

/// Repeats a step that a kill may fail, as the kubelet would. Returns how often it failed.
#[track_caller]
fn persist(what: &str, mut step: impl FnMut() -> Result<(), String>) -> usize {
    let (started, mut failures) = (Instant::now(), 0);
    while let Err(cause) = step() {
        assert!(started.elapsed() < Duration::from_secs(300), "{what} keeps failing: {cause}");
        failures += 1;
        std::thread::sleep(Duration::from_millis(200));
    }
    failures
}

fn one_round(node: &Node, round: usize, image: &str) -> usize {
    let pull = || node.cri.pull(image).map_err(|status| status.to_string());
    let mut attempts = 0;
    let start = || {
        attempts += 1;
        let name = format!("soak{}-{round}-{attempts}", std::process::id());
        let script = "cat /data/* /bin/busybox > /dev/null && cat /own";
        let ran = node.attempt_ctr(&format!("-n k8s.io run --rm --snapshotter mpkgfs {image} {name} sh -c '{script}'"));
        assert!(!ran.stderr.contains("Input/output error"), "{}", ran.stderr);
        if ran.code != Some(0) {
            return Err(ran.stderr);
        }
        assert_eq!(ran.text(), content_of(&round.to_string()));
        Ok(())
    };
    let remove = || node.cri.try_remove(image).map_err(|status| status.to_string());
    persist("a pull", pull) + persist("a start", start) + persist("a removal", remove)
}

#[test]
#[ignore = "it takes minutes; scripts/soak runs it"]
fn pulls_starts_removals_and_kills_leave_the_node_as_it_began() {
    in_private_namespaces(|| {
        let mut node = Node::of(Containerd::V2);
        node.hold_socket();
        let publish = |round: usize| {
            let (own, first) =
                (Tar::new().file("own", content_of(&round.to_string())).finish(), round as u64 % 12 * 20);
            node.publish(&format!("app{round}:1"), &[busybox(), layer_of(first..first + 60), own])
        };
        let images: Vec<_> = (0..ROUNDS).map(publish).collect();
        let census = "findmnt -rno TARGET | sort; cat /proc/[0-9]*/comm | grep -e mpkgfs -e containerd -e runc | sort";
        let (before, started) = (node.scratch.shell(census), Instant::now());

        let (next, done, failures) = (AtomicUsize::new(0), AtomicUsize::new(0), AtomicUsize::new(0));
        std::thread::scope(|scope| {
            for _ in 0..AT_ONCE {
                scope.spawn(|| {
                    while let round @ ..ROUNDS = next.fetch_add(1, SeqCst) {
                        failures.fetch_add(one_round(&node, round, &images[round]), SeqCst);
                        node.replace_snapshotter();
                        done.fetch_add(1, SeqCst);
                    }
                });
            }
        });
        eprintln!(
            "{done:?} rounds with as many kills took {:.0?}, and {failures:?} steps were repeated",
            started.elapsed()
        );

        // A start that a kill has failed leaves its container, and containerd looks for lost snapshots after a removal.
        node.scratch.shell("for name in $(ctr -n k8s.io containers ls -q); do ctr -n k8s.io containers rm $name; done");
        node.scratch.shell("for name in $(ctr -n k8s.io leases ls -q); do ctr -n k8s.io leases rm $name; done");
        one_round(&node, 0, &images[0]);
        await_empty(&node.scratch);
        eventually("no mount or process is left", || node.scratch.attempt_shell(census).text() == before);
        eprintln!("what is left, in KiB:\n{}", node.scratch.shell("du -xk --max-depth 1 repo state/snapshots*"));
    });
}

#[test]
#[ignore = "it takes minutes; scripts/soak runs it"]
fn space_comes_back_in_a_repository_of_200_images() {
    in_private_namespaces(|| {
        let node = Node::of(Containerd::V2);
        let layers_of =
            |image: u64| [busybox(), layer_of(image * 500..image * 500 + 1000), layer_with(&image.to_string())];
        for image in 0..100 {
            import(&node.scratch, &format!("named{image}:1"), &layers_of(image));
        }
        let pull = |image: u64| {
            let name = node.publish(&format!("pulled{image}:1"), &layers_of(image));
            node.cri.pull(&name).unwrap();
            name
        };
        let images: Vec<_> = (100..200).map(pull).collect();
        let count = || {
            node.scratch.attempt_shell("find repo/objects -type f | wc -l").text().trim().parse().unwrap_or(usize::MAX)
        };
        let before = count();

        // The last image shares half of its files with the one before.
        let started = Instant::now();
        node.cri.remove(&images[99]);
        eventually("one image is freed", || node.log().contains("freed"));
        eprintln!("of {before} objects, one image's were freed after {:.1?}", started.elapsed());
        assert_eq!(before - count(), 500 + 3);

        images[..99].iter().for_each(|image| node.cri.remove(image));
        let (started, named) = (Instant::now(), before - 100 * (500 + 3));
        eventually("all pulled images are freed", || count() == named);
        eprintln!("99 more were freed {:.1?} after the last removal", started.elapsed());
        node.scratch.run("fsck repo");
        assert_eq!(node.scratch.run("gc repo --json").json()["removed_objects"], 0);
    });
}
