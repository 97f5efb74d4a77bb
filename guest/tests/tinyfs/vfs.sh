# shellcheck shell=bash
# The objects of the VFS, each shown at work on tinyfs. docs/tour.md explains them.
# options: --size 64M --module loop

# shellcheck source=guest/tests/tinyfs/helpers.sh
source "${BASH_SOURCE[0]%/*}/helpers.sh"

test_the_type_is_registered_while_the_module_is_loaded() {
    # Without "nodev" in front: it needs a block device.
    assert grep -qx $'\ttinyfs' /proc/filesystems
    echo kept >file
    assert_fails '' rmmod tinyfs
    unmount
    rmmod tinyfs
    assert_fails '' grep tinyfs /proc/filesystems /proc/slabinfo
    assert_fails 'No such device' mount -t tinyfs /dev/vda /mnt
    insmod /lib/modules/tinyfs.ko
    mount_disk
    assert_equal kept "$(<file)"
}

test_two_superblocks_are_independent() {
    # The second lives in a file of the first.
    truncate -s 16M image
    "mkfs.$filesystem" -q image
    mkdir inner
    mount -t "$filesystem" -o loop image inner
    echo outer >file
    echo inner >inner/file
    assert test "$(stat -c %d file)" != "$(stat -c %d inner/file)"
    assert_fails 'cross-device' ln file inner/link
    mount -o remount,ro inner
    echo more >>file
    assert_equal inner "$(<inner/file)"
    umount inner
    "fsck.$filesystem" -n image
}

test_two_mounts_of_one_device_share_a_superblock() {
    mkdir /tmp/second
    mount -t "$filesystem" /dev/vda /tmp/second
    echo shared >file
    assert test file -ef /tmp/second/file
    unmount
    assert_equal shared "$(</tmp/second/file)"
}

test_remount_switches_between_writable_and_read_only() {
    exec 4>file
    echo before >&4
    assert_fails busy mount -o remount,ro /mnt
    exec 4>&-
    mount -o remount,ro /mnt
    assert_fails 'Read-only' touch other
    # All is on the disk by now.
    "fsck.$filesystem" -n /dev/vda
    mount -o remount,rw /mnt
    echo after >>file
    mount_afresh
    assert_equal $'before\nafter' "$(<file)"
}

test_freeze_holds_writers_and_leaves_a_whole_image() {
    echo before >file
    fsfreeze --freeze /mnt
    echo after >>file &
    local writer=$! contents
    eventually grep -q '^State:.D' "/proc/$writer/status"
    contents=$(<file)
    dd if=/dev/vda of=/tmp/frozen bs=1M iflag=direct status=none
    fsfreeze --unfreeze /mnt
    wait "$writer"
    assert_equal before "$contents"
    assert_equal $'before\nafter' "$(<file)"

    mkdir copy
    mount -t "$filesystem" -o loop /tmp/frozen copy
    assert_equal before "$(<copy/file)"
    umount copy
    rm /tmp/frozen
}

test_a_read_only_mount_writes_nothing() {
    echo text >file
    unmount
    local writes
    writes=$(disk_counter 5)
    mount_disk -o ro
    assert_equal text "$(<file)"
    assert_fails 'Read-only' rm -f file
    assert_fails 'Read-only' mkdir folder
    assert_fails 'Read-only' chmod 600 file
    unmount
    assert_equal "$writes" "$(disk_counter 5)" writes
}

test_nosuid_ignores_the_set_user_id_bit() {
    # With -p, bash keeps the user that it was started as.
    cp "$BASH" bash
    chown 1 bash
    chmod 4755 bash
    assert_equal 1 "$(./bash -pc "echo \$EUID")"
    mount -o remount,nosuid /mnt
    assert_equal 0 "$(./bash -pc "echo \$EUID")"
}

test_noexec_refuses_programs() {
    cp /bin/busybox echo
    assert_equal ran "$(./echo ran)"
    mount -o remount,noexec /mnt
    assert_fails 'Permission denied' ./echo ran
}

test_a_device_file_reaches_its_driver_unless_nodev() {
    mknod full c 1 7
    mknod disk b $((0x$(stat -c %t /dev/vda))) 0
    mount_afresh
    assert_fails 'No space left' dd if=/dev/zero of=full count=1
    assert_equal $((64 << 20)) "$(blockdev --getsize64 disk)"
    mount -o remount,nodev /mnt
    assert_fails 'Permission denied' head -c1 full
}

test_a_bind_mount_shows_a_subtree_with_flags_of_its_own() {
    mkdir -p tree/branch view
    mount --bind tree/branch view
    mount -o remount,bind,ro view
    echo leaf >tree/branch/file
    assert test view/file -ef tree/branch/file
    assert_fails 'Read-only' rm -f view/file
    assert_fails busy rmdir view
    # The mount holds a dentry, not a path.
    mv tree moved
    assert_equal leaf "$(<view/file)"
}

test_a_mount_namespace_keeps_its_mounts_to_itself() {
    mkdir tree view
    echo leaf >tree/file
    assert_equal leaf "$(unshare -m sh -c 'mount --bind tree view && cat view/file && echo new >view/made')"
    assert_equal '' "$(ls view)"
    assert_equal new "$(<tree/made)"
}

test_chroot_moves_the_root_of_one_task() {
    mkdir -p jail/bin
    cp /bin/busybox jail/bin
    cp -a /lib /lib64 jail
    echo inside >jail/file
    echo outside >file
    ln -s /file jail/absolute
    assert_equal $'inside\ninside' "$(chroot jail /bin/busybox cat /../file /absolute)"
}

test_a_working_directory_follows_renames_and_outlives_removal() {
    mkdir -p old/inner elsewhere
    cd old/inner || return
    mv /mnt/old/inner /mnt/elsewhere/new
    assert_equal /mnt/elsewhere/new "$(readlink /proc/self/cwd)"
    assert test .. -ef /mnt/elsewhere
    assert_fails busy umount /mnt
    rmdir /mnt/elsewhere/new
    assert_equal 0 "$(stat -c %h .)" links
    assert_fails 'No such file' touch file
}

test_two_dentries_lead_to_one_inode() {
    echo one >first
    ln first second
    exec 4<first 5<second
    assert_equal '/mnt/first /mnt/second' "$(readlink /proc/self/fd/4) $(readlink /proc/self/fd/5)"
    chmod 600 first
    echo two >>first
    assert_equal "$(stat -c %i first) 600 2 8" "$(stat -c '%i %a %h %s' second)"
    rm first
    assert_equal '/mnt/first (deleted)' "$(readlink /proc/self/fd/4)"
    assert_equal 1 "$(stat -c %h second)" links
}

negative_dentries() {
    cut -f5 /proc/sys/fs/dentry-state
}

test_a_failed_lookup_leaves_a_negative_dentry() {
    local before number
    before=$(negative_dentries)
    for number in {1..200}; do
        assert test ! -e "absent$number"
    done
    assert test $(($(negative_dentries) - before)) -ge 200
    # Each way of making a name must turn its dentry positive.
    echo text >absent1
    ln absent1 absent2
    ln -s absent1 absent3
    mv absent2 absent4
    assert_equal $'text\ntext\ntext' "$(cat absent1 absent3 absent4)"
}

test_dup_and_fork_share_a_position_and_a_second_open_does_not() {
    local line
    printf '%s\n' one two three four >file
    exec 4<file 5<&4 6<file
    read -r line <&4
    read -r line <&5
    assert_equal two "$line" 'after dup'
    (read -r line <&4)
    read -r line <&4
    assert_equal four "$line" 'after fork'
    read -r line <&6
    assert_equal one "$line" 'second open'
}
