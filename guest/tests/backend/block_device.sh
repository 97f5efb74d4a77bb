# shellcheck shell=bash
# The disk as Linux's own driver sees and uses it.
# options: --fs none --cpus 2 --serve-arg=--serial=twenty-bytes-exactly
# needs: fio

test_has_the_size_serial_and_default_block_size() {
    assert_equal $((1 << 30)) "$(blockdev --getsize64 /dev/vda)"
    assert_equal twenty-bytes-exactly "$(cat /sys/block/vda/serial)"
    assert_equal 512 "$(blockdev --getss /dev/vda)"
}

test_fio_verifies_on_two_queues() {
    fio --filename=/dev/vda --direct=1 --ioengine=libaio --iodepth=32 --rw=randwrite --bsrange=512-128k \
        --size=32m --offset_increment=32m --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
        --name=both --numjobs=2 --cpus_allowed=0,1 --cpus_allowed_policy=split
    assert_equal 2 "$(awk '/virtio.*-req/ && $2 + $3 > 10' /proc/interrupts | wc -l)" "busy queues"
}

test_discard_zeroes_its_range_and_spares_the_neighbours() {
    head -c 65536 /dev/urandom >/tmp/expected
    dd if=/tmp/expected of=/dev/vda bs=64K oflag=direct
    blkdiscard -o $((3 * 512)) -l $((100 * 512)) /dev/vda
    dd if=/dev/zero of=/tmp/expected bs=512 seek=3 count=100 conv=notrunc
    dd if=/dev/vda bs=64K count=1 iflag=direct | cmp - /tmp/expected
}

test_the_write_cache_can_be_switched() {
    local mode
    for mode in 'write through' 'write back'; do
        echo "$mode" >/sys/block/vda/cache_type
        assert_equal "$mode" "$(cat /sys/block/vda/cache_type)"
        dd if=/dev/urandom of=/dev/vda bs=4K count=4 conv=fsync
    done
}
