//! `pull` of an image that has a packed copy.

use super::{FILE_BYTES, Site, content, layer_of};
use crate::support::archive::gzip;
use crate::support::copies::RegistrySite;
use crate::support::servers::Fault;
use crate::support::{flip, sha256};

/// Returns a site with two versions and their copies, of which the repository `node` has the first.
fn two_versions() -> (Site, Vec<u8>) {
    let (site, next) = (Site::new(), layer_of(2..102));
    for (name, layer) in [("app:1", layer_of(0..100)), ("app:2", next.clone())] {
        site.publish(name, &[layer]);
        site.push(name, "");
    }
    site.scratch.run(&format!("pull node {} --no-packed", site.watched("app:1")));
    site.downloaded();
    (site, next)
}

#[track_caller]
fn assert_has(site: &Site, layer: &[u8]) {
    assert!(site.scratch.run(&format!("cat node files/sha256-{}", sha256(layer))).stdout == layer);
    site.scratch.run("fsck node");
}

#[test]
fn only_the_missing_files_are_fetched_and_the_blob_does_not_count_as_checked() {
    let (site, next) = two_versions();
    site.scratch.shell("cp -a node spare");
    let pulled = site.scratch.run(&format!("pull node {} --json", site.watched("app:2")));
    let (report, downloaded) = (pulled.json()[0].take(), site.downloaded());
    assert!(pulled.stderr.is_empty() && downloaded < 3 * FILE_BYTES, "{downloaded} {}", pulled.stderr);
    let [fetched, saved] = ["fetched_bytes", "saved_bytes"].map(|key| report[key].as_u64().unwrap() as usize);
    assert!((2 * FILE_BYTES..downloaded).contains(&fetched) && fetched + saved == gzip(&next).len(), "{report}");
    assert_has(&site, &next);
    let offered = site.scratch.run("cat node containers-storage/overlay-layers/layers.json").text();
    assert!(!offered.contains(&sha256(gzip(&next))), "{offered}");

    let whole = site.scratch.run(&format!("pull spare {} --no-packed", site.watched("app:2"))).text();
    assert!(site.downloaded() > 100 * FILE_BYTES && !whole.contains("saved"), "{whole}");
}

#[test]
fn the_blob_is_fetched_where_that_is_cheaper() {
    let (site, small) = (Site::new(), layer_of(500..501));
    site.publish("app:1", &[layer_of(0..20), small.clone()]);
    site.push("app:1", "");
    // The small layer's one file shares its chunk with files that the node has.
    site.publish("base:1", &[layer_of(0..20), layer_of(30..31)]);
    site.scratch.run(&format!("pull node {}", site.watched("base:1")));
    site.import("app:2", &[layer_of(0..4), small.clone()]);
    site.push("app:2", "");
    site.proxy.take_log();
    site.scratch.run(&format!("pull node {}", site.watched("app:2")));
    assert!(site.downloaded() < 2 * FILE_BYTES);
    assert_has(&site, &small);
}

#[test]
fn a_false_copy_costs_a_warning_and_leaves_nothing_of_itself() {
    let (site, next) = two_versions();
    site.publish("app:false", &[layer_of((2..101).chain([666]))]);
    site.push("app:false", "");
    site.forge_copy("app:2", "app:false");
    let warned = site.scratch.run(&format!("pull node {}", site.watched("app:2"))).stderr;
    assert!(warned.contains("packed copy is not used") && warned.contains("diff id"), "{warned}");
    assert_has(&site, &next);
    assert!(site.scratch.objects("node").iter().all(|path| std::fs::read(path).unwrap() != content(666)));
}

#[test]
fn a_copy_that_is_damaged_or_none_and_a_damaged_file_here_cost_a_warning() {
    let (site, next) = two_versions();
    site.scratch.shell("mv node first");
    let pull = |spoil: &dyn Fn(), words: &str| {
        site.scratch.shell("rm -rf node; cp -a first node");
        spoil();
        let warned = site.scratch.run(&format!("pull node {}", site.watched("app:2"))).stderr;
        assert!(warned.contains("packed copy is not used") && warned.contains(words), "{warned}");
        assert_has(&site, &next);
        site.proxy.set(|_| Fault::None);
    };
    let spoil_ranges =
        |fault: Fault| site.proxy.set(move |head| if head.contains("range:") { fault.clone() } else { Fault::None });
    pull(&|| spoil_ranges(Fault::Corrupt), "layer");
    pull(&|| spoil_ranges(Fault::Status(404)), "404");
    pull(&|| flip(site.scratch.object("node", &content(50)), 7), "diff id");
    pull(&|| site.put_manifest(&site.copy_of("app:2"), &site.manifest(&site.copy_of("app:1"))), "another image");
    pull(&|| site.put_manifest(&site.copy_of("app:2"), &site.manifest("app:1")), "no packed copy");
}
