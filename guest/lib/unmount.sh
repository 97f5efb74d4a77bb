# shellcheck shell=sh
# Runs in the guest, for its init and for the test runner.

# unmount_disks [TYPE]: unmounts every block device, all that is on or below /mnt,
# and every filesystem of TYPE, youngest first.
unmount_disks() {
    also=${1:-}
    set --
    while read -r source point type _; do
        case $source:$point/:$type in
        /dev/* | *:/mnt/* | *:"$also") set -- "$point" "$@" ;;
        esac
    done </proc/mounts
    for point; do
        # The kernel writes a space or a backslash in a path as an octal escape.
        /bin/umount "$(printf '%b' "$point")" || return
    done
}
