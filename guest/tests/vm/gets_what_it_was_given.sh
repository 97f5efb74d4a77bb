# shellcheck shell=bash
# shellcheck disable=SC2016 # The guest expands what stands in single quotes.
# A guest gets what it was given, or the run fails with the cause.
# where: host
# needs: mkfs.btrfs
# kernels: 6.12

test_a_copy_arrives_whole_or_is_refused_with_the_memory_that_it_needs() {
    head -c 100M /dev/urandom >large
    assert_status 125 run_guest --fs none --memory 256M --copy large -- true
    [[ $stderr =~ give\ it\ --memory\ ([0-9]+M) ]] || fail "$stderr"
    assert_equal "$(tail -c 1M large | md5sum)" \
        "$(run_guest --fs none --memory "${BASH_REMATCH[1]}" --copy large -- sh -c 'tail -c 1048576 /host/large | md5sum')"
}

test_two_copies_of_one_name_are_refused() {
    mkdir a b
    touch a/file b/file
    assert_status 2 run_guest --copy a/file --copy b/file -- true
    assert_contains 'would both be /host/file' "$stderr"
}

test_a_server_on_the_loopback_can_be_reached() {
    assert_equal hello "$(run_guest --fs none -- sh -c '
        nc -l -p 7000 -e echo hello &
        for try in $(seq 100); do nc 127.0.0.1 7000 2>/dev/null && break; sleep 0.1; done' </dev/null)"
}

# btrfs asks for its checksum by an alias when it mounts, and the loop device is asked for when it is opened.
test_the_kernel_gets_the_modules_that_it_asks_for() {
    truncate -s 128M image
    mkfs.btrfs -q --csum xxhash image
    serve disk --image image
    run_guest --socket disk --fs none --module btrfs -- sh -ec '
        mount -t btrfs /dev/vda /mnt
        dd if=/dev/zero of=/mnt/inner bs=1M count=2 2>/dev/null
        mkfs.tinyfs -q /mnt/inner
        mount -t tinyfs -o loop /mnt/inner /tmp
        umount -d /tmp' </dev/null
}
