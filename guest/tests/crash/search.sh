# shellcheck shell=bash
# What `crash-test -- WORKLOAD` finds beyond the common faults, and what it says of a wrong test.
# where: host
# kernels: 6.12
# timeout: 600
# shellcheck disable=SC2016 # The quoted scripts are for the guest's shell.

crash_test() {
    radixblk crash-test --jobs 1 "$@"
}

# row LABEL: prints the first row of the report with this label.
row() {
    sed -n "s/^  $1: *//p" report | sed -n 1p
}

test_only_a_slow_disk_shows_a_rename_over_an_old_file_and_the_report_repeats_it() {
    printf '#!/bin/sh\nmark begun; echo new >new; mv new file\n' >save
    chmod +x save
    assert_status 1 crash_test --setup 'echo old >file' -- ./save >report
    assert_contains "file is all zeros" "$(<report)"
    assert grep -Eq ' [1-9][0-9]* +a slow disk' report
    assert_status 1 eval "$(row repeat) --json" >json
    assert_contains '"condition":"zeros","path":"file"' "$(<json)"
    assert_equal "00000000 begun" "$(eval "$(row shell)" \
        <<<'echo $(od -An -tx4 file) $(head -n 1 "$RADIXBLK_MARKS")')"
}

test_a_file_can_overtake_one_that_was_written_before_it() {
    assert_status 1 crash_test --setup ': >data; : >index' --max-failures 1 \
        --check '! grep -q 1 index || grep -q record data' \
        -- sh -c 'echo record >>data; echo 1 >>index' >report
    assert_contains "all written back early but data" "$(row timing)"
    assert_contains 'fsync data before `write index' "$(row fix)"
}

test_a_log_can_end_in_zeros_and_the_default_check_admits_that_it_does_not_fit() {
    assert_status 1 crash_test --setup 'echo first >log' -- \
        sh -c 'echo second >>log; sync log; echo third >>log' >report
    assert_contains "log is partly zeros" "$(<report)"
    assert_contains 'only killed after `write log, 7 bytes at 6`' "$(<report)"
    assert_contains "the workload saves log in several steps" "$stderr"
}

test_emptying_the_journal_of_a_long_run_saves_no_name_that_is_unsynced() {
    # But for the first, these syncs commit nothing.
    assert_status 1 crash_test --no-model --max-failures 1 --setup 'echo 00 >counter' \
        --check 'test -e name || ! test -s "$RADIXBLK_OUTPUT"' -- sh -c 'sync -d counter; touch name
        for i in $(seq 10 29); do echo $i | dd of=counter conv=notrunc,fdatasync status=none; done; echo saved' >report
    assert_contains "lost: create name" "$(<report)"
}

test_a_stale_lock_cannot_name_a_process_of_the_check() {
    crash_test --states 1 --setup 'echo $$ >lock' \
        --check '[ "$(cat lock)" -ge "$(cat /proc/sys/kernel/pid_max)" ]' -- sh -c 'echo $$ >new'
}

test_an_ignored_error_is_caught_and_stopping_passes() {
    local test=(--setup 'echo old >file' --check '! grep -q saved "$RADIXBLK_MARKS" || grep new file')
    local script='echo new >new; sync new; mv new file; sync .; mark saved' request
    for request in write flush; do
        assert_status 1 crash_test --fail "$request" "${test[@]}" -- sh -c "$script" >report
        assert_contains "stop when fsync of" "$(row guess)"
        crash_test --fail "$request" "${test[@]}" -- sh -ec "$script" >report
        assert_contains "disk $request 2 fails" "$(<report)"
    done
}

test_a_wrong_test_is_not_taken_for_a_fault() {
    assert_status 2 crash_test --setup 'echo oops; exit 3' -- touch a
    assert_contains $'set-up ended with status 3\n  | oops' "$stderr"
    assert_status 2 crash_test -- no-such-program
    assert_contains "workload ended with status 127" "$stderr"
    assert_status 2 crash_test -- 'touch a'
    assert_contains "Put sh -c before" "$stderr"
    assert_status 2 crash_test --setup true ./save
    assert_contains "put -- before it" "$stderr"
    touch input
    assert_status 2 crash_test -- cp input a <<<text
    assert_contains "Call the host's $PWD/input" "$stderr"
    assert_contains "does not get this command's standard input" "$stderr"
    seq 20000 >unknown.img
    assert_status 2 crash_test --image unknown.img --size 64M -- touch a
    assert_contains "--fs says what this one holds" "$stderr"
    assert_status 2 crash_test -- touch /tmp/a
    assert_contains "changed nothing" "$stderr"
    assert_status 2 crash_test --timeout 10 -- sleep 1000
    assert_contains "did not end within" "$stderr"
}

test_a_saved_log_is_checked_again_in_shards_and_a_poor_check_is_named() {
    local all shard sum=0
    assert_status 0 crash_test --record runs.log --check true -- mkdir a >report
    assert_contains "also passes on an empty folder" "$stderr"
    assert_status 2 crash_test runs.log --check 'gerp a b'
    assert_contains "gerp: not found" "$stderr"
    assert_status 2 crash_test runs.log --check 'test -d a'
    assert_contains "before the workload" "$stderr"
    all=$(sed -n 's/^PASSED: \([0-9]*\).*/\1/p' report)
    for shard in 1/2 2/2; do
        crash_test runs.log --fs ext4 --shard "$shard" >report
        sum=$((sum + $(sed -n 's/^PASSED: \([0-9]*\).*/\1/p' report)))
    done
    assert test "$sum" -ge "$all"
}

test_shards_together_check_every_state_and_each_only_its_share() {
    local shard
    crash_test --record runs.log --states 1 --check true -- sh -c 'mkdir a; mkdir b' >report
    mkdir seen
    # Each state is noted, but for the two that every test tries before its search.
    for shard in 1/1 1/3 2/3 3/3; do
        crash_test runs.log --thorough --sector-size 64K --shard "$shard" --share seen \
            --check "echo \$RADIXBLK_STATE >>'$PWD/seen/${shard/\//of}'" >report
        sed -i 1,3d "seen/${shard/\//of}"
    done
    assert test -s seen/1of1
    assert_equal "" "$(comm -23 <(sort seen/1of1) <(sort seen/?of3))" "the states of no shard"
    for shard in seen/?of3; do
        assert test $((3 * $(wc -l <"$shard"))) -lt $((2 * $(wc -l <seen/1of1)))
    done
}

test_a_filesystem_that_does_not_recover_is_not_the_workloads_fault() {
    assert_status 1 crash_test --sector-size 512 --check true -- touch a >report
    assert_contains "the filesystem did not recover" "$(<report)"
}
