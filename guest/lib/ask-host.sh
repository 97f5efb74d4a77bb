# shellcheck shell=sh
# Runs in the guest: its end of the control port. session.sh lists the requests.

# ask_host WORD...: sends one request, prints the reply's message and returns its status.
ask_host() {
    # A port opens for one process at a time, which also pairs each reply with its request.
    until command exec 3<>/dev/ports/control; do
        [ -w /dev/ports/control ] || return 1
        /bin/usleep 10000
    done 2>/dev/null
    echo "$*" >&3
    read -r reply_status reply_message <&3
    exec 3>&-
    [ -z "$reply_message" ] || printf '%s\n' "$reply_message" >&2
    return "$reply_status"
}

# Text travels as base64, so that it stays one word whatever it holds.
as_word() {
    printf '%s' "$1" | /bin/base64 -w0
}
