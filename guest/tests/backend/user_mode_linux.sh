# shellcheck shell=bash
# User-mode Linux, whose vhost-user front end shares no code with QEMU's.
# where: host
# needs: busybox mkfs.ext4 debugfs e2fsck
# kernels: 6.12

source "$repo/guest/lib/uml.sh"

# boot_uml SCRIPT: under the options of the manual's recipe.
boot_uml() {
    local options
    options=$(sed -n 's|^linux.uml \(.*\) init=.*/tmp/\(.*\)|\1 virtio_uml.device=\2|p' "$repo/docs/recipes.md")
    # shellcheck disable=SC2086 # Several words.
    run_in_uml "$1" $options >uml.log
}

test_a_file_is_read_and_copied_on_ext4() {
    mkdir tree
    head -c 8M /dev/urandom >tree/first
    mkfs.ext4 -q -d tree image 64M
    serve disk.sock --image image
    boot_uml 'mount -t ext4 /dev/vda tree && cp tree/first tree/second && umount tree'
    radixblk export disk.sock after
    e2fsck -fn after
    debugfs -R 'cat second' after | cmp - tree/first
}
