# shellcheck shell=bash
# Injected errors and power cuts, as a running guest meets them.
# where: host
# shellcheck disable=SC2016 # The guest's shell expands its commands.

readonly EIO='Input/output error'

# recover: with the disk working again, the filesystem is clean and has what was synced.
recover() {
    vm guest 'umount /mnt && fsck.tinyfs -n /dev/vda && mount -t tinyfs /dev/vda /mnt'
    vm guest 'seq 9999 | cmp - /mnt/kept && rm -f /mnt/new* && sync'
}

# assert_turns_read_only: an fsync fails, and after it every change is refused.
assert_turns_read_only() {
    assert_fails "$EIO" vm guest 'dd if=/mnt/kept of=/mnt/new conv=fsync'
    assert_fails 'Read-only file system' vm guest 'touch /mnt/newer'
}

test_errors_reach_the_guest_and_tinyfs_survives_them() {
    local operation keep
    serve disk --size 64M --volatile-cache
    vm_start guest --socket disk
    vm guest 'cd / && seq 9999 >/mnt/kept && sync && echo 3 >/proc/sys/vm/drop_caches'

    radixblk fault disk error --on read
    assert_fails "$EIO" vm guest 'dd if=/dev/vda of=/dev/null skip=100000 count=1'
    assert_fails "$EIO" vm guest 'cat /mnt/kept'
    radixblk fault disk clear
    recover

    for operation in write flush; do
        radixblk fault disk error --on "$operation"
        assert_turns_read_only
        radixblk fault disk clear
        recover
    done

    # The failed flush leaves writes in the cache for the cut to take.
    for keep in none random; do
        radixblk fault disk error --on flush
        assert_turns_read_only
        assert grep -qE '[1-9][0-9]* (kept|lost|torn)' <(radixblk power-cut disk --keep "$keep" --seed 1 2>&1)
        radixblk fault disk clear
        radixblk power-on disk
        recover
    done

    radixblk power-cut disk
    assert_fails "$EIO" vm guest 'dd if=/mnt/kept of=/mnt/new conv=fsync'
    radixblk power-on disk
    recover
    vm_stop guest
}
