# shellcheck shell=bash
# Assertions for every shell test, in the guest or on the host.
#
# A test runs under `set -euo pipefail`, so any command that fails ends it. That
# does not hold for `! COMMAND` or the left of `&&`: use assert_fails there.

fail() {
    printf '%s\n' "$*" >&2
    exit 1
}

# assert_equal EXPECTED ACTUAL [WHAT]
assert_equal() {
    [[ $1 == "$2" ]] || fail "$(place_of_assertion): ${3:+$3: }expected '$1', got '$2'"
}

# assert_contains PART TEXT
assert_contains() {
    [[ $2 == *"$1"* ]] || fail "$(place_of_assertion): '$1' is not in: $2"
}

# assert COMMAND...: for example `assert test "$used" -lt 100`.
assert() {
    "$@" || fail "$(place_of_assertion): not true: $*"
}

# assert_status STATUS COMMAND...: leaves COMMAND's standard error in $stderr.
assert_status() {
    local expected=$1 actual=0
    shift
    { stderr=$("$@" 2>&1 >&3 3>&-) || actual=$?; } 3>&1
    ((actual == expected)) || fail "$(place_of_assertion): '$*' ended with $actual, not $expected: $stderr"
}

# assert_fails MESSAGE COMMAND...: COMMAND must fail and print MESSAGE, which may be empty.
assert_fails() {
    local message=$1 output
    shift
    ! output=$("$@" 2>&1) || fail "$(place_of_assertion): '$*' did not fail"
    assert_contains "$message" "$output"
}

# eventually COMMAND...: waits for COMMAND to succeed, for up to two minutes.
eventually() {
    local deadline=$((SECONDS + 120 * ${TEST_PATIENCE:-1}))
    until "$@"; do
        ((SECONDS < deadline)) || fail "$(place_of_assertion): never came true: $*"
        sleep 0.1
    done
}

# Prints FILE:LINE of the nearest caller outside this file.
place_of_assertion() {
    local frame=1
    while [[ ${BASH_SOURCE[frame]} == "${BASH_SOURCE[0]}" ]]; do ((++frame)); done
    echo "${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]}"
}

# run_test_function FILE NAME: call it in a shell of its own, and not in a condition.
run_test_function() {
    set -eEuo pipefail
    shopt -s inherit_errexit
    trap 'echo "${BASH_SOURCE[0]##*/}:$LINENO: status $? from: $BASH_COMMAND" >&2' ERR
    # shellcheck source=/dev/null
    source "$1"
    "test_$2"
}
