# shellcheck shell=bash
# run-case.sh SCRIPT FUNCTION: runs one case in the guest, in a folder of its own, with the helpers below.
# /work/tree.tar holds /work/tree, which has a file `large`, a folder `small` and the program `cat`.
set -Eeuo pipefail
trap 'echo "${BASH_SOURCE[0]}:$LINENO failed: $BASH_COMMAND" >&2' ERR

# fails_with TEXT COMMAND...: the command exits 1, and says TEXT. All that it said is left in the file `said`.
fails_with() {
    local status=0
    "${@:2}" >said 2>&1 || status=$?
    [ "$status" = 1 ] && grep -qaF -- "$1" said && return
    echo "expected '$1' and status 1 from '${*:2}', which exited $status: $(tail -c 2000 said)" >&2
    return 1
}

same() {
    [ "$1" = "$2" ] && return
    echo "found '$1', expected '$2'" >&2
    return 1
}

# Waits for something that is bound to happen.
eventually() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        [ "$SECONDS" -lt "$deadline" ] || return 1
        sleep 0.5
    done
}

is_mounted() { grep -q " $(realpath -ms "$1") .* - fuse.mpkgfs " /proc/self/mountinfo; }
is_not_mounted() { ! is_mounted "$1"; }
kernel_is() { [[ $(uname -r) == "$1".* ]]; }

# status_of MOUNTPOINT FIELD
status_of() { mpkgfs status "$1" --json | jq -er ".[0].$2"; }

# has_new_server MOUNTPOINT OLD_PID
has_new_server() {
    local now
    now=$(status_of "$1" server_pid) && [ "$now" != "$2" ]
}

as_user() { setpriv --reuid user --regid user --init-groups env HOME=/home/user XDG_RUNTIME_DIR=/run/user/1000 "$@"; }

drop_caches() {
    sync
    echo 3 >/proc/sys/vm/drop_caches
}

# shellcheck source=/dev/null
. "/work/vm/$1.sh"
mkdir -p "/work/$2/mnt"
cd "/work/$2"
"$2"
