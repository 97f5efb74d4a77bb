# shellcheck shell=bash
# shellcheck disable=SC2016 # The guest expands what stands in single quotes.
# Memory and disks come and go under verified I/O.
# where: host
# needs: fio
# kernels: 6.12

source "${BASH_SOURCE[0]%/*}/../lib/load.sh"

# Prints the free pages of the hot-plugged memory.
free_new_pages() {
    vm guest "awk '/zone/ { zone = \$4 } zone == \"Movable\" && /pages free/ { print \$3 }' /proc/zoneinfo"
}

has_new_memory() {
    (($(free_new_pages) > 60000))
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

    # While the device is held open, the page cache keeps the pages that the disk filled.
    before=$(free_new_pages)
    assert_equal "$(radixblk export disk - | md5sum)" "$(vm guest 'exec 3</dev/vda && md5sum </dev/vda')"
    assert test $((before - $(free_new_pages))) -gt 6000
    vm_stop guest
}

test_a_disk_is_unplugged_under_io_and_plugged_in_again() {
    serve staying --size 64M
    serve leaving --size 1G
    # On this machine, every PCI slot can be hot-plugged.
    vm_start guest --socket staying --socket leaving --fs none --with fio --qemu-arg -machine --qemu-arg pc
    start_load guest
    vm guest 'echo kept | dd of=/dev/vdb conv=fsync
        dd if=/dev/zero of=/dev/vdb bs=512 seek=8 oflag=direct 2>/dev/null & writer=$!'
    eventually has_many_writes leaving
    qmp guest device_del '{"id": "disk1"}'
    eventually saw_event guest DEVICE_DELETED
    vm guest '! wait $writer && test ! -e /dev/vdb'

    qmp guest device_add '{"driver": "vhost-user-blk-pci", "id": "again", "chardev": "socket1"}'
    eventually vm guest 'test -e /sys/block/vd[b-z]/dev && test -b /dev/vd[b-z]'
    assert_equal kept "$(vm guest 'head -c 4 /dev/vd[b-z]')"
    stop_load guest
    vm_stop guest
}

has_many_writes() {
    (($(disk_stat "$1" writes) > 100))
}
