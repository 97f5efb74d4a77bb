# shellcheck shell=bash
# What one guest leaves on a disk, the next one finds.
# where: host

test_a_source_tree_and_a_large_file_reach_a_second_vm() {
    local checksums='find . -type f | LC_ALL=C sort | xargs md5sum'
    select_kernel 6.1
    mkdir tree
    cp -r "$kernel_build"/../*-common/include/{uapi,net} tree
    assert test "$(find tree -type f | wc -l)" -ge 1000
    head -c 100M /dev/urandom >tree/large
    serve disk --size 1G
    run_guest --socket disk --copy tree -- cp -r /host/tree .
    run_guest --socket disk -- sh -c "cd tree && $checksums" >found
    (cd tree && sh -c "$checksums") | diff - found
}

test_ext4_on_a_partition_gives_memory_back_by_fstrim() {
    serve disk --size 1G
    vm_start guest --socket disk --fs none --with mkfs.ext4 --with e2fsck
    vm guest 'printf "n\np\n1\n2048\n\nw\n" | fdisk /dev/vda && mkfs.ext4 -q /dev/vda1 && mount /dev/vda1 /mnt'
    vm guest 'dd if=/dev/urandom of=/mnt/large bs=1M count=48 && echo kept >/mnt/small && sync'
    assert test "$(disk_stat disk data_bytes)" -ge $((48 << 20))
    vm guest 'rm /mnt/large && sync && fstrim /mnt'
    assert test "$(disk_stat disk data_bytes)" -lt $((24 << 20))
    vm guest 'umount /mnt && e2fsck -fn /dev/vda1 && mount /dev/vda1 /mnt'
    assert_equal kept "$(vm guest 'cat /mnt/small')"
    vm_stop guest
}
