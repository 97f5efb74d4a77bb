# shellcheck shell=bash
# A private folder and the child processes of one run.
#
# Invariant: however the script ends, its children end too. They are stopped by
# the EXIT trap, or by the kernel if the script is killed outright.

# Makes $run_dir and arranges for the clean-up.
begin_run() {
    local base=${TMPDIR:-/tmp}
    # A socket's path has room for 107 bytes, and QEMU's options give commas a meaning.
    [[ ${#base} -le 60 && $base == /* && $base =~ $PLAIN_PATH ]] || base=/tmp
    children=()
    run_dir=$(mktemp -d "$base/radixblk-guest.XXXXXX")
    trap end_run EXIT
    trap 'exit 129' HUP
    trap 'exit 130' INT
    trap 'exit 143' TERM
}

# spawn SIGNAL COMMAND...: starts a child that SIGNAL ends. Its id is in $!.
spawn() {
    setpriv --pdeathsig "$1" -- "${@:2}" <&0 &
    children+=("$1:$!")
}

is_alive() {
    kill -0 "$1" 2>/dev/null
}

# await_socket PATH PID: waits until the process has made its socket; fails if it ends first.
await_socket() {
    until [[ -S $1 ]]; do
        is_alive "$2" || return 1
        sleep 0.01
    done
}

# The youngest goes first, so that QEMU never sees its back ends vanish.
stop_children() {
    local index pid
    for ((index = ${#children[@]} - 1; index >= 0; index--)); do
        pid=${children[index]#*:}
        kill -"${children[index]%:*}" "$pid" || true
        wait "$pid" || true
    done 2>/dev/null
    children=()
}

remove_tree() {
    chmod -R u+rwX -- "$1"
    rm -rf -- "$1"
}

end_run() {
    trap '' HUP INT TERM
    stop_children
    [[ -z ${terminal_settings:-} ]] || stty "$terminal_settings" || true
    remove_tree "$run_dir"
}
