# shellcheck shell=bash
# Runs in the guest. Each line on the second serial port is a script in base64, and each answer is a line
# with its status, its output and its messages.
set -eu

mount --bind /work/.installed/usr/local /usr/local
cp -P /work/.installed/usr/sbin/* /usr/sbin/
systemctl daemon-reload

exec 3<>/dev/ttyS1
stty raw -echo <&3
echo ready >&3
while read -r script <&3; do
    # New files each time, since a daemon from an earlier script may still hold the old ones.
    files=$(mktemp -d -p /run)
    base64 -d <<<"$script" >"$files/script"
    status=0
    (cd /work && HOME=/root exec bash -euo pipefail "$files/script") >"$files/out" 2>"$files/err" 3>&- || status=$?
    echo "$status $(base64 -w0 "$files/out") $(base64 -w0 "$files/err")" >&3
done
