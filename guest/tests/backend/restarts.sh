# shellcheck shell=bash
# Either side restarts under verified I/O, and nothing is lost.
# where: host
# needs: fio
# kernels: 6.12
# timeout: 600

source "${BASH_SOURCE[0]%/*}/../lib/load.sh"

test_fio_outlives_five_kills_of_the_back_end() {
    local state
    state=$(mktemp -d /dev/shm/radixblk-test.XXXXXX)
    also_remove=("$state")
    serve disk --size 64M --state "$state/disk"
    vm_start guest --socket disk --fs none --with fio
    start_load guest
    for _ in {1..5}; do
        kill -KILL "$server_pid"
        wait "$server_pid" || true
        serve disk --size 64M --state "$state/disk"
        await_load guest
    done
    stop_load guest
    vm_stop guest
}

# The other tests of this kind mean something only if this holds.
test_the_load_notices_lost_writes() {
    serve disk --size 64M
    vm_start guest --socket disk --fs none --with fio
    start_load guest
    radixblk snapshot disk earlier
    await_load guest
    eventually load_fails_after_rollback
    assert_contains 'verify' "$(vm guest 'cat /tmp/fio.log')"
    vm_stop guest
}

load_fails_after_rollback() {
    radixblk rollback disk earlier --force && ! await_load guest
}

# Each boot checks all that earlier boots wrote. The reset comes while other writes are in flight.
# TEST_REBOOTS sets another count. Busybox's dd is direct only with blocks of a page or more.
test_reboots_and_pauses_lose_nothing() {
    local round sum
    serve disk --size 64G
    vm_start guest --socket disk --fs none --qemu-arg -action --qemu-arg reboot=reset
    for ((round = 0; round < ${TEST_REBOOTS:-5}; round++)); do
        vm guest 'dd if=/dev/zero of=/dev/vda bs=4K seek=8192 oflag=direct &
            head -c 256k /dev/urandom >/tmp/new'
        vm guest "dd if=/tmp/new of=/dev/vda bs=4K seek=$((round * 64)) oflag=direct & writer=\$!"
        qmp guest stop
        qmp guest cont
        vm guest "wait \$writer && dd if=/dev/vda bs=256K skip=$round count=1 iflag=direct | cmp - /tmp/new"
        sum=$(written_sum "$round")
        vm guest 'echo old >/tmp/boot'
        # Paused, the old guest cannot take the next command away from the new one.
        qmp guest stop
        qmp guest system_reset
        qmp guest cont
        vm guest 'test ! -e /tmp/boot'
        assert_equal "$sum" "$(written_sum "$round")" "after reboot $round"
    done
    vm_stop guest
}

written_sum() {
    vm guest "dd if=/dev/vda bs=256K count=$(($1 + 1)) iflag=direct 2>/dev/null | md5sum"
}
