//! The snapshotter's units under a real systemd, beside containerd's own unit.
#![cfg(feature = "snapshotter")]

use crate::support::Scratch;
use crate::support::archive::{Layout, Tar};
use crate::support::engine::{Containerd, block_after};
use crate::support::vm::{Guest, Kernel};
use tar::EntryType;

/// Boots with containerd 2 and Docker in place, the manual's config, and an image in `app.tar`.
fn boot(scratch: &Scratch, first: &str, second: &str) -> Guest {
    let busybox = std::fs::read("/bin/busybox").expect("scripts/test installs busybox-static");
    let base = Tar::new().entry(EntryType::Regular, "busybox", "", 0o755, &busybox);
    let base = base.pax(&[("uid", b"7")]).directory("data", 0o2770).finish();
    let marked = Tar::new().pax(&[("SCHILY.xattr.user.mark", b"1")]).file("data/second", second).finish();
    Layout(&scratch.path("layout"))
        .image("example.test/app:1", &[base, Tar::new().file("data/first", first).finish(), marked]);
    scratch.write("guest/config.toml", Containerd::V2.config());
    let usr = Containerd::V2.folder();
    scratch.shell(&format!(
        "tar -cf guest/app.tar -C layout .; cp {0}/bin/c* {0}/bin/docker {0}/sbin/dockerd guest/",
        usr.display()
    ));
    let mut guest = Guest::boot(scratch, Kernel::Linux6_12);
    guest.shell(
        "for name in containerd containerd-shim-runc-v2 ctr; do mount --bind $name /usr/bin/$name; done
        cp config.toml /etc/containerd/
        mpkgfs init /var/lib/mpkgfs/images
        systemctl enable mpkgfs-snapshotter
        systemctl start containerd",
    );
    guest
}

#[test]
fn containers_keep_running_through_a_restart_of_the_snapshotter() {
    let (scratch, first, second) = (Scratch::new(), "1".repeat(100), "2".repeat(100));
    let mut guest = boot(&scratch, &first, &second);
    guest.shell(
        "ctr images import --snapshotter mpkgfs app.tar
        ctr run --detach --snapshotter mpkgfs example.test/app:1 app /busybox sleep 10000",
    );
    assert!(guest.shell("mpkgfs doctor").contains("which stores them"));
    let started = |guest: &mut Guest, unit: &str, event: &str| -> u64 {
        guest.shell(&format!("systemctl show --value -p {event}TimestampMonotonic {unit}")).trim().parse().unwrap()
    };
    let order = [
        started(&mut guest, "mpkgfs-snapshotter-mount", "ActiveEnter"),
        started(&mut guest, "mpkgfs-snapshotter", "ActiveEnter"),
        started(&mut guest, "containerd", "InactiveExit"),
    ];
    assert!(order[0] > 0 && order.is_sorted(), "{order:?}");

    let images_disk = "/var/lib/containerd/io.containerd.snapshotter.v1.mpkgfs";
    guest.shell(&format!("journalctl -u containerd | grep 'image filesystem path.*{images_disk}'"));
    assert_eq!(
        guest.shell(&format!("cd {images_disk}; stat -c %a . snapshots.redb /run/mpkgfs-snapshotter.sock")),
        "700\n600\n600\n"
    );

    let inside = |command: &str| format!("ctr task exec --exec-id $RANDOM app /busybox {command}");
    let task = guest.shell("ctr task ls");
    guest.shell("systemctl restart mpkgfs-snapshotter");
    assert_eq!(guest.shell(&inside("cat /data/first")), first);
    guest.shell("systemctl reload mpkgfs-snapshotter-mount");
    assert_eq!(guest.shell(&inside("cat /data/second")), second);
    assert_eq!(guest.shell("ctr task ls"), task);

    let another = "ctr run --rm --snapshotter mpkgfs example.test/app:1 another /busybox stat -c %a:%u /data";
    assert_eq!(guest.shell(another), "2770:7\n");

    // The units' sandbox must allow what mapping needs.
    let ids = "--uidmap 0:100000:65536 --gidmap 0:100000:65536 --remap-labels";
    guest.shell(&format!("ctr run --detach --snapshotter mpkgfs {ids} example.test/app:1 mapped /busybox sleep 10000"));
    let script = "stat -c %u / /data /data/first /data/second; cat /data/second > /data/new";
    assert_eq!(guest.shell(&format!("ctr task exec --exec-id a mapped /busybox sh -ec '{script}'")), "0\n7\n0\n0\n");
    let own_files = format!("cd {images_disk}; find snapshots -path '*/fs/*' -type f -printf '%f %U\\n'");
    assert_eq!(guest.shell(&own_files), "new 100000\n");
    guest.shell("ctr task rm --force mapped; ctr container rm mapped");
    guest.shell(&format!("timeout 120 sh -c 'while findmnt -r | grep {images_disk}/mapped; do sleep 1; done'"));

    guest.shell(&block_after("To upgrade:").replace("scripts/install", ""));
    guest.shell("systemctl is-active mpkgfs-snapshotter.service && systemctl is-active mpkgfs-snapshotter.socket");
    assert_eq!(guest.shell(&inside("cat /data/first")), first);

    // systemd starts the snapshotter for a call that comes to its socket.
    guest.shell("systemctl stop mpkgfs-snapshotter.service");
    guest.shell("timeout 120 sh -c 'until ctr snapshots --snapshotter mpkgfs prepare woken; do sleep 1; done'");
}

#[test]
fn at_shutdown_every_engines_containers_can_read_until_they_have_stopped() {
    let (scratch, first, second) = (Scratch::new(), "1".repeat(100), "2".repeat(100));
    let mut settings: serde_json::Value = serde_json::from_str(block_after("/etc/docker/daemon.json")).unwrap();
    // With live-restore, dockerd does not stop the containers itself.
    settings["live-restore"] = true.into();
    scratch.write("guest/daemon.json", settings.to_string());
    // The handler waits until a mount that nothing holds back would be gone.
    let handler = "/busybox sleep 15; /busybox cat /data/first /data/second > /out/$0; /busybox sync; exit";
    scratch.write("guest/out/main", format!("trap '{handler}' TERM; : > /out/$0; /busybox sleep 10000 & wait"));
    let mut guest = boot(&scratch, &first, &second);
    guest.shell(
        r#"mpkgfs import /var/lib/mpkgfs/images app.tar
        main=(/busybox sh -c "$(cat out/main)")

        mpkgfs register /var/lib/mpkgfs/images example.test/app:1
        ctr run --detach --snapshotter mpkgfs --runc-systemd-cgroup --cgroup kubepods.slice:cri-containerd:pod \
            --mount type=bind,src=/work/out,dst=/out,options=rbind example.test/app:1 pod "${main[@]}" pod

        systemd-run --unit docker -p Type=notify -p KillMode=process -p Delegate=yes -p After=containerd.service \
            ./dockerd --config-file /work/daemon.json --bridge none --iptables=false --ip6tables=false --userland-proxy=false
        ./docker load -i app.tar
        ./docker run --detach --network none -v /work/out:/out example.test/app:1 "${main[@]}" docker

        systemctl start mpkgfs@images
        podman --storage-driver overlay --storage-opt overlay.imagestore=/run/mpkgfs/images/containers-storage \
            run --detach --network none --stop-timeout 90 -v /work/out:/out example.test/app:1 "${main[@]}" podman
        timeout 120 sh -c 'until ls out/pod out/docker out/podman; do sleep 1; done'"#,
    );
    guest.power_off();
    // This replays the journal, and fails only because it had to.
    scratch.attempt_shell("e2fsck -fy work.img");
    for engine in ["pod", "docker", "podman"] {
        assert_eq!(
            scratch.shell(&format!("debugfs -R 'cat out/{engine}' work.img")),
            format!("{first}{second}"),
            "{engine}"
        );
    }
}
