# shellcheck shell=bash
# Guests on forks of one image.
# where: host
# kernels: 6.12

test_two_guests_do_not_see_each_others_writes() {
    local name
    mkdir tree
    echo base >tree/shared
    truncate -s 64M image
    mkfs-tinyfs -q -d tree image
    serve base --image image
    for name in left right; do
        radixblk fork base "$name.disk"
        vm_launch "$name" --socket "$name.disk"
    done
    for name in left right; do
        vm "$name" "echo $name >>shared && touch $name && sync"
    done
    for name in left right; do
        vm "$name" 'cd / && umount /mnt && mount -t tinyfs /dev/vda /mnt && cd /mnt'
        assert_equal "$name shared base $name" "$(vm "$name" '(ls; cat shared) | xargs')"
        vm_stop "$name"
    done
    radixblk export base - | cmp - image
}
