# shellcheck shell=bash
# Lets a host-side test steer guests that stay up: their shells and QEMU's monitor.
# Each VM has a NAME, and its files in the test's folder begin with it.

declare -A vm_pid vm_input vm_output monitor_input monitor_output

# vm_launch NAME OPTION...: starts guest/run with a shell that reads commands from us.
vm_launch() {
    local name=$1 base=$scratch/$1 fd
    shift
    mkfifo -- "$base".{in,out,monitor.in,monitor.out}
    # Opening a FIFO waits for its other end, so the child must do that itself.
    # shellcheck disable=SC2016
    spawn TERM bash -c 'exec "${@:2}" <"$1.in" >"$1.out"' bash "$base" "${guest_run[@]}" \
        --kernel-log "$base.kernel.log" --qemu-arg -chardev --qemu-arg "pipe,id=monitor,path=$base.monitor" \
        --qemu-arg -mon --qemu-arg monitor,mode=control "$@" 2>"$base.log"
    vm_pid[$name]=$!
    exec {fd}<>"$base.in" && vm_input[$name]=$fd
    exec {fd}<"$base.out" && vm_output[$name]=$fd
    exec {fd}<>"$base.monitor.in" && monitor_input[$name]=$fd
    exec {fd}<>"$base.monitor.out" && monitor_output[$name]=$fd
    qmp "$name" qmp_capabilities >/dev/null
}

# vm_start NAME OPTION...: returns once the guest takes commands.
vm_start() {
    vm_launch "$@"
    vm "$1" true
}

# vm NAME SCRIPT: runs SCRIPT in the guest's shell, and passes on its output and status.
vm() {
    local line
    printf '{ %s\n} </dev/null 2>&1; echo "<status $?>"\n' "$2" >&"${vm_input[$1]}"
    while IFS= read -r -u "${vm_output[$1]}" line; do
        if [[ $line =~ ^(.*)\<status\ ([0-9]+)\>$ ]]; then
            printf '%s' "${BASH_REMATCH[1]}"
            return "${BASH_REMATCH[2]}"
        fi
        printf '%s\n' "$line"
    done
    fail "the VM $1 ended during: $2"
}

# vm_stop NAME: lets the guest unmount and end; fails if its kernel found a fault.
vm_stop() {
    echo 'exit 0' >&"${vm_input[$1]}"
    wait "${vm_pid[$1]}"
}

# vm_kill NAME: pulls the plug.
vm_kill() {
    kill -TERM "${vm_pid[$1]}"
    wait "${vm_pid[$1]}" || true
    assert_no_kernel_fault "$scratch/$1.kernel.log"
}

assert_no_kernel_fault() {
    ! grep -aE -A30 "$KERNEL_FAULT" -- "$1" || fail "the kernel found a fault"
}

# qmp NAME COMMAND [JSON_ARGUMENTS]: prints QEMU's answer; fails if that is an error.
qmp() {
    local line part
    printf '{"execute": "%s", "arguments": %s}\n' "$2" "${3:-"{}"}" >&"${monitor_input[$1]}"
    while true; do
        line=''
        until IFS= read -r -t 1 -u "${monitor_output[$1]}" part; do
            line+=$part
            is_alive "${vm_pid[$1]}" || fail "the VM $1 ended during the monitor's $2"
        done
        line+=$part
        [[ $line != '{"error"'* ]] || fail "QEMU refused $2: $line"
        [[ $line != '{"return"'* ]] || break
        printf '%s\n' "$line" >>"$scratch/$1.events"
    done
    printf '%s\n' "$line"
}

# saw_event NAME EVENT: whether QEMU has announced EVENT by now.
saw_event() {
    qmp "$1" query-status >/dev/null
    grep -qs "\"event\": \"$2\"" "$scratch/$1.events"
}
