# shellcheck shell=bash
# Exports and images that need root, such as block devices. Here radixblk runs inside the guest.
# options: --fs none --module loop --module ext4
# needs: radixblk mkfs.ext4 setpriv
# kernels: 6.12

# Makes a folder with `image`, 4 MiB of noise, and goes there.
make_image() {
    cd "$(mktemp -d)" || return
    head -c $((4 << 20)) /dev/urandom >image
}

export_to() {
    radixblk run --image image -- radixblk export {} "$@"
}

export_to_output() {
    export_to - >"$1"
}

# loop_device FILE SIZE: prints a new loop device over a new file.
loop_device() {
    local device
    truncate -s "$2" "$1"
    device=$(losetup -f)
    losetup "$device" "$1"
    echo "$device"
}

test_a_device_gets_the_zeros_too_and_can_be_a_base() {
    make_image
    head -c $((5 << 20)) /dev/urandom | tee before >/dev/vda
    dd if=/dev/zero of=image bs=1M seek=1 count=1 conv=notrunc
    export_to /dev/vda
    tail -c $((1 << 20)) before | cat image - >expected
    dd if=/dev/vda bs=1M count=5 iflag=direct | cmp - expected

    export_to /dev/vda --format qcow2
    radixblk run --base /dev/vda -- radixblk export {} - | cmp - image
}

test_writes_that_fail_late_fail_the_export() {
    make_image
    mkdir small
    mount -t tmpfs -o size=1M none small
    local device
    device=$(loop_device small/file 4M)
    assert_fails 'os error' export_to "$device"
    assert_fails 'os error' export_to_output "$device"
}

test_a_small_device_is_refused_untouched() {
    make_image
    local device
    device=$(loop_device file 3M)
    assert_fails 'too small' export_to "$device"
    assert_fails 'too small' export_to "$device" --format qcow2
    assert_fails 'too small' export_to_output "$device"
    head -c $((3 << 20)) /dev/zero | cmp - "$device"
}

test_a_mounted_device_is_refused_untouched() {
    make_image
    local device
    device=$(loop_device file 8M)
    mkfs.ext4 -q "$device"
    mkdir mounted
    mount -o ro "$device" mounted
    cat "$device" >before
    assert_fails 'in use' export_to "$device"
    assert_fails 'in use' export_to_output "$device"
    cmp before "$device"
}

test_a_file_keeps_its_owner_whoever_replaces_it() {
    make_image
    chmod 777 .
    touch theirs
    chown 1234:5678 theirs
    chmod 666 theirs
    export_to theirs
    assert_equal '1234 5678 666' "$(stat -c '%u %g %a' theirs)"

    : >theirs
    "$(type -P setpriv)" --reuid 99 --regid 99 --clear-groups \
        radixblk run --image image -- radixblk export {} theirs
    assert_equal '1234 5678 666' "$(stat -c '%u %g %a' theirs)"
    cmp image theirs
}
