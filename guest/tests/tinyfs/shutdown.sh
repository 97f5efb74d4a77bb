# shellcheck shell=bash
# The shutdown ioctl leaves the disk as a crash would, and norecovery shows it unreplayed.
# options: --size 16M
# needs: xfs_io
# tools: guest/tools/build

# shellcheck source=guest/tests/tinyfs/helpers.sh
source "${BASH_SOURCE[0]%/*}/helpers.sh"

readonly SAVE_ALL=0 SAVE_JOURNAL=1 SAVE_NOTHING=2

test_each_kind_saves_what_it_says() {
    echo all >all
    fscall shutdown . $SAVE_ALL
    mount_afresh
    assert_equal all "$(<all)"

    touch named
    fscall shutdown . $SAVE_JOURNAL
    mount_afresh
    assert test -e named

    echo synced | dd of=synced conv=fsync status=none
    fscall shutdown synced $SAVE_NOTHING
    mount_afresh
    assert_equal synced "$(<synced)"
}

test_nothing_is_written_afterwards() {
    local writes
    echo text >file
    exec 3<file
    rm file
    echo text >dirty
    fscall shutdown . $SAVE_NOTHING
    writes=$(disk_counter 5)
    assert_fails 'Read-only' touch new
    assert_fails 'Input/output error' xfs_io -c fsync dirty
    assert_fails 'Input/output error' xfs_io -c syncfs dirty
    exec 3<&-
    unmount
    assert_equal "$writes" "$(disk_counter 5)"
}

test_only_root_may_and_only_in_a_known_way() {
    assert_fails 'Invalid argument' fscall shutdown . 3
    assert_fails 'not permitted' unshare -U fscall shutdown . $SAVE_NOTHING
    touch file
}

test_a_frozen_filesystem_still_thaws() {
    fsfreeze --freeze /mnt
    fscall shutdown /mnt $SAVE_NOTHING
    fsfreeze --unfreeze /mnt
    assert_fails 'Read-only' touch file
}

test_norecovery_leaves_the_journal_unread() {
    local writes
    unmount
    # Else the timer might empty the journal between the commit and the shutdown.
    until [[ $(fsck.tinyfs -n /dev/vda) == *'journal records'* ]]; do
        mount_disk
        rm -f new
        touch old && sync
        touch new && fscall shutdown . $SAVE_JOURNAL
        unmount
    done
    writes=$(disk_counter 5)
    assert_fails '' mount -t tinyfs -o norecovery /dev/vda /mnt
    mount_disk -o ro,norecovery
    assert_contains norecovery "$(grep /mnt /proc/mounts)"
    assert_equal old "$(ls)"
    assert_fails '' mount -o remount,rw /mnt
    unmount
    assert_equal "$writes" "$(disk_counter 5)"

    mount_disk -o ro
    assert_equal $'new\nold' "$(ls)"
    assert_fails '' mount -o remount,norecovery /mnt
}
