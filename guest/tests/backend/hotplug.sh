# shellcheck shell=bash
# shellcheck disable=SC2016 # The guest expands what stands in single quotes.
# Memory and disks come and go under verified I/O.
# where: host
# needs: fio
# kernels: 6.12

source "${BASH_SOURCE[0]%/*}/../lib/load.sh"

# Prints how many pages the guest has taken from the hot-plugged memory.
new_pages_taken() {
    vm guest "sed -n 's/^pgalloc_movable //p' /proc/vmstat"
}

# The guest booted with 1 GiB.
has_new_memory() {
    (($(vm guest "awk '/^MemTotal/ { print \$2 }' /proc/meminfo") > 1 << 20))
}

test_memory_added_under_io_can_hold_io() {
    local before
    serve disk --size 32M
    # The kernel takes user pages from the movable zone first.
    vm_start guest --socket disk --fs none --with fio --kernel-arg memhp_default_state=online_movable \
        --qemu-arg -m --qemu-arg 1G,slots=1,maxmem=2G
    start_load guest
    qmp guest object-add '{"qom-type": "memory-backend-memfd", "id": "more", "size": 268435456, "share": true}'
    qmp guest device_add '{"driver": "pc-dimm", "memdev": "more"}'
    eventually has_new_memory
    stop_load guest

    before=$(new_pages_taken)
    assert_equal "$(radixblk export disk - | md5sum)" "$(vm guest 'dd if=/dev/vda bs=32M count=1 iflag=direct 2>/dev/null | md5sum')"
    assert test $(($(new_pages_taken) - before)) -ge 8192
    vm_stop guest
}

test_a_disk_is_unplugged_under_io_and_plugged_in_again() {
    serve staying --size 64M
    serve leaving --size 64G
    vm_start guest --socket staying --fs none --with fio \
        --qemu-arg -device --qemu-arg pcie-root-port,id=bay --qemu-arg -chardev --qemu-arg socket,id=leaving,path=leaving
    start_load guest
    plug_in first
    vm guest 'echo kept | dd of=/dev/vdb conv=fsync
        dd if=/dev/zero of=/dev/vdb bs=4K seek=1 oflag=direct 2>/dev/null & writer=$!'
    eventually has_many_writes leaving
    qmp guest device_del '{"id": "first"}'
    eventually saw_event guest DEVICE_DELETED
    vm guest '! wait $writer && test ! -e /sys/block/vdb'

    plug_in second
    assert_equal kept "$(vm guest 'head -c 4 /dev/vdb')"
    stop_load guest
    vm_stop guest
}

plug_in() {
    qmp guest device_add "{\"driver\": \"vhost-user-blk-pci\", \"id\": \"$1\", \"chardev\": \"leaving\", \"bus\": \"bay\"}"
    eventually vm guest 'head -c 1 /dev/vdb >/dev/null'
}

has_many_writes() {
    (($(disk_stat "$1" writes) > 100))
}
