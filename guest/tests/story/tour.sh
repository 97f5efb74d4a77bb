# shellcheck shell=bash
# docs/tour.md is true: its commands print what it shows, and its functions exist.
# where: host
# kernels: 6.12
# shellcheck disable=SC2154,SC2016 # on-host sets $repo, and the backticks are Markdown's.

tour=$repo/docs/tour.md

# Prints the contents of the tour's fenced blocks of one language.
blocks() {
    awk -v fence='```'"$1" '/^```/ { inside = $0 == fence; next } inside' "$tour"
}

# Process ids, block numbers and the like differ from run to run.
without_numbers() {
    sed -E 's/[0-9]+/N/g; s/(segment|piece)s/\1/'
}

test_the_commands_print_what_the_tour_shows() {
    local commands
    commands=$(blocks sh)
    eval "${commands//guest\/run/run_guest}" >printed 2>&1
    without_numbers <printed >actual
    blocks text | grep -vx ' *\.\.\.' | without_numbers >shown
    assert test "$(wc -l <shown)" -gt 20
    assert_equal '' "$(grep -vxFf actual shown)" 'shown, but not printed'
}

# The project's functions are written [`name()`](file), and the kernel's `name()`.
test_every_function_that_the_tour_names_exists() {
    local name file
    grep -oE '\[`[A-Za-z_:]+\(\)`\]\([^)]+\)' "$tour" | sed -E 's/.*[`:]([a-z_]+)\(\)`\]\((.*)\)/\1 \2/' >ours
    assert test -s ours
    while read -r name file; do
        assert grep -qE "(fn |^[a-z].*[ *])${name}[(<]" "$repo/docs/$file"
    done <ours

    grep -oE '(^|[^[])`[a-z_]+\(\)`' "$tour" | grep -oE '[a-z_]+\(' | tr -d '(' | sort -u >kernels
    assert test -s kernels
    run_guest -- cat /proc/kallsyms | cut -d" " -f3 >symbols
    assert_equal '' "$(grep -vxFf symbols kernels)" 'not in the kernel'
}
