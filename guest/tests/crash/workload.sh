# shellcheck shell=bash
# What the crash tests share: recording fscrash's workload, and judging its states.

crash_tests=$(dirname -- "${BASH_SOURCE[0]}")
seed=${TEST_SEED:-1}
PATH=$crash_tests:$PATH

# dirty_image SIZE: the file "base", with no zero in it, so that stale bytes show.
dirty_image() {
    head -c "$1" /dev/zero | tr '\0' '\356' >base
}

# record FILESYSTEM STEPS [MOUNT_OPTIONS]: runs the workload on "base" and writes "log".
record() {
    serve disk --image base --record log
    run_guest --socket disk --fs none --with fscrash -- \
        sh -c "cd / && mount -t $1 -o ${3:-rw} /dev/vda /mnt && cd /mnt && fscrash run $seed $2"
}

# crash_test CHECK OPTION...
crash_test() {
    TMPDIR=/dev/shm radixblk crash-test log --image base --after 0 --seed "$seed" --check "$@"
}

# assert_caught CHECK OPTION...: some state must fail by the loss of a write.
assert_caught() {
    assert_status 1 crash_test "$@" >report
    cat report
    assert grep -qE '^(lost|torn) entry' report
}
