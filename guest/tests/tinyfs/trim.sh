# shellcheck shell=bash
# Deleted files give the host its memory back, and their neighbours keep their bytes.
# where: host

held_mebibytes() {
    echo $(($(disk_stat disk data_bytes) >> 20))
}

holds_only_the_kept_file() {
    (($(held_mebibytes) < 4))
}

write_and_delete() {
    vm guest 'dd if=/dev/zero bs=1M count=32 | tr "\0" x >doomed && sync'
    assert test "$(held_mebibytes)" -ge 32
    vm guest 'rm doomed && sync'
}

test_fstrim_and_the_discard_option_free_host_memory() {
    serve disk --size 128M
    vm_start guest --socket disk
    vm guest 'head -c 1000000 /dev/urandom | tee kept >/tmp/kept'

    write_and_delete
    assert test "$(held_mebibytes)" -ge 32
    vm guest 'fstrim /mnt'
    assert holds_only_the_kept_file

    vm guest 'mount -o remount,discard /mnt && grep -q "tinyfs.*discard" /proc/mounts'
    write_and_delete
    eventually holds_only_the_kept_file

    vm guest 'echo 3 >/proc/sys/vm/drop_caches && cmp kept /tmp/kept'
    vm_stop guest
}
