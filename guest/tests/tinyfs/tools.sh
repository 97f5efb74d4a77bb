# shellcheck shell=bash
# mkfs.tinyfs and fsck.tinyfs against the kernel: each side reads what the other wrote.
#
# needs: getfattr
# options: --fs none --size 64M --copy tests/tinyfs/samples

load_sample() {
    gzip -dc /host/samples/version-1.img.gz | dd of=/dev/vda bs=1M conv=fsync 2>/dev/null
    mount -t tinyfs /dev/vda /mnt
}

describe() (
    cd "$1" || exit
    find . ! -type d -exec stat -c '%N %f %h %u:%g %s %t:%T %Y' {} + | sort
    find . -type d -exec stat -c '%n %f %h %u:%g %Y' {} + | sort
    find . -type f -exec md5sum {} + | sort
    getfattr --dump tagged
)

test_the_kernel_reads_the_sample_of_version_1() {
    load_sample
    assert_equal "$(seq 2000)" "$(cat /mnt/link/numbers)"
    assert_equal '640 1234:5678 4102444800' "$(stat -c '%a %u:%g %Y' /mnt/hard-link)"
    assert_equal '12c:11170' "$(stat -c %t:%T /mnt/device)"
    assert_equal $'first\nsecond' "$(cat /mnt/journaled)"
    umount /mnt
    # The mount has deleted the orphan, which was the fourteenth.
    assert_contains 'inodes in use: 13,' "$(fsck.tinyfs -n /dev/vda)"
}

test_the_kernel_reads_and_changes_what_mkfs_copied() {
    local expected
    load_sample
    expected=$(describe /mnt)
    truncate -s 8M /tmp/copy.img
    mkfs.tinyfs -q -d /mnt /tmp/copy.img
    umount /mnt
    dd if=/tmp/copy.img of=/dev/vda bs=1M conv=fsync 2>/dev/null
    mount -t tinyfs /dev/vda /mnt
    assert_equal "$expected" "$(describe /mnt)"
    (cd /mnt && rm -r -- *)
    umount /mnt
    assert_contains 'inodes in use: 1,' "$(fsck.tinyfs -n /dev/vda)"
}

# mkfs may use the blocks that the kernel keeps in reserve.
test_a_file_grows_within_its_last_block_when_mkfs_left_none_free() {
    local size
    mkdir /tmp/folder
    truncate -s 1M /tmp/full.img
    mkfs.tinyfs -q /tmp/full.img
    dd if=/tmp/full.img of=/dev/vda bs=1M conv=fsync 2>/dev/null
    mount -t tinyfs -o ro /dev/vda /mnt
    size=$(($(stat -f -c %f /mnt) * 4096 - 100))
    umount /mnt
    head -c "$size" /dev/urandom >/tmp/folder/file
    mkfs.tinyfs -q -d /tmp/folder /tmp/full.img
    dd if=/tmp/full.img of=/dev/vda bs=1M conv=fsync 2>/dev/null

    mount -t tinyfs /dev/vda /mnt
    assert_equal 0 "$(stat -f -c %f /mnt)" 'free blocks'
    echo more | tee -a /mnt/file >>/tmp/folder/file
    sync /mnt/file
    umount /mnt
    mount -t tinyfs /dev/vda /mnt
    cmp /mnt/file /tmp/folder/file
    umount /mnt
}

test_a_mounted_device_is_not_written() {
    load_sample
    assert_fails 'it is mounted' mkfs.tinyfs /dev/vda
    assert_fails 'it is mounted' fsck.tinyfs -y /dev/vda
}
