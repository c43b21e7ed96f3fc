# shellcheck shell=bash
# podman over the units, set up as docs/containers.md says.

RUN=(podman run --rm --network none app:1 /bin/cat /message)

# An archive as `docker save` writes it, of an image that has cat.
make_image() {
    echo hello >message
    tar -chf layer.tar message -C / bin/cat lib64/ld-linux-x86-64.so.2 lib/x86_64-linux-gnu/libc.so.6
    jq -n --arg id "sha256:$(sha256sum layer.tar | cut -c-64)" \
        '{os: "linux", architecture: "amd64", rootfs: {type: "layers", diff_ids: [$id]}}' >config.json
    echo '[{"Config": "config.json", "RepoTags": ["app:1"], "Layers": ["layer.tar"]}]' >manifest.json
    tar -cf app.tar manifest.json config.json layer.tar
}

test_podman_runs_an_image_of_the_service_and_starts_without_it() {
    make_image
    mpkgfs import /var/lib/mpkgfs/images app.tar
    echo 'd /run/mpkgfs/images/containers-storage' >/etc/tmpfiles.d/mpkgfs-images.conf
    systemd-tmpfiles --create mpkgfs-images.conf
    mkdir -p /etc/mpkgfs
    echo OPTIONS=--allow-other >/etc/mpkgfs/images.conf
    cat >/etc/containers/storage.conf <<END
[storage]
driver = "overlay"
runroot = "/run/containers/storage"
graphroot = "/var/lib/containers/storage"
[storage.options]
additionalimagestores = ["/run/mpkgfs/images/containers-storage"]
END
    same "$(podman images --quiet)" ''
    systemctl start mpkgfs@images
    same "$("${RUN[@]}")" hello
    mapped=(podman run --rm --network none --uidmap 0:100000:65536 app:1 /bin/cat /message)
    if kernel_is 6.1; then
        podman save -o copy.tar app:1
        podman --storage-opt overlay.imagestore= load -i copy.tar
    fi
    same "$("${mapped[@]}")" hello
    systemctl stop mpkgfs@images
    rm /etc/containers/storage.conf
}

test_rootless_podman_runs_an_image_after_a_fresh_login() {
    make_image
    # On a whole system, udev does this.
    chmod 666 /dev/fuse
    systemctl start user@1000
    as_user mpkgfs import /home/user/.local/share/mpkgfs/images app.tar
    as_user systemctl --user enable mpkgfs-podman@images
    as_user mkdir -p /home/user/.config/containers
    as_user tee /home/user/.config/containers/storage.conf <<END
[storage]
driver = "overlay"
[storage.options]
additionalimagestores = ["/home/user/.local/share/mpkgfs-podman/images/containers-storage"]
END
    systemctl stop user@1000
    systemctl start user@1000
    eventually as_user systemctl --user is-active mpkgfs-podman@images
    same "$(as_user "${RUN[@]}")" hello

    as_user podman system migrate
    as_user systemctl --user restart mpkgfs-podman@images
    same "$(as_user "${RUN[@]}")" hello
    as_user systemctl --user disable --now mpkgfs-podman@images
    same "$(as_user podman images --quiet)" ''
    same "$(pgrep --count --uid user mpkgfs || true)" 0
    systemctl stop user@1000
}
