# shellcheck shell=bash
# What a team needs to keep a crash test in CI: output, a server, a budget and known faults.
# where: host
# kernels: 6.12
# needs: redis-server redis-cli
# timeout: 900
# shellcheck disable=SC2016 # The quoted scripts are for the guest's shell.
# shellcheck disable=SC2154 # `repo` and `stderr` come from the runner.

crash_test() {
    radixblk crash-test --jobs 1 "$@" >report
}

# from_manual FIRST_WORDS: prints the guide's block that begins so.
from_manual() {
    awk -v first="$1" 'index($0, first) == 1 { inside = 1 } /^```/ { inside = 0 } inside' \
        "$repo/docs/crash-testing.md"
}

test_the_check_gets_the_very_bytes_that_were_printed_before_the_cut() {
    local check='case $(od -An -tx1 "$RADIXBLK_OUTPUT" | tr -d " ") in
        "") ;; 61ff0a) test -e a ;; 61ff0a62) test -e b ;; *) exit 9 ;; esac'
    assert_status 1 crash_test --no-model --check "$check" -- \
        sh -c 'touch a; sync .; printf "a\377\n"; echo noise >&2; touch b; printf b >/dev/stdout'
    assert_equal "the check ended with status 1" "$(sed -n 's/^FAILED in [^:]*: //p' report)"
    assert_contains 'between `create b` and `print "b"`' "$(<report)"
}

test_redis_is_tested_as_the_manual_shows() {
    # shellcheck disable=SC2317 # The manual's command calls it.
    radixblk() { command radixblk "$1" --jobs 1 --states 12 --no-model "${@:2}"; }
    local example
    example=$(from_manual "radixblk crash-test --server 'redis-server")
    assert_status 1 eval "${example/always/no}" >report
    assert_contains 'print "' "$(<report)"
    assert grep -q 'guess: *fsync appendonlydir/.*incr.aof before `print' report
}

test_a_server_that_dies_or_never_gets_ready_fails_with_its_output_and_the_search_goes_on() {
    local server='case $(cat f) in old | new) ;; "") echo "f is empty"; exit 3 ;; *) echo waiting; sleep 500 ;; esac
        trap "echo stopped >>log; exit" TERM; touch /tmp/up$$; sleep 500 & wait'
    local test=(--setup 'echo old >f' --no-model --ready 'for up in /tmp/up*; do kill -0 ${up#/tmp/up} && exit; done')
    assert_status 1 crash_test "${test[@]}" --server "$server" --check 'grep -q . f' --timeout 10 --max-failures 4 \
        --record runs.log -- sh -c 'printf n >f; sync f; echo ew >>f'
    assert grep -A1 '^FAILED.*: the server ended with status 3' report >died
    assert_contains "| f is empty" "$(<died)"
    assert grep -A1 '^FAILED.*: the server never got ready' report >hung
    assert_contains "| waiting" "$(<hung)"
    assert grep -aq '"path":"log"' runs.log
    assert_status 2 crash_test --server 'sleep 500 &' --ready false --check true -- touch a
    assert_contains "has to stay in the foreground" "$stderr"
}

test_an_interrupt_gives_the_report_so_far() {
    local test status=0
    radixblk crash-test --jobs 1 --max-failures 1000 --setup 'echo old >f' --check 'sleep 0.1; grep -q . f' -- \
        sh -c 'for i in $(seq 10); do echo $i >f; done' >report 2>errors &
    test=$!
    eventually grep -q "found a failure" errors
    kill -TERM "$test"
    wait "$test" || status=$?
    assert_equal 143 "$status"
    assert grep -q '^FAILED in' report
    assert grep -q '^INCOMPLETE: the test was interrupted' report
}

test_a_budget_that_allows_no_state_is_no_pass() {
    assert_status 2 crash_test --budget 2s -- sh -c 'touch a; sleep 500'
    assert_contains "ran out before any state was checked" "$stderr"
}

test_a_known_fault_is_counted_and_hides_no_other() {
    local test=(--setup 'echo old | tee f g' --known known --no-trial) save='echo new >n; mv n f; sync .'
    assert_status 2 crash_test "${test[@]}" -- sh -c "$save"
    crash_test "${test[@]}" --accept -- sh -c "$save"
    assert_equal 'unsynced "n" after "write n" before "rename n to f"' "$(grep '^unsynced' known | sed 's/ in [^"]*"/"/g')"
    echo 'torn "write elsewhere" # mended long ago' >>known
    crash_test "${test[@]}" --seed 5 -- sh -c "sync g; $save"
    assert grep -q '^KNOWN in' report
    assert_contains 'torn "write elsewhere"' "$(grep -A1 '^NO LONGER SHOWN' report)"
    assert_status 1 crash_test "${test[@]}" --max-failures 1 -- sh -c "$save; echo new >n; mv n g; sync ."
    assert_contains 'fsync n before `rename n to g`' "$(grep guess: report)"
}
