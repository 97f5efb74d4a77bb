# shellcheck shell=bash
# `crash-test -- WORKLOAD` catches known faults of real programs, and passes their controls.
# where: host
# kernels: 6.12
# needs: git sqlite3
# timeout: 900

# shellcheck disable=SC2154 # `repo` comes from the runner.
# shellcheck source=guest/tests/crash/cases
source "$repo/guest/tests/crash/cases"

# catches NAME FIX [OPTION...]: the faulty program fails, with this advice, and the control passes.
catches() {
    assert_status 1 "case_$1" faulty --max-failures 1 --jobs 1 "${@:3}" >report
    assert_contains "$2" "$(<report)"
    "case_$1" control --jobs 1 "${@:3}"
}

test_gzip_can_lose_both_files() {
    catches gzip "fix:      fsync notes.gz before \`unlink notes\`" --strict
    assert_contains "notes is gone, and notes.gz is" "$(<report)"
}

test_git_can_link_an_empty_object() {
    catches git "before \`link .git/objects/" --no-model
}

test_sqlite_without_syncs_can_lose_a_commit() {
    assert_status 1 case_sqlite_journal faulty --max-failures 1 --jobs 1 --no-model >report
    assert_contains "fsync db before" "$(<report)"
    case_sqlite_journal control --jobs 1 --strict
}

test_sqlite_in_wal_mode_can_lose_a_commit_unless_it_syncs_each() {
    # This case is the manual's example, as it stands there.
    eval "$(awk '/^cat >insert/ { inside = 1 } /^```/ { inside = 0 } inside' \
        "$repo/docs/crash-testing.md")"
    # shellcheck disable=SC2317 # The example calls it.
    radixblk() { command radixblk "$1" --no-trial --states 300 "${@:2}"; }
    assert_status 1 try_sqlite normal >report
    assert_contains "fsync db-wal before \`print \"committed 1" "$(<report)"
    try_sqlite full
}

test_a_rename_can_overtake_the_data() {
    catches rename "fsync new before \`rename new to file\`"
}
