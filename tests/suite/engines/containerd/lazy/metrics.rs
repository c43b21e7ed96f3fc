//! `snapshotter --metrics`.

use super::super::node::{await_empty, busybox, in_private_namespaces};
use super::{FILE_BYTES, layer_of, node_with};
use crate::support::eventually;
use crate::support::metrics::{free_address, scrape};

#[test]
fn a_node_counts_its_layers_its_fills_and_its_mounts_requests() {
    in_private_namespaces(|| {
        let (mut node, address) = (node_with(""), free_address());
        node.use_flags(&format!("--trust HOST --fill off --metrics {address}"));
        let lazy = node.publish_packed("lazy:1", &[layer_of(0..2)], "");
        let plain = node.publish("plain:1", &[layer_of(2..3), busybox()]);
        node.cri.pull(&lazy).unwrap();
        node.cri.pull(&plain).unwrap();
        node.cri.run_pod(&lazy).assert_reads(0..1);
        let samples = scrape(&node.scratch, &address);
        let ways = ["stored", "lazy", "imported", "unpacked"];
        let layers = ways.map(|way| samples[&format!("mpkgfs_layers_total{{way={way},process=snapshotter}}")]);
        assert_eq!(layers, [1.0, 1.0, 1.0, 0.0]);
        assert_eq!(samples["mpkgfs_pending_fills{process=mount}"], 1.0);
        assert!(samples["mpkgfs_call_duration_seconds_count{kind=prepare,process=snapshotter}"] >= 3.0);
        assert!(samples["mpkgfs_request_duration_seconds_count{kind=read,process=mount.no-xattrs}"] > 0.0);
        let manual = include_str!("../../../../../docs/monitoring.md");
        for name in samples.keys().filter_map(|sample| sample.split('{').next()?.strip_prefix("mpkgfs_")) {
            let name = ["_bucket", "_sum", "_count"].iter().fold(name, |name, suffix| name.trim_end_matches(suffix));
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }

        node.use_flags(&format!("--trust HOST --metrics {address}"));
        let sample = |name: &str| scrape(&node.scratch, &address)[name];
        eventually("the fill is counted", || sample("mpkgfs_fills_total{result=whole,process=snapshotter}") == 1.0);
        for image in [&lazy, &plain, &lazy.replace("lazy:1", "pause:1")] {
            node.cri.remove(image);
        }
        await_empty(&node.scratch);
        eventually("the space is counted", || {
            sample("mpkgfs_freed_bytes_total{process=snapshotter}") > (3 * FILE_BYTES) as f64
        });
    });
}
