# shellcheck shell=bash
# What cannot be mounted is refused, and the kernel's log says why.
# options: --size 16M --module loop
# tools: guest/tools/build

# shellcheck source=guest/tests/tinyfs/helpers.sh
source "${BASH_SOURCE[0]%/*}/helpers.sh"

# assert_refused WORDS MOUNT_ARGUMENT...: the mount fails, and tinyfs logs WORDS.
assert_refused() {
    dmesg -c >/dev/null
    assert_fails '' mount -t tinyfs "${@:2}" /mnt
    assert_contains "$1" "$(dmesg | grep tinyfs)"
}

# patch_superblock OFFSET BYTES: the bytes are written as printf's escapes.
patch_superblock() {
    printf '%b' "$2" | dd of=/dev/vda bs=1 seek="$1" conv=notrunc,fsync status=none
}

# Each test ends with a check of the disk, so one that spoils it must mend it.
format_disk() {
    mkfs.tinyfs -q /dev/vda
}

test_a_source_that_is_no_block_device() {
    unmount
    assert_refused 'block device' none
    assert_refused 'block device' /dev/null
}

test_a_device_without_tinyfs() {
    unmount
    dd if=/dev/zero of=/dev/vda bs=4K count=1 conv=fsync status=none
    assert_refused 'mkfs.tinyfs' /dev/vda
    format_disk
}

test_an_unknown_option() {
    unmount
    assert_refused colour -o colour=blue /dev/vda
}

test_a_later_version() {
    unmount
    patch_superblock 16 '\x09'
    assert_refused 'version 9' /dev/vda
    format_disk
}

test_an_unknown_feature() {
    unmount
    patch_superblock 20 '\x40'
    fscall reseal /dev/vda
    assert_refused 'incompatible feature bit 6' -o ro /dev/vda
    format_disk
}

test_an_unknown_write_feature_allows_only_reading() {
    echo text >file
    unmount
    patch_superblock 24 '\x80'
    fscall reseal /dev/vda
    assert_refused 'write feature bit 7' /dev/vda
    mount_disk -o ro
    assert_equal text "$(<file)"
    assert_fails '' mount -o remount,rw /mnt
    unmount
    format_disk
}

test_a_damaged_superblock() {
    unmount
    patch_superblock 48 '\x55\x55\x55'
    assert_refused checksum /dev/vda
    assert_fails 'needs cleaning' mount -t tinyfs /dev/vda /mnt
    format_disk
}

test_a_device_shorter_than_its_filesystem() {
    unmount
    head -c $((8 << 20)) /dev/vda >/tmp/half
    assert_refused 'the device only 2048' -o loop /tmp/half
}

test_a_zeroed_directory_block_is_an_error_and_not_a_loop() {
    mkdir directory
    fscall create directory/file 50
    unmount
    # Metadata blocks begin with their kind, and this directory has the only tree node.
    local offset
    for offset in $(strings -t d /dev/vda | awk '$1 % 4096 == 0 && $2 ~ /^node/ { print $1 }'); do
        dd if=/dev/zero of=/dev/vda bs=4K seek=$((offset / 4096)) count=1 conv=fsync status=none
    done
    mount_disk
    assert_fails 'needs cleaning' stat directory/file1
    assert_fails 'needs cleaning' fscall create directory/new 1
    unmount
    format_disk
}

test_mkfs_does_not_trust_the_device_to_be_blank() {
    fscall create old 100
    unmount
    format_disk
    mount_disk
    assert_equal '' "$(ls)"
    unmount
    random_file /tmp/garbage 1024
    for _ in {1..16}; do cat /tmp/garbage; done >/dev/vda
    format_disk
    mount_disk
    fscall create new 500
    cp /tmp/garbage file
    mount_afresh
    assert_equal 501 "$(find . -type f | wc -l)"
    cmp /tmp/garbage file
}

# A reader of the device fills its cache, on newer kernels with folios of many blocks.
test_reading_the_mounted_device_does_no_harm() {
    # The folios grow as the reading goes on, so the directory's blocks must lie far in.
    dd if=/dev/zero of=filler bs=1M count=8 status=none
    dd if=/dev/vda of=/dev/null bs=1M status=none
    fscall create file 500
    mount_afresh
    assert_equal 501 "$(find . -type f | wc -l)"
}
