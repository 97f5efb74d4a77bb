# shellcheck shell=bash
# Harmless things between the steps of a save neither hide its fault nor make one.
# The full run is: TEST_VARIANTS=0..100 TEST_PATIENCE=8 guest/test crash/variants
#
# where: host
# kernels: 6.12
# tools: guest/tools/build
# timeout: 600
# shellcheck disable=SC2016 # The quoted scripts are for the guest's shell.

readonly SETUP='echo old | tee f g log >/dev/null; mkdir sub; ln -s .. sub/up'
readonly CHECK='cat f copy 2>/dev/null | grep -qxE "old|mid|new"'

# Each save is its steps. One that begins with + is only in the correct save, and one that begins
# with - only in the faulty one.
readonly SAVES=(
    'write n new; +sync n; rename n f'
    'write n new; +sync n; rename n f; -sync f'
    'write n new; +sync n; -sync f; rename n f; sync .'
    'write n draft; write n new; +sync n; rename n f'
    'write n new; +sync n; rename n sub/n; rename sub/n f'
    'write n new; +sync n; link n m; remove n; rename m f'
    'write copy new; +sync copy; sync .; remove f'
)

readonly HARMLESS=(
    'sleep 0.2'
    'echo x >>other; sync other'
    'cat log >/dev/null; echo x >>log; sync log'
    'sync .'
    'touch t; echo x >t; sync t'
    'echo x >junk; echo y >junk; rm junk'
    'echo x >g.new; sync g.new; mv g.new g'
    'echo x | dd of=direct bs=4k conv=sync oflag=direct,dsync status=none'
    '(echo x >>forked; sync forked) &'
    '(sleep 0.1 | cat); cat n copy >/dev/null 2>&1 || true'
    'unshare -m true'
)

# below LIMIT: sets `drawn`. Unlike $RANDOM, it gives the same numbers in every version of bash.
below() {
    dice=$(((dice * 1103515245 + 12345) % 2147483648))
    drawn=$(((dice >> 8) % $1))
}

# in_shell FOLDER STEP FILE [ARGUMENT]: prints the step as a command whose paths begin with FOLDER.
in_shell() {
    case $2 in
    write) echo "echo $4 >$1$3" ;;
    sync) echo "sync $1$3" ;;
    rename) echo "mv $1$3 $1$4" ;;
    link) echo "ln $1$3 $1$4" ;;
    remove) echo "rm $1$3" ;;
    esac
}

# spell WAY STEP FILE [ARGUMENT]: prints the step as it is taken in one of nine ways.
spell() {
    case $1 in
    0) in_shell '' "${@:2}" ;;
    1) echo "($(in_shell '' "${@:2}")) & wait \$!" ;;
    2) echo "threaded $2 /$3 ${4:-}" ;;
    3) echo "unshare -m sh -ec 'mount --bind . /tmp/v/bind; cd /; $(in_shell /tmp/v/bind/ "${@:2}")'" ;;
    4) echo "unshare -m sh -ec 'mount --bind . /tmp/v/bind; mount -t tmpfs none \$PWD;" \
        "cd /tmp/v/bind/sub; $(in_shell ../ "${@:2}")'" ;;
    5) in_shell /tmp/v/link/sub/up/ "${@:2}" ;;
    6) echo "(exec 7<.; cd /; $(in_shell /dev/fd/7/ "${@:2}"))" ;;
    7) in_shell /proc/self/cwd/ "${@:2}" ;;
    8) echo "unshare -mpf --mount-proc sh -ec '$(in_shell /proc/1/cwd/ "${@:2}")'" ;;
    esac
}

# variant SEED LEFT_OUT: prints a save, without the steps that begin with LEFT_OUT.
variant() {
    local dice=$(($1 * 7919 + 1)) drawn steps step words
    echo 'mkdir -p /tmp/v/bind; ln -sfn "$PWD" /tmp/v/link'
    below 4
    ((drawn > 0)) || echo 'echo mid >first; sync first; mv first f; sync .'
    IFS=';' read -ra steps <<<"${SAVES[$1 % ${#SAVES[@]}]}"
    below $((4 * ${#steps[@]}))
    local long_pause=$drawn
    for step in "${steps[@]}"; do
        read -ra words <<<"$step"
        below 9
        [[ ${words[0]} == "$2"* ]] || spell "$drawn" "${words[0]#[+-]}" "${words[@]:1}"
        ((long_pause-- != 0)) || echo 'sleep 1.5'
        below $((${#HARMLESS[@]} + 2))
        echo "${HARMLESS[drawn]:-}"
    done
    echo wait
}

# for_each_variant LEFT_OUT STATUS VERDICT
for_each_variant() {
    local range=${TEST_VARIANTS:-0..8} seed status wrong=0
    for ((seed = ${range%..*}; seed < ${range#*..}; seed++)); do
        status=0
        radixblk crash-test --jobs 1 --max-failures 1 --no-model --setup "$SETUP" --check "$CHECK" -- \
            sh -ec "$(variant "$seed" "$1")" >report 2>&1 || status=$?
        if ((status != $2)) || ! grep -q "$3" report; then
            printf 'variant %d:\n%s\n%s\n' "$seed" "$(variant "$seed" "$1")" "$(<report)"
            wrong=$((wrong + 1))
        fi
    done
    assert_equal 0 "$wrong" "wrong verdicts of $range"
}

test_every_variant_of_a_faulty_save_is_caught() {
    for_each_variant + 1 '^FAILED in .*: the check ended'
}

test_every_variant_of_a_correct_save_passes() {
    for_each_variant - 0 '^PASSED'
}
