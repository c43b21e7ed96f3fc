# shellcheck shell=bash
# Repositories whose objects the kernel verifies.

largest_object() { find "$1/objects" -type f -printf '%s %p\n' | sort -n | tail -1 | cut -d' ' -f2; }

# The kernel enforces on every object the digest that is its name.
all_are_sealed() {
    find "$1/objects" -type f -exec fsverity measure {} + >measured
    [ -s measured ]
    sed -E 's|^[^:]*:(..)(.*) .*/\1/\2$|ok|' measured | sort -u | diff - <(echo ok)
}

unseal() {
    local file
    for file; do
        cp "$file" copy
        mv copy "$file"
    done
}

# Changes a block on the disk, as no program could through the filesystem.
damage_block_100() {
    # This must never happen to a disk other than the guest's.
    same "$(hostname) $(findmnt -no SOURCE /work)" 'guest /dev/vda'
    sync
    local block
    block=$(debugfs -R "bmap <$(stat -c %i "$1")> 100" /dev/vda 2>/dev/null)
    dd if=/dev/zero of=/dev/vda bs=4096 seek="$block" count=1 oflag=direct status=none
    drop_caches
}

make_sealed() {
    mpkgfs init repo --verity "$@"
    mpkgfs import repo /work/tree.tar
}

test_init_verity_seals_every_object_under_either_hash_and_cfsctl_agrees() {
    for hash in sha256 sha512; do
        rm -rf repo
        make_sealed --hash $hash
        mpkgfs init repo --verity --hash $hash
        all_are_sealed repo
        mpkgfs cat repo files/tree.tar | cmp - /work/tree.tar
        mpkgfs fsck repo
        /work/cfsctl --repo repo --require-verity fsck
    done
}

test_init_verity_says_why_a_filesystem_cannot_and_its_remedy_works() {
    mpkgfs init repo
    fails_with 'already, without fs-verity' mpkgfs init repo --verity

    fails_with 'ext4, f2fs or btrfs' mpkgfs init /run/repo --verity
    [ ! -e /run/repo ]

    modprobe loop
    # tune2fs would be bad advice here: it cannot help, and Linux 6.1 would no longer mount the result.
    mkfs.ext4 -q -b 1024 small-blocks.img 16M
    mount small-blocks.img mnt
    fails_with '-b 4096' mpkgfs init mnt/repo --verity
    if ! kernel_is 6.1; then
        tune2fs -O verity "$(findmnt -no SOURCE mnt)"
        fails_with '-b 4096' mpkgfs init mnt/repo --verity
    fi
    umount mnt

    mkfs.ext4 -q -b 4096 plain.img 16M
    mount plain.img mnt
    fails_with "tune2fs -O verity $(findmnt -no SOURCE mnt)" mpkgfs init mnt/repo --verity
    tune2fs -O verity "$(findmnt -no SOURCE mnt)"
    mpkgfs init mnt/repo --verity
    fsverity measure mnt/repo/meta.json
    umount mnt
}

test_a_changed_block_gives_eio_until_an_import_heals_it() {
    make_sealed
    damage_block_100 "$(largest_object repo)"
    mpkgfs mount repo mnt
    fails_with 'Input/output error' cp mnt/layers/tree.tar/large copy
    diff -r mnt/layers/tree.tar/small /work/tree/small
    fails_with files/tree.tar mpkgfs fsck repo

    same "$(mpkgfs import repo /work/tree.tar --json | jq '.[0].healed_objects')" 1
    cmp mnt/layers/tree.tar/large /work/tree/large
    all_are_sealed repo
    mpkgfs unmount mnt
}

test_fsck_reports_objects_without_verity_and_an_import_heals_them() {
    make_sealed
    # A member's data, under a seal that does not vouch for its name; and the stream itself.
    large=$(largest_object repo)
    unseal "$large" "$(realpath repo/streams/refs/tree.tar)"
    fsverity enable --salt 00 "$large"
    fails_with 'lacks the fs-verity' mpkgfs fsck repo --json
    same "$(grep -c 'lacks the fs-verity' said)" 2
    grep -q files/tree.tar said
    mpkgfs cat repo files/tree.tar | cmp - /work/tree.tar

    same "$(mpkgfs import repo /work/tree.tar --json | jq '.[0].healed_objects')" 2
    all_are_sealed repo
    mpkgfs fsck repo
}

test_an_import_heals_an_image_that_lost_every_seal() {
    /work/cfsctl --repo repo init
    mpkgfs import repo /work/images/oci-archive.tar --name app:1
    all_are_sealed repo
    unseal repo/objects/*/*
    fails_with images/app@1 mpkgfs fsck repo
    mpkgfs import repo /work/images/oci-archive.tar --name app:1
    all_are_sealed repo
    mpkgfs fsck repo
}

test_an_object_without_verity_is_still_checked_with_passthrough_too() {
    make_sealed
    large=$(largest_object repo)
    unseal "$large"
    dd if=/dev/zero of="$large" bs=4096 seek=100 count=1 conv=notrunc status=none
    mpkgfs mount repo mnt --passthrough
    fails_with 'Input/output error' cp mnt/layers/tree.tar/large copy
    mpkgfs unmount mnt
}

test_nothing_unsealed_is_added_to_a_sealed_repository_without_meta_json() {
    for hash in sha256 sha512; do
        mkdir $hash
        tar -C $hash -xf /work/repos/cfsctl-$hash.tar.gz
        rm $hash/meta.json
        objects=("$hash"/objects/*/*)
        # The first object is no witness: something that knew no better may have put it there.
        for object in "${objects[@]:1}"; do fsverity enable --hash-alg $hash "$object"; done
        mpkgfs import $hash /work/tree.tar
        fails_with "${objects[0]#*/objects/}" mpkgfs fsck $hash
        fsverity enable --hash-alg $hash "${objects[0]}"
        all_are_sealed $hash
        [ ! -e $hash/meta.json ]
    done
}

test_passthrough_leaves_reading_and_checking_to_a_kernel_that_has_it() {
    make_sealed
    mpkgfs mount repo mnt --passthrough --log-file log 2>said
    cmp mnt/layers/tree.tar/large /work/tree/large
    read_by_server=$(awk '/^rchar/ { print $2 }' "/proc/$(status_of mnt server_pid)/io")
    if kernel_is 6.1; then
        grep -q passthrough said log
        [ "$read_by_server" -ge $((3 << 20)) ]
    else
        [ "$read_by_server" -lt $((1 << 20)) ]
    fi
    damage_block_100 "$(largest_object repo)"
    fails_with 'Input/output error' cp mnt/layers/tree.tar/large copy
    mpkgfs unmount mnt
}
