# shellcheck shell=bash
# Finds the shell tests, and runs them a few VMs at a time. docs/testing.md says how to write one.
#
# A job is one boot with all chosen tests of a file, or one host-side test.
# Invariant: each chosen test gets exactly one verdict; one that never ran has failed.

readonly DEFAULT_TIMEOUT=300

# header FILE KEY: prints the values of the file's "# KEY: ..." lines, on one line.
header() {
    sed -n "s/^# $2: //p" "$1" | tr '\n' ' ' | sed 's/ $//'
}

# Prints a test file's name as its tests bear it: "backend/reconnect".
title_of() {
    local title=${1#"$repo"/guest/tests/}
    echo "${title%.sh}"
}

is_chosen() {
    local filter
    # No filter is the empty one, which every name contains.
    for filter in "${filters[@]:-}"; do
        [[ $1 != long/* || -n $with_long || $filter == long/* ]] || continue
        [[ $1 != *"$filter"* ]] || return 0
    done
    return 1
}

chosen_tests_of() {
    local name title
    title=$(title_of "$1")
    while read -r name; do
        ! is_chosen "$title/$name" || echo "$name"
    done < <(sed -n 's/^test_\([a-z0-9_]*\)() *[{(].*/\1/p' "$1")
}

# Fills `jobs` with "FILE<tab>KERNEL<tab>NAMES", and `files` with the files that have any.
plan_jobs() {
    local file names name kernel file_kernels
    jobs=() files=()
    for file in "$repo"/guest/tests/*/*.sh; do
        mapfile -t names < <(chosen_tests_of "$file")
        ((${#names[@]})) || continue
        files+=("$file")
        read -ra file_kernels <<<"$(header "$file" kernels)"
        ((${#file_kernels[@]})) || file_kernels=(6.1 6.12)
        ((${#kernels[@]} == 0)) || file_kernels=("${kernels[@]}")
        for kernel in "${file_kernels[@]}"; do
            if [[ $(header "$file" where) == host ]]; then
                for name in "${names[@]}"; do
                    jobs+=("$file"$'\t'"$kernel"$'\t'"$name")
                done
            else
                jobs+=("$file"$'\t'"$kernel"$'\t'"${names[*]}")
            fi
        done
    done
}

# Does all downloading and building now, so that none of it counts against a test's time.
prepare_jobs() {
    local file job kernel needs
    local -A prepared
    build_programs
    need qemu-system-x86_64 busybox
    export RADIXBLK_BIN_DIR=$bin_dir PATH=$bin_dir:$PATH
    for file in "${files[@]}"; do
        read -ra needs <<<"$(header "$file" needs)"
        need "${needs[@]}"
        tools_of "$file" >/dev/null
    done
    for job in "${jobs[@]}"; do
        IFS=$'\t' read -r _ kernel _ <<<"$job"
        [[ -z ${prepared[$kernel]:-} ]] || continue
        prepared[$kernel]=yes
        from_cache modules "$kernel" "$run_dir" tinyfs >/dev/null
    done
}

# A file's "# tools:" is a script that builds some programs and prints their folder.
tools_of() {
    local script
    script=$(header "$1" tools)
    [[ -z $script ]] || "$repo/$script"
}

run_jobs() {
    local index running=0
    for index in "${!jobs[@]}"; do
        if ((running == parallel)); then
            wait -n || true
        else
            ((++running))
        fi
        run_job "$index" </dev/null &
        children+=("TERM:$!")
    done
    wait
    children=()
}

run_job() {
    local file kernel names timeout status=0 output=$run_dir/job$1
    IFS=$'\t' read -r file kernel names <<<"${jobs[$1]}"
    read -ra names <<<"$names"
    timeout=$(header "$file" timeout)
    timeout=$((${timeout:-$DEFAULT_TIMEOUT} * ${TEST_PATIENCE:-1}))
    children=()
    trap stop_children EXIT
    trap exit TERM
    if [[ $(header "$file" where) == host ]]; then
        run_on_host >"$output"
    else
        run_in_guest >"$output" 2>"$output.errors" || status=$?
        account_for_guest "$status" "$output" >"$output.extra"
        cat -- "$output.extra" >>"$output"
    fi
    awk -v title="$(title_of "$file")" -v kernel="${kernel##*/}" '
        /^(ok|FAIL) / { printf "%-4s %s/%s (%s, %d s)\n", $1, title, $2, kernel, $3; next }
        { print }' "$output" >"$output.report"
    locked "$run_dir/report.lock" report <"$output.report"
}

run_on_host() {
    local start=$SECONDS verdict=ok status=0 tools
    tools=$(tools_of "$file")
    PATH=${tools:+$tools:}$PATH spawn TERM timeout --kill-after=10 "$timeout" \
        "$repo/guest/tests/lib/on-host" "$file" "${names[0]}" "$kernel" >"$output.log" 2>&1
    wait "$!" || { status=$? verdict=FAIL; }
    echo "$verdict ${names[0]} $((SECONDS - start))"
    ((status != 124)) || echo "    timed out after $timeout s"
    [[ $verdict == ok && -z ${TEST_VERBOSE:-} ]] || tail -n 200 -- "$output.log" | indent
}

run_in_guest() {
    local options program tools variable variables=()
    read -ra options <<<"$(header "$file" options)"
    for program in $(header "$file" needs); do
        options+=(--with "$program")
    done
    tools=$(tools_of "$file")
    for variable in "${!TEST_@}"; do
        variables+=("$variable=${!variable}")
    done
    cd -- "$repo" || return
    spawn TERM guest/run --kernel "$kernel" --kernel-arg "$SLUB_DEBUG" --timeout "$timeout" \
        --with bash ${tools:+--with "$tools"} --copy guest/tests "${options[@]}" -- \
        env "${variables[@]}" /host/tests/lib/in-guest "/host/tests/$(title_of "$file").sh" "${names[@]}"
    wait "$!"
}

# account_for_guest STATUS OUTPUT: fails the tests that did not end, and a VM that ended badly.
account_for_guest() {
    local name failed=''
    for name in "${names[@]}"; do
        grep -qaE "^(ok|FAIL) $name " -- "$2" || { echo "FAIL $name 0" && failed=yes; }
    done
    [[ $1 == 0 || -n $failed ]] || { echo "FAIL the_vm_ends_cleanly 0" && failed=yes; }
    [[ -z $failed ]] || indent <"$2.errors"
}

indent() {
    awk '{ print "    " $0 }'
}

# Passes lines to the user and to the tally.
report() {
    tee -a -- "$run_dir/report"
}
