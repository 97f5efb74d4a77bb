# shellcheck shell=bash
# crash-test tells a sound filesystem from one that does not flush.
# where: host
# kernels: 6.12
# needs: mkfs.ext4 e2fsck debugfs
# tools: guest/tools/build

# shellcheck source=guest/tests/crash/workload.sh
source "${BASH_SOURCE[0]%/*}/workload.sh"

# ext4 rewrites its superblock in place under one checksum for two sectors, so it
# counts on a disk that does not tear a block.
ext4_check=("judge ext4 $seed {}" --sector-size 4096)

record_ext4() {
    dirty_image 16M
    mkfs.ext4 -q -b 4096 -E nodiscard base
    record ext4 150 "$1"
}

test_ext4_passes_with_its_defaults() {
    record_ext4 rw
    crash_test "${ext4_check[@]}" --states "${TEST_CRASH_STATES:-150}"
}

test_ext4_is_caught_without_barriers() {
    record_ext4 barrier=0
    assert_caught "${ext4_check[@]}"
}
