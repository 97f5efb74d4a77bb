# shellcheck shell=bash disable=SC2154
# The Debian package, installed in a guest and run there by a live systemd.
#
# where: host
# kernels: 6.12

test_the_units_serve_a_disk_and_come_through_a_restart() {
    local package
    package=$("$repo/packaging/build-deb" .)
    radixblk vm --kernel "$kernel" --fs none --kernel-arg radixblk_test_guest -- \
        bash "${BASH_SOURCE[0]%/*}/under-systemd" "$package"
}
