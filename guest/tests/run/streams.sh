# shellcheck shell=bash
# shellcheck disable=SC2016 # The guest expands what stands in single quotes.
# Arguments, paths, input and output cross into the guest and back unharmed.
# where: host
# kernels: 6.12

readonly AWKWARD=('' 'two  words' "it's" '"q"' '$(id) `id` $HOME' $'line\nbreak\n' 'back\slash & *' 'grüße' '--timeout' $'\xff')

test_arguments_streams_and_status_pass_through() {
    local status=0
    head -c 6M /dev/urandom >input
    # The reader starts late, so the command ends with output still queued inside the VM.
    run_guest -- sh -c 'printf "%s\0" "$@" >/dev/stderr; cat; sleep 1000 & exit 42' sh "${AWKWARD[@]}" <input 2>errors |
        { head -c 5M && sleep 3 && cat; } >output || status=$?
    assert_equal 42 "$status"
    cmp input output
    printf '%s\0' "${AWKWARD[@]}" | cmp - errors
}

test_without_a_command_a_shell_reads_the_input() {
    assert_equal /mnt "$(echo pwd | run_guest)"
}

test_on_a_terminal_the_shell_has_job_control() {
    mkfifo keys
    exec 3<>keys
    spawn TERM env SHELL=/bin/bash script -qfec "${guest_run[*]@Q}" /dev/null <keys >screen.log
    local pid=$! status=0
    eventually grep -q '/mnt # ' screen.log
    printf '%s\n' 'sh -c "echo asleep$((1 + 1)); sleep 1000"' >&3
    eventually grep -q asleep2 screen.log
    printf '\003' >&3
    eventually has_two_prompts
    printf 'exit 7\n' >&3
    wait "$pid" || status=$?
    assert_equal 7 "$status"
}

has_two_prompts() {
    (($(grep -c '/mnt # ' screen.log) >= 2))
}

test_host_programs_folders_and_sockets_with_awkward_names() {
    local folder="$scratch/it's a, \$dir\\"
    mkdir "$folder"
    echo from-host >"$folder/in"
    printf '#!/usr/bin/env bash\necho "script ${BASH_VERSION:+in bash}"\n' >"$folder/my script"
    chmod +x "$folder/my script"
    serve "$folder/disk" --size 64M
    run_guest --socket "$folder/disk" --fs=ext4 --share "$folder" --copy "$folder/in" --with tar --with "$folder/my script" -- \
        sh -c '{ cat "$1/in" /host/in; "my script"; tar --version | grep -o "GNU tar"; ls; } >"$1/out"' sh "$folder"
    assert_equal $'from-host\nfrom-host\nscript in bash\nGNU tar\nlost+found' "$(<"$folder/out")"
}

test_a_mark_is_logged_between_the_writes_around_it() {
    run_guest --fs none --serve-arg=--record=writes -- sh -c '
        put() { echo "$1" | dd of=/dev/vda conv=fsync 2>/dev/null; }
        put text-before && mark "$1" && put text-after' sh '-text "$x"; ü'
    assert_equal $'text-before\n-text "$x"; ü\ntext-after' "$(grep -aoE 'text-[a-z]+|-text "\$x"; ü' writes)"
}
