# shellcheck shell=bash
# Each way of ending has its own status, says why, and leaves nothing behind.
# where: host
# kernels: 6.12

# Whatever a run starts inherits TMPDIR, and keeps its files there.
mkdir tmp
export TMPDIR=$scratch/tmp

leftover_processes() {
    grep -lsxzF "LEFTOVER=$scratch" /proc/[0-9]*/environ || true
}

no_process_is_left() {
    [[ -z $(leftover_processes) ]]
}

assert_nothing_is_left() {
    assert_equal '' "$(leftover_processes)" processes
    assert_equal '' "$(ls -A tmp)" files
}

# assert_run_ends STATUS MESSAGE ARGUMENT...
assert_run_ends() {
    assert_status "$1" env "LEFTOVER=$scratch" "${guest_run[@]}" "${@:3}"
    assert_contains "$2" "$stderr"
    assert_nothing_is_left
}

test_wrong_usage_is_refused_before_any_boot() {
    touch file
    assert_run_ends 2 'unknown option --colour' --colour
    assert_run_ends 2 '--cpus needs a value' --cpus
    assert_run_ends 2 "not 'btrfs'" --fs btrfs
    assert_run_ends 2 "not '5.4'" --kernel 5.4
    assert_run_ends 2 "not 'soon'" --timeout soon
    assert_run_ends 2 'put -- before' ls
    assert_run_ends 2 'not a socket' --socket file
    assert_run_ends 2 'not a folder' --share file
    assert_run_ends 2 'would hide' --share /
    assert_run_ends 2 '--size' --size big
}

test_what_cannot_be_set_up_gives_125() {
    touch file
    assert_run_ends 125 "no program 'no-such-program'" --with no-such-program
    assert_run_ends 125 'has no no_such_module' --module no_such_module
    assert_run_ends 125 'not in a build tree' --kernel file
    assert_run_ends 125 'no-such-option' --qemu-arg -no-such-option
    serve disk --size 1M
    kill -KILL "$server_pid"
    wait "$server_pid" || true
    assert_run_ends 125 'nothing serves' --socket disk
}

test_a_missing_command_gives_127() {
    assert_run_ends 127 no-such-command -- no-such-command
}

test_a_time_out_gives_124() {
    assert_run_ends 124 'timed out after 2 s' --timeout 2 -- sleep 1000
}

test_a_kernel_warning_gives_125() {
    assert_run_ends 125 'oops or a warning' --fs none -- sh -c 'echo "<4>WARNING: CPU: 0 PID: 1 at a test" >/dev/kmsg'
}

test_a_kernel_panic_gives_125() {
    assert_run_ends 125 'Kernel panic' --fs none -- sh -c 'echo c >/proc/sysrq-trigger'
}

test_a_disk_that_holds_something_else_is_not_formatted() {
    truncate -s 16M image
    echo precious | dd of=image bs=1K seek=64 conv=notrunc
    serve disk --image image
    assert_run_ends 125 'only a blank disk' --socket disk -- true
    radixblk export disk - | cmp - image
}

test_a_reader_that_leaves_ends_the_run() {
    local status=0
    env "LEFTOVER=$scratch" "${guest_run[@]}" -- yes | head -n 1 >output || status=$?
    assert_equal '141 y' "$status $(<output)"
    assert_nothing_is_left
}

# Starts a guest as a terminal would: in a process group of its own, with Ctrl-C not ignored.
start_sleeping_guest() {
    spawn TERM env --default-signal=INT "LEFTOVER=$scratch" setsid "${guest_run[@]}" --share "$scratch" -- \
        sh -c 'echo started; sleep 1000' >output
    pid=$!
    eventually grep -q started output
    assert test "$(leftover_processes | wc -l)" -ge 4
}

test_ctrl_c_gives_130() {
    local status=0
    start_sleeping_guest
    kill -INT -- "-$pid"
    wait "$pid" || status=$?
    assert_equal 130 "$status"
    assert_nothing_is_left
}

test_no_process_outlives_a_killed_run() {
    start_sleeping_guest
    kill -KILL "$pid"
    eventually no_process_is_left
}

# The 6.1 image, in a build tree whose Makefile builds nothing.
test_a_kernel_that_cannot_build_tinyfs_still_runs_without_it() {
    select_kernel 6.1
    mkdir -p tree/include/generated
    cp "$kernel_image" tree/vmlinux
    ln -s "$kernel_modules"/{kernel,modules.order,modules.builtin} tree
    touch tree/{.config,Module.symvers,include/generated/utsrelease.h}
    printf 'modules:\n\t@echo no compiler; false\n' >tree/Makefile
    assert_run_ends 125 'no compiler' --kernel tree/vmlinux -- true
    assert_run_ends 0 'going on without tinyfs' --kernel tree/vmlinux --fs none -- test -b /dev/vda
}
