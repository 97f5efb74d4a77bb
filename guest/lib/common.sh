# shellcheck shell=bash
# What every script here starts from: where things are, and how to fail.

set -euo pipefail
shopt -s inherit_errexit nullglob

repo=$(realpath -- "${BASH_SOURCE[0]%/*}/../..")
target_dir=$(realpath -m -- "${CARGO_TARGET_DIR:-$repo/target}")

# The kernel's build system cannot work below a path with spaces or the like.
readonly PLAIN_PATH='^[A-Za-z0-9/._+@-]+$'
if [[ -n ${RADIXBLK_CACHE:-} ]]; then
    cache=$(realpath -m -- "$RADIXBLK_CACHE")
elif [[ $target_dir =~ $PLAIN_PATH ]]; then
    cache=$(realpath -m -- "$target_dir/guest-cache")
else
    cache=${XDG_CACHE_HOME:-$HOME/.cache}/radixblk
fi

# Debian keeps mkfs.ext4 and its like off an ordinary user's PATH.
PATH=$PATH:/usr/sbin:/sbin

# A failure of ours, told apart from any status of the user's command.
readonly STATUS_VM_FAILED=125

# The script's name as users type it, such as guest/run.
script_name=$(realpath -- "$0")
script_name=${script_name#"$repo"/}

note() {
    printf '%s: %s\n' "$script_name" "$*" >&2
}

die() {
    note "$@"
    exit "$STATUS_VM_FAILED"
}

usage_error() {
    note "$* (see $script_name --help)"
    exit 2
}

# locked FILE COMMAND...: runs COMMAND in a subshell, alone among those who name FILE.
locked() {
    local lock=$1
    shift
    mkdir -p -- "${lock%/*}" || die "cannot write to ${lock%/*}; RADIXBLK_CACHE names another cache"
    (
        flock 9
        "$@"
    ) 9>"$lock"
}

# quietly WHAT COMMAND...: shows COMMAND's output only if it fails.
quietly() {
    local what=$1 output
    shift
    output=$("$@" 2>&1 </dev/null) && return
    printf '%s\n' "$output" >&2
    die "could not $what"
}
