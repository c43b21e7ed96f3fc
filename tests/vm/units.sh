# shellcheck shell=bash
# The units, as scripts/install leaves them.

property() { systemctl show --value --property "$2" "$1"; }
has_restarted_once() { [ "$(property "$1" NRestarts) $(property "$1" ActiveState)" = '1 active' ]; }
serves() { cmp "$1/layers/tree.tar/large" /work/tree/large; }
fill() { mpkgfs import "/var/lib/mpkgfs/$1" /work/tree.tar; }

# Checks a file that was opened as descriptor 5 before the server was replaced, and closes it.
open_file_goes_on() {
    drop_caches
    cmp - /work/tree/large <&5
    exec 5<&-
}

test_the_service_mounts_after_the_network_and_stops_cleanly() {
    fill plain
    systemctl start mpkgfs@plain
    serves /run/mpkgfs/plain
    same "$(property network-online.target ActiveState)" active
    systemctl stop mpkgfs@plain
    is_not_mounted /run/mpkgfs/plain
    same "$(property mpkgfs@plain Result)" success
}

test_systemctl_reload_runs_the_binary_now_installed_or_leaves_the_old_server() {
    fill reloaded
    point=/run/mpkgfs/reloaded binary=/usr/local/bin/mpkgfs
    systemctl start mpkgfs@reloaded
    holder=$(property mpkgfs@reloaded MainPID) server=$(status_of $point server_pid)
    same "$(status_of $point pid)" "$holder"
    exec 5<$point/layers/tree.tar/large

    cp $binary $binary.new
    mv $binary.new $binary
    systemctl reload mpkgfs@reloaded
    has_new_server $point "$server"
    server=$(status_of $point server_pid)
    [ "/proc/$server/exe" -ef $binary ]

    mv $binary $binary.good
    trap 'mv /usr/local/bin/mpkgfs{.good,}' EXIT
    cp /bin/false $binary
    fails_with '' $binary.good reload $point
    same "$($binary.good status $point --json | jq '.[0].server_pid')" "$server"
    mv $binary.good $binary
    trap - EXIT

    open_file_goes_on
    same "$(property mpkgfs@reloaded MainPID)" "$holder"
    systemctl stop mpkgfs@reloaded
}

test_a_mount_keeps_within_the_memory_of_its_cgroup() {
    point=/run/mpkgfs/bounded
    # Each binary is a module with one custom section of 2 MiB, whose size is 0x200002 in LEB128.
    for number in {10..49}; do
        { printf '\0asm\1\0\0\0\0\x82\x80\x80\1\1x'; head -c 2M < <(yes "$number"); } >"$number.wasm"
    done
    mpkgfs import /var/lib/mpkgfs/bounded ./*.wasm
    mkdir -p /etc/mpkgfs
    echo 'OPTIONS=--metrics 127.0.0.1:9742' >/etc/mpkgfs/bounded.conf
    systemctl set-property --runtime mpkgfs@bounded MemoryMax=48M MemorySwapMax=0
    systemctl start mpkgfs@bounded
    for binary in *.wasm; do
        cmp "$binary" "$point/files/$binary"
    done
    exec 5<>/dev/tcp/127.0.0.1/9742
    printf 'GET /metrics HTTP/1.0\r\n\r\n' >&5
    same "$(grep ^mpkgfs_memory_budget_bytes <&5)" "mpkgfs_memory_budget_bytes $((16 << 20))"
    same "$(status_of $point restarts)" 0
    systemctl stop mpkgfs@bounded
}

test_a_server_that_is_killed_for_memory_does_not_stop_the_service() {
    fill starved
    point=/run/mpkgfs/starved
    systemctl start mpkgfs@starved
    holder=$(property mpkgfs@starved MainPID) server=$(status_of $point server_pid)
    exec 5<$point/layers/tree.tar/large

    echo 1000 >"/proc/$server/oom_score_adj"
    echo f >/proc/sysrq-trigger
    eventually journalctl --unit mpkgfs@starved --grep 'OOM killer' --quiet
    eventually has_new_server $point "$server"
    open_file_goes_on
    same "$(property mpkgfs@starved MainPID) $(property mpkgfs@starved ActiveState)" "$holder active"
    systemctl stop mpkgfs@starved
}

test_the_service_mounts_again_after_its_holder_is_killed() {
    fill killed
    systemctl start mpkgfs@killed
    kill -KILL "$(property mpkgfs@killed MainPID)"
    eventually has_restarted_once mpkgfs@killed
    serves /run/mpkgfs/killed
    systemctl stop mpkgfs@killed
    is_not_mounted /run/mpkgfs/killed
}

test_the_gc_service_frees_a_removed_item() {
    fill collected
    mpkgfs rm /var/lib/mpkgfs/collected files/tree.tar
    systemctl start mpkgfs-gc@collected.service
    same "$(find /var/lib/mpkgfs/collected/objects -type f)" ''
}

test_the_example_units_mount_at_once_or_at_first_use() {
    fill store
    cp /usr/local/share/doc/mpkgfs/examples/srv-store.* /etc/systemd/system/
    systemctl daemon-reload
    systemctl start srv-store.mount
    serves /srv/store
    systemctl stop srv-store.mount

    systemctl start srv-store.automount
    for _ in first again; do
        is_not_mounted /srv/store
        serves /srv/store
        systemctl stop srv-store.mount
    done
    systemctl stop srv-store.automount
}

test_an_fstab_automount_mounts_at_first_use_outlives_its_server_and_expires() {
    fill listed
    options=allow_other,nofail,x-systemd.automount,x-systemd.idle-timeout=2
    echo "/var/lib/mpkgfs/listed /srv/listed fuse.mpkgfs $options 0 0" >>/etc/fstab
    systemctl daemon-reload
    systemctl start srv-listed.automount
    is_not_mounted /srv/listed

    exec 5</srv/listed/layers/tree.tar/large
    kill -KILL "$(status_of /srv/listed server_pid)"
    eventually serves /srv/listed
    mpkgfs reload /srv/listed
    open_file_goes_on
    eventually is_not_mounted /srv/listed
    serves /srv/listed
    systemctl stop srv-listed.automount
}

test_an_ordinary_users_service_mounts_reloads_and_outlives_its_server() {
    point=/run/user/1000/mpkgfs/own
    server_pid() { as_user mpkgfs status $point --json | jq -e '.[0].server_pid'; }
    # On a whole system, udev does this.
    chmod 666 /dev/fuse
    systemctl start user@1000
    as_user mpkgfs import /home/user/.local/share/mpkgfs/own /work/tree.tar
    as_user systemctl --user start mpkgfs@own

    server=$(server_pid)
    as_user systemctl --user reload mpkgfs@own
    [ "$(server_pid)" != "$server" ]
    kill -KILL "$(server_pid)"
    eventually as_user cmp $point/layers/tree.tar/large /work/tree/large
    same "$(as_user systemctl --user show --value --property NRestarts mpkgfs@own)" 0
    as_user systemctl --user stop mpkgfs@own
    is_not_mounted $point
    systemctl stop user@1000
}
