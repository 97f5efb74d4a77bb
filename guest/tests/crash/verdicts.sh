# shellcheck shell=bash
# A fault is found whatever else the program does, and a verdict says no more than was checked.
# where: host
# kernels: 6.12
# needs: mkfs.ext4
# timeout: 600
# shellcheck disable=SC2016 # The quoted scripts are for the guest's shell.
# shellcheck disable=SC2154 # `repo` and `stderr` come from the runner.

readonly SAVE='echo new >n; mv n f' CORRECT_SAVE='echo new >n; sync n; mv n f'

# try SCRIPT OPTION...: tests the script on the real filesystem, with the files f, a and b.
try() {
    radixblk crash-test --jobs 1 --no-model --setup 'echo old | tee f a b' "${@:2}" -- sh -ec "$1" >report
}

# finds TEXT SCRIPT OPTION...
finds() {
    assert_status 1 try "${@:2}" --max-failures 1
    assert_contains "$1" "$(<report)"
}

# number KEY: prints the first number of that name in the JSON of the last report.
number() {
    grep -oE "\"$1\":[0-9]+" report | sed -n 1p | cut -d: -f2
}

sample() {
    gzip -dc "$repo/tests/samples/runs-$1.log.gz" >"$1.log"
}

test_a_pause_or_an_fsync_of_another_file_hides_nothing() {
    finds "f is all zeros" 'echo new >n; sleep 1.5; mv n f'
    finds "b is all zeros" 'echo new >a.tmp; echo new >b.tmp; sync a.tmp; mv a.tmp a; mv b.tmp b'
    # Here the kernel starts to write b.tmp when it is closed, before a.tmp is synced.
    finds "b is all zeros" 'touch a.tmp b.tmp; echo new | tee a.tmp b.tmp; sync a.tmp; mv a.tmp a; mv b.tmp b'
    # The data is still on its way when the promise is made.
    finds "the check ended" "$SAVE; echo x >>a; sync a .; mark saved" \
        --check '! grep -q saved "$RADIXBLK_MARKS" || grep -q new f'
}

# btrfs keeps a small file in its tree, so no gate could hold back a write-back that had started.
test_the_kernel_writes_no_file_back_by_itself() {
    finds "fsync n before" 'echo new >n; ln n copy' --fs btrfs --check '! test -e copy || test -s copy'
}

test_a_mount_of_the_workloads_or_the_checks_hides_nothing() {
    local bind='mkdir -p /tmp/x; mount --bind . /tmp/x' is_whole='grep -qE "old|new" f'
    finds 'fsync n before `rename n to f`' "unshare -m sh -ec '$bind; cd /tmp/x; $SAVE'"
    finds "f is all zeros" "$bind; $SAVE"
    finds "f is all zeros" "$SAVE" --check "$bind; $is_whole"
    # No unmount takes a loop device away, so each state needs a new guest.
    finds "f is all zeros" "$SAVE" --check "/sbin/losetup -f a 2>/dev/null; $is_whole"
    assert_status 2 try "/sbin/losetup -f a; $SAVE"
    assert_contains "the workload leaves the disk in use" "$stderr"
}

test_changes_that_no_call_shows_are_not_passed_in_silence() {
    local overlay='mkdir -p /tmp/low /tmp/x; mount -t overlay -o lowerdir=/tmp/low,upperdir=up,workdir=work o /tmp/x'
    local test=(radixblk crash-test --jobs 1 --max-failures 1 --setup 'mkdir up work; echo old >up/f' --)
    assert_status 1 "${test[@]}" unshare -m sh -ec "$overlay; cd /tmp/x; $SAVE" >report
    assert_status 0 "${test[@]}" unshare -m sh -ec "$overlay; cd /tmp/x; $CORRECT_SAVE" >report
    assert grep -q ^INCOMPLETE report
    assert_contains "up/f has changed by no call" "$stderr"
}

test_a_search_that_is_cut_short_says_so_with_a_true_count() {
    local all seed
    try "$CORRECT_SAVE; sync ." --json --record runs.log
    assert_contains '"complete":true' "$(<report)"
    all=$(sed -E 's/.*"states":([0-9]+),"with_lost.*/\1/' report)
    radixblk crash-test runs.log --states 20 --json >report
    assert_contains '"complete":false' "$(<report)"
    assert test "$(number left_out)" -ge 1 -a "$(number left_out)" -le $((all - 20))
    radixblk crash-test runs.log --states 20 >report
    assert grep -q '^INCOMPLETE: no failure in 20 crash states' report
    assert_status 1 try "$SAVE" --record runs.log --states 5
    for seed in 1 2; do
        assert_status 1 radixblk crash-test runs.log --states 5 --seed "$seed" >report
    done
}

test_a_recording_that_is_cut_short_is_refused_and_a_whole_one_gives_one_report() {
    assert_status 1 try 'echo new | tee n m; mv n a; mv m b' --record runs.log --states 1
    local jobs
    for jobs in 1 2; do
        assert_status 1 radixblk crash-test runs.log --jobs "$jobs" --max-failures 3 >report
        sed -E 's/ in [0-9.]+ s;//' report >"report$jobs"
    done
    assert diff report1 report2
    truncate -s -1 runs.log
    assert_status 2 radixblk crash-test runs.log --fs ext4 --json >report
    assert grep -q '"error":"[^"]*cut short' report
}

test_old_recordings_give_their_verdicts_whatever_hash_they_hold() {
    local name
    for name in v1 v1-fail v2; do
        sample "$name"
        # Another compiler would have given other numbers.
        [[ $name == v2 ]] || LC_ALL=C sed -Ei 's/("contents":[0-9]{6})[0-9]{3}/\1000/g' "$name.log"
        assert_status 1 radixblk crash-test "$name.log" >report
        assert_equal "file is all zeros" "$(sed -n 's/^FAILED in [^:]*: //p' report)"
    done
}

test_a_full_tmpdir_is_no_verdict() {
    mkdir small
    assert_status 125 unshare --map-root-user --mount sh -ec 'mount -t tmpfs -o size=8M none small
        TMPDIR=$PWD/small exec radixblk crash-test --json -- dd if=/dev/urandom of=f bs=1M count=12 conv=fsync' >report
    assert grep -q '"error":"[^"]*No space left' report
}

# children_named PID NAME: prints the ids of its children whose names begin so.
children_named() {
    grep -ls "^[0-9]* ($2.*) . $1 " /proc/[0-9]*/stat | cut -d/ -f3 || true
}

# with_killed_guests COUNT: checks a sound recording, and kills so many guests in the middle of it.
with_killed_guests() {
    local round test
    rm -rf shared && mkdir shared && echo "$1" >shared/kills
    radixblk crash-test runs.log --jobs 1 --states 3 --share shared --check "cd '$PWD/shared'
        [ \$(cat kills) = 0 ] || { echo \$((\$(cat kills) - 1)) >kills; touch waiting; sleep 500; }" >report &
    test=$!
    for ((round = 0; round < $1; round++)); do
        eventually rm shared/waiting 2>/dev/null
        kill -KILL "$(children_named "$test" qemu)"
    done
    wait "$test"
}

test_a_guest_that_the_host_kills_is_no_verdict() {
    try "$CORRECT_SAVE" --record runs.log --states 1
    assert_status 0 with_killed_guests 1
    assert_status 125 with_killed_guests 2
    assert_contains "QEMU ended twice" "$stderr"
}

test_a_kernel_that_dies_once_is_no_verdict_and_one_that_always_does_is() {
    local panic='{ echo c >/proc/sysrq-trigger; sleep 500; }' test
    try "$CORRECT_SAVE" --record runs.log --states 1
    mkdir shared
    # With --thorough each state is checked, and only those of the search are in a later run.
    test=(radixblk crash-test runs.log --jobs 1 --thorough --states 12 --share shared --check)
    "${test[@]}" "case \$RADIXBLK_STATE in 1/*) exit; esac; ! mkdir '$PWD/shared/once' || $panic" >report
    assert test -d shared/once
    assert_status 1 "${test[@]}" "case \$RADIXBLK_STATE in 1/*) exit; esac; $panic" >report
    assert_contains "the filesystem did not recover" "$(<report)"
}

test_no_cut_comes_before_the_mark_of_after() {
    try 'echo new >n; sync n; mv n f; sync .; mark M; echo x >>a; sync a' --fail flush --after M \
        --check 'grep -q new f'
    assert grep -q '^PASSED: [1-9]' report
}

test_only_the_workloads_own_time_counts_against_the_timeout() {
    mkdir -p tree/many
    (cd tree/many && seq 12000 | xargs touch)
    mkfs.ext4 -q -N 16000 -d tree many.img 256M
    radixblk crash-test --image many.img --timeout 1s --states 1 --shard 1/9 -- sh -c 'echo new >f' >report
}

test_the_set_up_is_stored_once() {
    radixblk crash-test --fail flush --record runs.log --states 1 --setup 'head -c 20M /dev/urandom >big' \
        --check true -- sh -c 'for i in 1 2 3; do echo $i >>f; sync f; done' >report
    assert test "$(grep -ao '"request":"flush"' runs.log | wc -l)" -ge 6
    assert test "$(stat -c %s runs.log)" -lt $((30 << 20))
}

test_an_ext4_without_a_journal_is_repaired_and_mounted() {
    mkfs.ext4 -q -b 4096 -O ^has_journal bare.img 64M
    local test=(--image bare.img --check '! grep -q saved "$RADIXBLK_MARKS" || grep -q new f')
    finds "the check ended" 'echo new >>f; mark saved' "${test[@]}"
    try 'echo new >>f; sync f; mark saved' "${test[@]}"
}

test_a_mark_or_a_comment_is_only_text() {
    printf '#!/bin/sh\nmark "radixblk: call"; mark "radixblk: start"; %s\n' "$SAVE" >save
    chmod +x save
    finds 'fsync n before `rename n to f`' $'# it\'s a save\n./save'
    assert_contains 'mark "radixblk: call"' "$(<report)"
}
