# shellcheck shell=bash
# The device fails writes of file data. TEST_FAULT_OPERATIONS and TEST_SEED make
# the random run longer or different.
# where: host
# needs: xfs_io
# tools: guest/tools/build
# shellcheck disable=SC2016 # The guest's shell expands its commands.

readonly EIO='Input/output error'

# Every byte of the disk starts as one that no test writes.
start_on_a_dirty_disk() {
    head -c 16M /dev/zero | tr '\0' '\252' >base
    mkfs-tinyfs -q base
    serve disk --image base
    vm_start guest --socket disk --with xfs_io --with fsfault
    vm guest 'cd /'
}

# Prints where on the disk FILE begins, in bytes.
start_of() {
    [[ $(vm guest "xfs_io -c fiemap $1") =~ \]:\ ([0-9]+)\.\. ]]
    echo $((BASH_REMATCH[1] * 512))
}

check_and_mount_again() {
    vm guest 'grep -q "^/dev/vda /mnt tinyfs rw" /proc/mounts'
    vm guest 'umount /mnt && fsck.tinyfs -n /dev/vda && mount -t tinyfs /dev/vda /mnt'
}

test_only_the_write_or_its_files_next_fsync_fails() {
    start_on_a_dirty_disk
    vm guest 'xfs_io -f -c "falloc 0 8k" /mnt/bad'
    radixblk fault disk error --on write --range "$(start_of /mnt/bad)+8K"

    assert_fails "$EIO" vm guest 'xfs_io -d -c "pwrite 4k 4k" /mnt/bad'
    vm guest 'xfs_io -c "pwrite -q 0 4k" /mnt/bad && sync'
    vm guest 'seq 9999 | dd of=/mnt/good conv=fsync'
    # The error waits for an fsync, and is told once.
    vm guest 'truncate -s 9000 /mnt/bad'
    assert_fails "$EIO" vm guest 'xfs_io -c fsync /mnt/bad'
    vm guest 'xfs_io -c fsync /mnt/bad'
    check_and_mount_again
    vm guest 'seq 9999 | cmp - /mnt/good && head -c 9000 /dev/zero | cmp - /mnt/bad'

    # A truncate cannot zero what it cut off, and an append cannot overwrite it.
    radixblk fault disk clear
    radixblk fault disk error --on write --range "$(start_of /mnt/good)+4K"
    assert_fails "$EIO" vm guest 'truncate -s 2 /mnt/good'
    assert_fails "$EIO" vm guest 'xfs_io -c "pwrite -q -S 0 2 8k" -c fsync /mnt/good'
    radixblk fault disk clear
    check_and_mount_again
    assert_equal 1 "$(vm guest 'tr -d "\0" </mnt/good')"
    vm_stop guest
}

# fail_at_random RANGE FSFAULT_ARGUMENT...
fail_at_random() {
    local seed=${TEST_SEED:-1} output
    radixblk fault disk error --on write --range "$1" --probability 20% --seed "$seed"
    output=$(vm guest "fsfault $seed ${*:2}") || fail "$output"
    echo "$output"
    assert test "${output%% *}" -gt 10
    radixblk fault disk clear
    check_and_mount_again
}

# Tree nodes lie among the data, and their writes must be spared.
test_random_errors_never_show_other_bytes() {
    local operations=${TEST_FAULT_OPERATIONS:-1500} data
    start_on_a_dirty_disk
    # This file's nodes lie behind it.
    vm guest 'xfs_io -f -c "falloc 0 1m" /mnt/big'
    data=$(start_of /mnt/big)
    fail_at_random "$data+1M" $((operations / 5)) in-place 256 /mnt/big
    # These have none, because an inode holds seven extents.
    vm guest 'rm /mnt/big && sync'
    fail_at_random "$data..16M" "$operations" reshape 7 /mnt/a /mnt/b /mnt/c
    vm_stop guest
}
