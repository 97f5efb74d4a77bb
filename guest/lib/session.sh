# shellcheck shell=bash
# The conversation with a running guest: the command's three streams, the
# guest's requests, and the verdict.
#
# Each stream is a virtio-serial port of its own, so any bytes pass unchanged
# and none mix with the kernel's console. On the port "control" the guest sends
# one-line requests, and each is answered with "STATUS MESSAGE":
#
#   mark BASE64                 mark the first disk's write log
#   fail BASE64                 the guest could not be set up, for this reason
#   exit STATUS STDOUT STDERR   the command has ended, having sent so many bytes

# add_port NAME BACKEND OPTIONS: the guest finds the port at /dev/ports/NAME.
add_port() {
    port_count=$((${port_count:-0} + 1))
    qemu+=(-chardev "$2,id=$1,$3" -device "virtserialport,chardev=$1,name=$1")
}

open_streams() {
    # Without ioeventfd, a write to a port that is a file is there when it returns.
    qemu+=(-device "virtio-serial-pci,max_ports=8,ioeventfd=off")
    mkfifo -- "$run_dir"/{control.in,control.out,stdin,stdout,stderr}
    exec {requests}<>"$run_dir/control.out" {replies}<>"$run_dir/control.in"
    add_port control pipe "path=$run_dir/control"
    add_port stdout file "path=$run_dir/stdout"
    add_port stderr file "path=$run_dir/stderr"
    declare -gA relay_pid
    start_relay stdout
    start_relay stderr >&2
    if [[ -n $on_terminal ]]; then
        terminal_settings=$(stty -g)
        qemu+=(-chardev "stdio,id=terminal,signal=off" -serial chardev:terminal)
    else
        # Of QEMU's back ends, stdio is the one that passes on the end of a pipe.
        add_port stdin stdio signal=off
    fi
}

# The relay is dd because it tells, on SIGUSR1, how much it has passed on.
start_relay() {
    spawn KILL env --ignore-signal=USR1 LC_ALL=C dd "if=$run_dir/$1" bs=64K 2>"$run_dir/$1.count"
    relay_pid[$1]=$!
}

start_qemu() {
    if [[ -n $on_terminal ]]; then
        spawn KILL "${qemu[@]}" "${qemu_args[@]}" 2>"$run_dir/qemu.log"
    else
        # QEMU would make our own standard input non-blocking, for all who share it.
        # In a terminal's background, the command's input is empty instead of stopping the VM.
        spawn KILL env --ignore-signal=TTIN dd "of=$run_dir/stdin" bs=64K status=none 2>/dev/null
        spawn KILL "${qemu[@]}" "${qemu_args[@]}" <"$run_dir/stdin" >"$run_dir/qemu.log" 2>&1
    fi
    qemu_pid=$!
    timer_pid=''
    if [[ $timeout =~ [1-9] ]]; then
        spawn KILL sleep "$timeout"
        timer_pid=$!
    fi
}

# Answers the guest until its command has ended, and sets `command_status`.
serve_guest() {
    local line='' part request first second third
    while true; do
        # A read that times out keeps what it got, which may be half a line.
        if ! IFS= read -r -t 0.1 -u "$requests" part; then
            line+=$part
            check_health
            continue
        fi
        read -r request first second third <<<"$line$part"
        line=''
        case $request in
        mark) answer_mark "$first" ;;
        fail) fail_vm "$(base64 -d <<<"$first")" ;;
        exit) finish_command "$first" "$second" "$third" && return ;;
        *) fail_vm "the guest sent an unknown request" ;;
        esac
        check_health
    done
}

answer_mark() {
    local text message status=0
    # The dot keeps the shell from dropping newlines at the end.
    text=$(base64 -d <<<"$1" && echo .)
    message=$("$bin_dir/radixblk" mark -- "${sockets[0]}" "${text%.}" 2>&1 >/dev/null </dev/null) || status=$?
    printf '%s %s\n' "$status" "${message//$'\n'/ }" >&"$replies"
}

finish_command() {
    [[ "$1 $2 $3" =~ ^[0-9]+\ [0-9]+\ [0-9]+$ ]] || fail_vm "the guest sent a malformed exit status"
    command_status=$1
    await_output stdout "$2"
    await_output stderr "$3"
}

# await_output STREAM BYTES: when the reader is slow, output is still queued inside the VM.
await_output() {
    local passed=0
    while ((passed < 10#$2)); do
        check_health
        kill -USR1 "${relay_pid[$1]}" 2>/dev/null || true
        sleep 0.01
        passed=$(awk '/ copied/ { bytes = $1 } END { print bytes ? bytes : 0 }' "$run_dir/$1.count")
        ((passed >= 10#$2)) || sleep 0.1
    done
}

check_health() {
    local stream
    if [[ -n $timer_pid ]] && ! is_alive "$timer_pid"; then
        show_logs
        note "timed out after ${timeout%s} s"
        exit 124
    fi
    for stream in stdout stderr; do
        # Whoever read our output has left: end as any program in a pipeline does.
        is_alive "${relay_pid[$stream]}" || wait "${relay_pid[$stream]}" || exit
    done
    is_alive "$qemu_pid" || fail_vm "the VM stopped before the command ended"
    [[ -z $back_end_pid ]] || is_alive "$back_end_pid" || fail_vm "radixblk ended under the guest"
    # Told to reconnect, QEMU would wait for ever on a socket that a dead server left.
    if [[ ! -s $kernel_log ]] && grep -q 'Unable to connect' "$run_dir/qemu.log"; then
        fail_vm "nothing serves the disk's socket"
    fi
}

show_logs() {
    grep -hsv ' INFO ' "$run_dir"/{radixblk,qemu}.log | tail -n 20 || true
    if kernel_found_fault; then
        grep -aE -m1 -B10 -A120 "$KERNEL_FAULT" -- "$kernel_log"
    elif [[ -f $kernel_log ]]; then
        tail -n 20 -- "$kernel_log"
    fi | tr -d '\r'
} >&2

kernel_found_fault() {
    grep -qsaE "$KERNEL_FAULT" -- "$kernel_log"
}

fail_vm() {
    show_logs
    die "$@"
}
