//! `mount --metrics`, and the manual's alerts.

use std::net::TcpStream;

use crate::support::archive::Tar;
use crate::support::engine::block_in;
use crate::support::metrics::{free_address, scrape};
use crate::support::{Scratch, assert_eio, flip, random_bytes};

const MANUAL: &str = include_str!("../../../docs/monitoring.md");
const READS: &str = "mpkgfs_request_duration_seconds_count{kind=read}";

fn with_layer() -> Scratch {
    let scratch = Scratch::new();
    scratch.write(
        "a.tar",
        (0..3).fold(Tar::new(), |tar, seed| tar.file(&format!("f{seed}"), random_bytes(seed, 50_000))).finish(),
    );
    scratch.run("import repo a.tar");
    scratch
}

#[test]
fn counts_go_on_through_a_crash_and_a_reload() {
    let (scratch, address) = (with_layer(), free_address());
    flip(scratch.object("repo", &random_bytes(2, 50_000)), 7);
    let mount = scratch.mount(&format!("repo --metrics {address}"));
    let _silent = TcpStream::connect(&address).unwrap();
    let at_first = scrape(&scratch, &address);
    mount.read("layers/a.tar/f0");
    let before = scrape(&scratch, &address);
    assert_eq!((at_first[READS], before["mpkgfs_served_bytes_total"]), (0.0, 50_000.0));
    assert!(before[READS] > 0.0 && before["mpkgfs_request_duration_seconds_sum{kind=lookup}"] > 0.0);
    assert_eq!((before["mpkgfs_failed_checks_total"], before["mpkgfs_io_errors_total"]), (0.0, 0.0));

    mount.kill_server();
    assert_eq!(scrape(&scratch, &address)[READS], before[READS]);
    scratch.run("reload mnt0");
    mount.read("layers/a.tar/f1");
    assert_eio(mount.try_read("layers/a.tar/f2"));
    let after = scrape(&scratch, &address);
    assert_eq!((after["mpkgfs_served_bytes_total"], after["mpkgfs_restarts_total"]), (100_000.0, 1.0));
    assert!(
        after[READS] > before[READS]
            && after["mpkgfs_failed_checks_total"] > 0.0
            && after["mpkgfs_io_errors_total"] > 0.0
    );
    assert_eq!(after.len(), at_first.len());
    assert_eq!(scratch.shell(&format!("curl -so /dev/null -w '%{{http_code}}' http://{address}/")), "404");
}

#[test]
fn an_address_that_cannot_be_had_fails_the_mount() {
    let (scratch, address) = (with_layer(), free_address());
    let _first = scratch.mount(&format!("repo -o metrics={address}"));
    scratch.shell("mkdir second");
    scratch.attempt(&format!("mount repo second --metrics {address}")).failed_with(&[&address, "in use"]);
    for wrong in ["9742", "localhost", "http://localhost:9742", "localhost:0"] {
        assert_eq!(scratch.attempt(&format!("mount repo second --metrics {wrong}")).code, Some(2));
    }
}

#[test]
#[cfg(feature = "remote")]
fn a_mount_of_a_url_counts_what_it_fetches_and_what_it_finds_in_the_cache() {
    let (scratch, address) = (with_layer(), free_address());
    scratch.run("push repo www");
    let server = crate::support::servers::Server::nginx(&scratch, "");
    let mount = scratch.mount(&format!("{} --metrics {address} --cache-size 1G", server.url()));
    mount.read("layers/a.tar/f0");
    let first = scrape(&scratch, &address);
    mount.read("layers/a.tar/f2");
    let second = scrape(&scratch, &address);
    assert!(first["mpkgfs_fetched_bytes_total"] > 150_000.0 && first["mpkgfs_cache_used_bytes"] > 150_000.0);
    assert_eq!(second["mpkgfs_fetched_bytes_total"], first["mpkgfs_fetched_bytes_total"]);
    assert!(second["mpkgfs_cache_hit_bytes_total"] >= first["mpkgfs_cache_hit_bytes_total"] + 50_000.0);
    assert_eq!(second["mpkgfs_cache_limit_bytes"], f64::from(1 << 30));
}

#[test]
fn the_manuals_alerts_are_valid_and_name_metrics_that_exist() {
    let (scratch, address) = (with_layer(), free_address());
    let rules = block_in(MANUAL, "## Alerts");
    scratch.write("rules.yml", rules);
    scratch.shell("promtool check rules rules.yml");
    let _mount = scratch.mount(&format!("repo --metrics {address}"));
    let samples = scrape(&scratch, &address);
    let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    for name in words.filter(|word| word.starts_with("mpkgfs_")) {
        assert!(samples.keys().any(|sample| sample.split('{').next() == Some(name)), "{name}");
    }
}
