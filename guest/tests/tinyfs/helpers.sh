# shellcheck shell=bash
# What the tests of tinyfs share. They run in the guest, in a new filesystem at /mnt.
# shellcheck disable=SC2154 # in-guest sets $filesystem.

unmount() {
    cd /
    umount /mnt
}

mount_disk() {
    mount -t "$filesystem" "$@" /dev/vda /mnt
    cd /mnt || return
}

# After this, whatever a test reads comes from the disk.
mount_afresh() {
    unmount
    mount_disk -o rw
}

drop_caches() {
    sync
    echo 3 >/proc/sys/vm/drop_caches
}

# Prints the free blocks and inodes.
free_space() {
    sync
    stat -f -c '%f %d' /mnt
}

# random_file PATH KIBIBYTES
random_file() {
    dd if=/dev/urandom of="$1" bs=1K count="$2" status=none
}

# repeated CHARACTER COUNT
repeated() {
    local spaces
    printf -v spaces '%*s' "$2" ''
    echo "${spaces// /$1}"
}

# assert_zeros FILE BYTES: the file is that many zeros.
assert_zeros() {
    assert_equal "$2" "$(stat -c %s "$1")" "size of $1"
    cmp -n "$2" "$1" /dev/zero
}

# fill_disk FILE
fill_disk() {
    assert_fails 'No space left' dd if=/dev/zero of="$1" bs=1M
}

# disk_counter FIELD: of /sys/block/vda/stat. 1 counts reads and 5 writes.
disk_counter() {
    local fields
    read -ra fields </sys/block/vda/stat
    echo "${fields[$1 - 1]}"
}
