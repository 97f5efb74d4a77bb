# shellcheck shell=bash
# Two outside test suites, and a parallel stress that fills the disk.
# TEST_FSX_OPERATIONS and TEST_STRESS_OPERATIONS make the runs longer.
# options: --size 32M --cpus 2
# tools: guest/tools/build
# timeout: 600

# shellcheck source=guest/tests/tinyfs/helpers.sh
source "${BASH_SOURCE[0]%/*}/helpers.sh"

here=${BASH_SOURCE[0]%/*}

test_pjdfstest() {
    local summary
    mkdir /tmp/secondary
    pjdfstest -c "$here/pjdfstest.toml" -p /mnt -s /tmp/secondary >/tmp/results || true
    grep -v ' ok$' /tmp/results
    summary=$(tail -n 1 /tmp/results)
    assert_contains ' 0 failed' "$summary"
    [[ $summary =~ ([0-9]+)\ passed ]]
    # As many as ext4 passes.
    assert test "${BASH_REMATCH[1]}" -ge 385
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
