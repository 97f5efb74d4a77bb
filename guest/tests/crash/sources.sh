# shellcheck shell=bash
# The report of a crash test says where in the workload's source a call was made.
# where: host
# kernels: 6.12
# needs: go
# shellcheck disable=SC2154 # `repo` comes from the runner.

sources=$repo/guest/tests/crash/sources

# report_after SETUP: crash-tests ./save, which overwrites a file in place and so must fail.
report_after() {
    assert_status 1 radixblk crash-test --jobs 1 --max-failures 1 --states 5 \
        --setup "echo old >file; $1" -- "$PWD/save" >report
    cat report
}

# names FUNCTION SOURCE: the report on ./save names the line of SOURCE that opens the file.
names() {
    local line
    line=$(grep -n '/[/*] opens' "$sources/$2" | cut -d: -f1)
    report_after true
    assert grep -Eq "\b$1 at [^ ]*/$2:$line\b" report
}

test_a_call_is_found_past_a_static_c_library() {
    cc -g -O2 -static -o save "$sources/save.c"
    names save save.c
}

test_a_call_is_found_past_an_ofstream_on_a_thread() {
    c++ -g -O2 -pthread -o save "$sources/save.cpp"
    names settings::save save.cpp
}

test_a_call_is_found_past_what_rust_has_inlined() {
    rustc -O -Cdebuginfo=1 -o save "$sources/save.rs"
    names save::save save.rs
}

test_a_call_is_found_past_the_go_runtime() {
    GOCACHE=$PWD/cache go build -o save "$sources/save.go"
    names main.save save.go
}

test_a_program_that_the_guest_has_replaced_gives_an_offset() {
    cc -g -o save "$sources/save.c"
    sed 's/save(/keep(/' "$sources/save.c" | cc -g -o other -xc -
    report_after "cp $PWD/other $PWD/save"
    assert_contains "save+0x" "$(<report)"
}
