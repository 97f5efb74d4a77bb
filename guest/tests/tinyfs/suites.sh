# shellcheck shell=bash
# Two outside test suites, and a parallel stress that fills the disk.
# TEST_FSX_OPERATIONS and TEST_STRESS_OPERATIONS make the runs longer.
# options: --size 32M --cpus 2
# tools: guest/tools/build
# timeout: 600

# shellcheck source=guest/tests/tinyfs/helpers.sh
source "${BASH_SOURCE[0]%/*}/helpers.sh"

here=${BASH_SOURCE[0]%/*}

# pjdfstest_passes COUNT CONFIGURATION [FILTER]: no case fails, and at least COUNT pass.
pjdfstest_passes() {
    local status=0
    pjdfstest -c "$2" -p /mnt -s /tmp "${@:3}" >/tmp/results || status=$?
    grep -v ' ok$' /tmp/results
    assert_equal 0 "$status"
    [[ $(tail -n 1 /tmp/results) =~ ([0-9]+)\ passed ]]
    assert test "${BASH_REMATCH[1]}" -ge "$1"
}

test_pjdfstest() {
    # ext4 passes one more, link_count_max, which is skipped wherever the C library
    # does not know the filesystem and so its LINK_MAX.
    pjdfstest_passes 384 "$here/pjdfstest.toml"
    # Other cases leave files open, which forbids a remount, so these run by themselves.
    sed 's/allow_remount = false/allow_remount = true/' "$here/pjdfstest.toml" >/tmp/remount.toml
    pjdfstest_passes 13 /tmp/remount.toml erofs
}

test_fsx() {
    local seed
    for seed in ${TEST_FSX_SEEDS:-1 2 3}; do
        fsx -f "$here/fsx.toml" -N "${TEST_FSX_OPERATIONS:-1000}" -S "$seed" -P /tmp "file$seed"
    done
}

test_stress_gives_back_all_space() {
    local before
    before=$(free_space)
    mkdir arena
    (cd arena && fschurn "${TEST_STRESS_SEED:-1}" 4 "${TEST_STRESS_OPERATIONS:-600}")
    unmount
    "fsck.$filesystem" -n /dev/vda
    mount_disk
    rm -r arena
    assert_equal "$before" "$(free_space)"
}
