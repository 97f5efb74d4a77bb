# shellcheck shell=bash
# Ways of attaching a disk that have tripped other back ends.
# where: host
# kernels: 6.12

# Without huge pages, a large buffer is many segments.
readonly SCATTERED=(--fs none --kernel-arg transparent_hugepage=never)

# assert_large_direct_io_works VM DEVICE
assert_large_direct_io_works() {
    vm "$1" "dd if=/dev/urandom of=/tmp/data bs=1M count=4 && dd if=/tmp/data of=$2 bs=4M oflag=direct"
    assert_equal "$(vm "$1" 'md5sum </tmp/data')" "$(vm "$1" "dd if=$2 bs=4M count=1 iflag=direct 2>/dev/null | md5sum")"
}

test_a_ring_of_64_serves_large_io_with_and_without_indirect_descriptors() {
    serve indirect --size 64M
    serve direct --size 64M
    vm_start guest --socket indirect --socket direct "${SCATTERED[@]}" \
        --qemu-arg -global --qemu-arg vhost-user-blk-pci.queue-size=64 \
        --qemu-arg -set --qemu-arg device.disk1.indirect_desc=off
    assert_equal '1 0' "$(vm guest 'cut -c29 /sys/block/vd[ab]/device/features | xargs')" "feature bit 28"
    assert_large_direct_io_works guest /dev/vda
    assert_large_direct_io_works guest /dev/vdb
    vm_stop guest
}

count_threads() {
    local threads=(/proc/"$1"/task/*)
    echo "${#threads[@]}"
}

test_eight_cpus_get_eight_queues_that_cost_no_threads() {
    local with_one_queue cpu
    serve disk --size 64M
    vm_start small --socket disk --fs none
    with_one_queue=$(count_threads "$server_pid")
    vm_stop small
    vm_start large --socket disk --fs none --cpus 8
    assert_equal 8 "$(vm large 'ls /sys/block/vda/mq | wc -l')"
    assert_equal "$with_one_queue" "$(count_threads "$server_pid")" threads
    for cpu in {0..7}; do
        vm large "echo $cpu | taskset -c $cpu dd of=/dev/vda bs=4K seek=$cpu conv=sync oflag=direct"
    done
    assert_equal 01234567 "$(vm large 'head -c 32k /dev/vda | tr -d "\0\n"')"
    vm_stop large
}

test_blocks_of_4096_bytes_keep_sectors_of_512() {
    serve disk --size 64M --block-size 4096
    vm_start guest --socket disk "${SCATTERED[@]}"
    assert_equal "4096 $((64 << 11))" "$(vm guest 'cat /sys/block/vda/queue/logical_block_size /sys/block/vda/size | xargs')"
    assert_large_direct_io_works guest /dev/vda
    vm guest 'echo last | dd of=/dev/vda bs=4096 seek=16383 conv=sync oflag=direct'
    assert_equal last "$(radixblk export disk - | tail -c 4096 | tr -d '\0')"
    vm guest 'mkfs.tinyfs -q /dev/vda && mount -t tinyfs /dev/vda /mnt && cp /tmp/data /mnt && umount /mnt'
    assert_equal "$(vm guest 'md5sum </tmp/data')" "$(vm guest 'mount -t tinyfs /dev/vda /mnt && md5sum </mnt/data')"
    vm_stop guest
}

test_memory_without_share_on_is_named_in_the_log() {
    serve disk --size 64M
    vm_launch private --socket disk --fs none --qemu-arg -object --qemu-arg memory-backend-memfd,id=private,size=1G,share=off \
        --qemu-arg -machine --qemu-arg memory-backend=private
    eventually grep -q 'share=on' disk.log
    vm_kill private
    assert_equal served "$(run_guest --socket disk -- echo served)"
}

test_a_read_only_disk_is_mounted_read_only() {
    mkdir tree
    echo contents >tree/file
    truncate -s 16M image
    mkfs-tinyfs -q -d tree image
    serve disk --image image --read-only
    assert_fails $'contents\ntouch: new: Read-only' run_guest --socket disk -- sh -c 'cat file; touch new 2>&1'
    radixblk export disk - | cmp - image
}
