# shellcheck shell=bash
# tinyfs after a power cut at any moment. TEST_CRASH_STATES (distinct images for
# each kernel), TEST_CRASH_MOUNTS and TEST_SEED make the run longer or different.
# where: host
# needs: xfs_io
# tools: guest/tools/build
# timeout: 600
# shellcheck disable=SC2016 # Checks are expanded by their own shell.

# shellcheck source=guest/tests/crash/workload.sh
source "${BASH_SOURCE[0]%/*}/workload.sh"

wanted_states=${TEST_CRASH_STATES:-1000}
wanted_mounts=${TEST_CRASH_MOUNTS:-8}
judge="judge tinyfs $seed {}"

# A record takes at least two blocks, so the journal starts over every 32 commits or sooner.
record_tinyfs() {
    dirty_image 4M
    mkfs-tinyfs -q --journal-blocks 64 base
    record tinyfs "$1" discard
}

# keep_states COUNT: copies some states to states/STEP.*. They are a shard of
# a larger plan, because a small plan is mostly flush points.
keep_states() {
    mkdir states
    crash_test 'cp {} "$(mktemp "states/$(tail -n 1 "$RADIXBLK_MARKS").XXXXXX")"' \
        --states $(($1 * 10)) --shard 1/10
}

# fullest_journals COUNT: prints the kept states that have the most to replay.
fullest_journals() {
    local image
    for image in states/*; do
        fsck-tinyfs -n "$image"
    done | grep ': journal records: ' | sort -t: -k3n | tail -n "$1" | cut -d: -f1
}

test_every_state_keeps_its_promises() {
    record_tinyfs $((100 + wanted_states * 3 / 10))
    # Writes that repeat what the disk held give equal images, so ask for more and count.
    crash_test "cksum <{} >>checksums && $judge" --states $((wanted_states * 3 / 2))
    distinct=$(sort -u checksums | wc -l)
    echo "$distinct distinct images"
    assert test "$distinct" -ge "$wanted_states"

    # The same check on the same log can fail.
    assert_caught "$judge" --ignore-flushes

    keep_states "$wanted_mounts"
    run_guest --fs none --size 4M --with fscrash --with "$crash_tests/mount-states" --share states -- \
        mount-states "$seed" "$PWD/states" >mounts.log
    assert_equal "$wanted_mounts" "$(grep -c ^mounting mounts.log)"
}

# Each disk starts as a crashed image, and its recovery is recorded and cut in turn.
test_a_cut_during_replay_loses_nothing() {
    local images index sockets=()
    record_tinyfs 150
    keep_states 40
    mapfile -t images < <(fullest_journals 4)
    assert_equal 4 "${#images[@]}"
    for index in 0 1 2 3; do
        serve "disk$index" --image "${images[index]}" --record "log$index"
        sockets+=(--socket "disk$index")
    done
    run_guest --fs none "${sockets[@]}" -- sh -ec 'cd /
        for disk in a b c; do mount -t tinyfs /dev/vd$disk /mnt && umount /mnt; done
        fsck.tinyfs -y /dev/vdd || [ $? = 1 ]'
    for index in 0 1 2 3; do
        step=$(basename "${images[index]%.*}")
        TMPDIR=/dev/shm radixblk crash-test "log$index" --image "${images[index]}" --seed "$seed" \
            --states $((wanted_states / 20)) --check "$judge $step"
    done
}

# The truncate waits for slow writes, which end one by one past the new size while others commit.
test_a_cut_while_a_truncate_waits_for_writeback_leaves_no_damage() {
    # Preallocation keeps the blocks apart on the disk, so that each is a request of its own.
    local block writes=(-c 'falloc -k 0 160k')
    for block in {0..38..2}; do writes+=(-c "pwrite -q $((block * 4))k 4k"); done
    dirty_image 4M
    mkfs-tinyfs -q base
    serve disk --image base --record log
    radixblk fault disk iops 10 --on write
    run_guest --socket disk --with xfs_io -- sh -ec 'mark 0
        (until [ -e /tmp/started ]; do sleep 0.1; done; sleep 0.5; sync .) &
        xfs_io -f "$@" -c "sync_range -w 0 1m" -c "open -f /tmp/started" -c "file 0" -c "truncate 0" file >/dev/null
        wait' sh "${writes[@]}"
    crash_test 'fsck-tinyfs -n {}' --states 100
}
