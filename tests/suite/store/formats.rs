//! What each released format version stored still opens, whole.
//!
//! An archive in `fixtures/formats` has a repository of each dialect, a pushed store, and the
//! digest of every file that a mount of them showed. A new version adds an archive; none changes.
#![cfg(all(feature = "miden", feature = "remote"))]

use crate::support::servers::Server;
use crate::support::*;

#[test]
fn stores_of_every_format_version_open_whole_and_take_imports() {
    let mut archives = names(fixture("formats"));
    // The snapshotter's own tests open its state.
    archives.retain(|name| !name.contains("snapshotter"));
    assert!(!archives.is_empty());
    for archive in archives {
        let scratch = Scratch::new();
        scratch.shell(&format!(
            "tar -xf $FIXTURES/formats/{archive}; mpkgfs import current sums; mpkgfs import draft sums"
        ));
        let server = Server::nginx(&scratch, "");
        for source in ["current", "draft", &server.url()] {
            let mount = scratch.mount(source);
            scratch.shell(&format!(
                "mpkgfs fsck {source}; cd {}; sha256sum --check --quiet ../sums",
                mount.point.display()
            ));
        }
    }
}
