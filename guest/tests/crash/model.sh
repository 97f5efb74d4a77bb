# shellcheck shell=bash
# The model of what POSIX promises, a second crash, and a full disk.
# where: host
# kernels: 6.12
# timeout: 600
# shellcheck disable=SC2016 # The quoted scripts are for the guest's shell.
# shellcheck disable=SC2154 # `repo` and `stderr` come from the runner.

# shellcheck source=guest/tests/crash/mutate
source "$repo/guest/tests/crash/mutate"

# try SCRIPT OPTION...: tests the script, with the file f in its folder.
try() {
    radixblk crash-test --jobs 1 --setup 'echo old >f' "${@:2}" -- sh -c "$1" >report
}

row() {
    sed -n "s/^  $1: *//p" report | sed -n 1p
}

test_a_risk_is_told_like_a_failure_and_fails_only_a_strict_test() {
    try 'echo new >n; sync n; mv n f' --record runs.log
    assert grep -q '^RISK in .*: f is still the old one after the workload has ended' report
    assert grep -q '^PASSED' report
    assert_equal 'fsync the folder . between `rename n to f` and `exit 0`' "$(row fix)"
    assert_contains "rename n to f  [mv]" "$(<report)"
    assert_status 1 eval "$(row repeat)" >again
    eval "$(row shell | sed 's/--shell$/--extract state/')"
    assert_equal "old new" "$(cat state/f state/n | xargs)"
    assert_status 1 radixblk crash-test runs.log --strict --states 30 --json >report
    assert grep -q '"failures":\[\].*"passed":false,"risks":\[{.*"fix_is_tried":false' report
}

test_a_mode_needs_more_than_fdatasync() {
    local check='! test -s "$RADIXBLK_OUTPUT" || test -x f'
    assert_status 1 try 'chmod +x f; sync -d f; echo saved' --check "$check"
    assert_equal 'fsync f before `print "saved"`' "$(row fix)"
}

test_a_recording_from_before_the_model_says_so() {
    gzip -dc "$repo/tests/samples/runs-v2.log.gz" >old.log
    assert_status 0 radixblk crash-test old.log --check 'ls file' --states 1 >report
    assert_contains "older than the model" "$stderr"
    assert_status 2 radixblk crash-test old.log --check 'ls file' --states 1 --strict >report
}

test_a_recording_of_version_3_gives_its_risk() {
    gzip -dc "$repo/tests/samples/runs-v3.log.gz" >runs.log
    assert_status 1 radixblk crash-test runs.log --strict --jobs 1 --check 'grep -q new file || ! test -s "$RADIXBLK_OUTPUT"' >report
    assert_equal 'fsync the folder . between `rename new to file` and `print "saved"`' "$(row guess)"
}

test_the_model_builds_odd_names_links_and_attributes_as_the_workload_did() {
    local odd='"$(printf "a\\\\b\n\377 <")"'
    assert_status 0 try "ln f $odd; ln -s $odd link; chmod 4600 f; chown 7:8 f; mkfifo pipe; sync" \
        --strict --states 30 --check "! grep -q end \"\$RADIXBLK_MARKS\" ||
            [ \"\$(stat -Lc %h,%a,%u link)\" = 2,600,7 ] && grep -q old f"
    assert_equal "" "$(grep -v ': after [0-9]* s: ' <<<"$stderr")"
}

test_a_missing_sync_of_a_folder_is_caught_and_mended() {
    is_caught_and_mended segments "$(syncs_of segments | sed -n 2p)"
    assert grep -q '^PASSED' report
}

test_the_syncs_around_a_journalled_write_are_placed_by_tearing_it() {
    local lines
    mapfile -t lines < <(syncs_of journal)
    assert_status 1 test_routine journal --env "REMOVED=${lines[0]}" --max-failures 1 --no-trial
    assert_equal 'fsync journal before `pwrite value, 5096 bytes at 0`' "$(row guess)"
    assert_contains "is made by put_at at" "$(row where)"
    assert_status 1 test_routine journal --env "REMOVED=${lines[1]}" --max-failures 1 --no-trial
    assert_equal 'fsync value before `truncate journal to 0 bytes`' "$(row guess)"
}

test_a_missing_sync_in_the_recovery_needs_a_second_crash() {
    local check='grep -qs new f ahead || ! test -s "$RADIXBLK_OUTPUT"'
    local save='echo new >ahead; sync ahead .; echo saved'
    local replay='! grep -qs new ahead || { dd if=ahead of=f conv=notrunc status=none; rm ahead; }'
    assert_status 1 try "$save" --check "$check" --restart "$replay" --no-trial --max-failures 1 --states 150
    assert_equal 'fsync f before `unlink ahead`' "$(row guess)"
    assert_contains "and restart ------" "$(<report)"
    assert_status 0 try "$save" --check "$check" --restart "${replay/rm/sync f; rm}" --no-model
    assert grep -Eq '^ +[0-9]+ +[1-9][0-9]* +0  a second crash' report
    assert_status 1 try 'echo new >n' --check true --restart '! test -e n || test -s n' --no-model --states 1
    assert grep -q '^FAILED.*: the restart ended with status 1' report
    assert_status 2 try "$save" --restart 'false' --no-model
    assert_contains "with no crash at all, the restart ended with status 1" "$stderr"
}

test_a_save_that_renames_a_stump_fails_on_a_full_disk_and_one_that_stops_passes() {
    local save='echo new >n; sync n; mv n f; sync .'
    assert_status 1 try "$save" --fail space
    assert grep -q '^FAILED.*: f is incomplete' report
    assert_contains "write n, 2 bytes at 0 SHORT" "$(<report)"
    assert_equal 'stop when write of n fails; the workload went on to `rename n to f`' "$(row guess)"
    try "set -e; $save" --fail space
    assert grep -q 'the disk is full from call 2 on' report
}
