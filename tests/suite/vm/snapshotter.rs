//! The snapshotter's units under a real systemd, beside containerd's own unit.
#![cfg(feature = "snapshotter")]

use crate::support::Scratch;
use crate::support::archive::{Layout, Tar};
use crate::support::vm::{Guest, Kernel};
use tar::EntryType;

#[test]
fn containers_keep_running_through_a_restart_of_the_snapshotter() {
    let scratch = Scratch::new();
    let busybox = std::fs::read("/bin/busybox").expect("scripts/test installs busybox-static");
    let base = Tar::new().entry(EntryType::Regular, "busybox", "", 0o755, &busybox);
    let base = base.pax(&[("uid", b"7")]).directory("data", 0o2770).finish();
    let (first, second) = ("1".repeat(100), "2".repeat(100));
    let top = Tar::new().file("data/first", &first).file("data/second", &second).finish();
    Layout(&scratch.path("guest/layout")).image("1", &[base, top]);
    let mut guest = Guest::boot(&scratch, Kernel::Linux6_12);

    guest.shell(
        r#"mpkgfs import /var/lib/mpkgfs/images layout --name example.test/app:1
        cat > /etc/containerd/config.toml <<END
version = 2
[proxy_plugins.mpkgfs]
  type = "snapshot"
  address = "/run/mpkgfs-snapshotter.sock"
[plugins."io.containerd.grpc.v1.cri".containerd]
  snapshotter = "mpkgfs"
  disable_snapshot_annotations = false
END
        systemctl enable mpkgfs-snapshotter
        systemctl start containerd
        mpkgfs register /var/lib/mpkgfs/images example.test/app:1
        ctr run --detach --snapshotter mpkgfs example.test/app:1 app /busybox sleep 10000"#,
    );
    let started = |guest: &mut Guest, unit: &str, event: &str| -> u64 {
        guest.shell(&format!("systemctl show --value -p {event}TimestampMonotonic {unit}")).trim().parse().unwrap()
    };
    let order = [
        started(&mut guest, "mpkgfs-snapshotter-mount", "ActiveEnter"),
        started(&mut guest, "mpkgfs-snapshotter", "ActiveEnter"),
        started(&mut guest, "containerd", "InactiveExit"),
    ];
    assert!(order[0] > 0 && order.is_sorted(), "{order:?}");

    let images_disk =
        guest.shell("journalctl -u containerd | grep -o 'image filesystem path .*' | grep -o '/[a-z0-9./]*'");
    assert_eq!(guest.shell(&format!("stat -c %a {0}; ls {0}/snapshots.redb | wc -l", images_disk.trim())), "700\n1\n");

    let inside = |command: &str| format!("ctr task exec --exec-id $RANDOM app /busybox {command}");
    let task = guest.shell("ctr task ls");
    guest.shell("systemctl restart mpkgfs-snapshotter");
    assert_eq!(guest.shell(&inside("cat /data/first")), first);
    guest.shell("systemctl reload mpkgfs-snapshotter-mount");
    assert_eq!(guest.shell(&inside("cat /data/second")), second);
    assert_eq!(guest.shell("ctr task ls"), task);

    let another = "ctr run --rm --snapshotter mpkgfs example.test/app:1 another /busybox stat -c %a:%u /data";
    assert_eq!(guest.shell(another), "2770:7\n");
}
