# shellcheck shell=bash
# crash-test tells a sound filesystem from one that does not flush.
# where: host
# kernels: 6.12
# needs: mkfs.ext4 e2fsck debugfs
# tools: guest/tools/build

# shellcheck source=guest/tests/crash/workload.sh
source "${BASH_SOURCE[0]%/*}/workload.sh"

record_ext4() {
    dirty_image 16M
    mkfs.ext4 -q -b 4096 -E nodiscard base
    record ext4 150 "$1"
}

test_ext4_passes_with_its_defaults() {
    record_ext4 rw
    crash_test "judge ext4 $seed {}" --states "${TEST_CRASH_STATES:-150}"
}

test_ext4_is_caught_without_barriers() {
    record_ext4 barrier=0
    assert_caught "judge ext4 $seed {}"
}
