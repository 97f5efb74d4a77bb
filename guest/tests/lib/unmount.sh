# shellcheck shell=sh
# Runs in the guest, for the test runner.

# Unmounts every block device and all that is on or below /mnt, youngest first.
unmount_disks() {
    set --
    while read -r source point _; do
        case $source:$point/ in
        /dev/* | *:/mnt/*) set -- "$point" "$@" ;;
        esac
    done </proc/mounts
    for point; do
        # The kernel writes a space or a backslash in a path as an octal escape.
        /bin/umount "$(printf '%b' "$point")" || return
    done
}
