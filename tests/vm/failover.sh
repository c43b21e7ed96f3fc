# shellcheck shell=bash
# Replacing the server of a live mount, on a kernel that can resend requests and on one that cannot.

mount_tree() {
    mpkgfs import repo /work/tree.tar
    mpkgfs mount repo mnt --log-file log "$@"
}

test_what_a_program_holds_goes_on_through_a_kill_and_a_reload() {
    mount_tree
    python3 /work/vm/readers.py hold mnt
    mpkgfs unmount mnt
}

test_files_that_are_passed_through_go_on_too() {
    mpkgfs init repo --verity
    mount_tree --passthrough
    python3 /work/vm/readers.py hold mnt
    mpkgfs unmount mnt
}

test_kills_under_readers_cost_no_wrong_byte_and_no_hang() {
    mount_tree
    if kernel_is 6.1; then leeway=(--requests-may-fail); else leeway=(); fi
    python3 /work/vm/readers.py kill mnt "${leeway[@]}"
    diff -r mnt/layers/tree.tar /work/tree
    mpkgfs unmount mnt
}

test_when_holder_and_server_are_killed_readers_get_an_error_and_the_next_mount_works() {
    mount_tree
    exec 5<mnt/layers/tree.tar/large
    kill -KILL "$(status_of mnt pid)" "$(status_of mnt server_pid)"
    fails_with '' cp /dev/fd/5 copy
    exec 5<&-
    mpkgfs mount repo mnt
    cmp mnt/layers/tree.tar/large /work/tree/large
    mpkgfs unmount mnt
    is_not_mounted mnt
}
