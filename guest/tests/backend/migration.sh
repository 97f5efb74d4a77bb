# shellcheck shell=bash
# A VM migrates to a new QEMU under verified I/O, directly or through a file.
# where: host
# needs: fio
# kernels: 6.12

source "${BASH_SOURCE[0]%/*}/../lib/load.sh"

readonly MACHINE=(--fs none --with fio --memory 512M)
readonly FULL_SPEED='{"max-bandwidth": 10000000000, "downtime-limit": 2000}'

# migrate_from VM URI: the guest runs on meanwhile, so the back end must log the pages that it fills.
migrate_from() {
    qmp "$1" migrate-set-parameters "$FULL_SPEED"
    qmp "$1" migrate "{\"uri\": \"$2\"}"
    eventually migration_is_complete "$1"
}

migration_is_complete() {
    local state
    state=$(qmp "$1" query-migrate)
    [[ $state != *'"status": "failed"'* ]] || fail "the migration failed: $state"
    [[ $state == *'"status": "completed"'* ]]
}

is_in_state() {
    [[ $(qmp "$1" query-status) == *"\"status\": \"$2\""* ]]
}

test_a_live_migration_takes_the_disk_along() {
    serve disk --size 64M
    vm_start source --socket disk "${MACHINE[@]}"
    start_load source
    vm_launch destination --socket disk "${MACHINE[@]}" --qemu-arg -incoming --qemu-arg unix:incoming
    await_load source
    migrate_from source unix:incoming
    # The source's QEMU is still connected.
    await_load destination
    vm_kill source
    stop_load destination
    vm_kill destination
}

test_a_checkpoint_resumes_more_than_once() {
    local name
    serve disk --size 64M
    vm_start original --socket disk "${MACHINE[@]}"
    start_load original
    migrate_from original 'exec:cat >saved'
    radixblk snapshot disk checkpoint
    vm_kill original
    for name in first second; do
        radixblk rollback disk checkpoint
        vm_launch "$name" --socket disk "${MACHINE[@]}" --qemu-arg -incoming --qemu-arg 'exec:cat saved'
        eventually is_in_state "$name" running
        stop_load "$name"
        vm_kill "$name"
    done
}

# The page cache is filled by the back end alone, never by the guest's CPU: QEMU
# learns of those pages only from the back end's log.
test_pages_that_the_disk_fills_during_a_save_are_saved() {
    head -c 16M /dev/urandom >image
    serve disk --image image
    vm_start original --socket disk --fs none --memory 256M
    # A guest that keeps changing memory cannot be saved with a pause of 1 ms. So the
    # migration copies all memory once, and is then held by starving it of bandwidth.
    vm original 'dd if=/dev/urandom of=/tmp/dirt bs=1M count=16
        while :; do dd if=/tmp/dirt of=/tmp/copy bs=1M conv=notrunc 2>/dev/null; done & dirtier=$!'
    qmp original migrate-set-parameters '{"max-bandwidth": 20000000, "downtime-limit": 1}'
    qmp original migrate '{"uri": "exec:cat >saved"}'
    eventually has_copied_all_memory original
    qmp original migrate-set-parameters '{"max-bandwidth": 1000}'
    assert is_in_state original running
    # shellcheck disable=SC2016
    vm original 'exec 3</dev/vda && dd if=/dev/vda of=/dev/null bs=1M && kill $dirtier'
    qmp original migrate-set-parameters "$FULL_SPEED"
    eventually migration_is_complete original
    vm_kill original

    vm_launch restored --socket disk --fs none --memory 256M --qemu-arg -incoming --qemu-arg 'exec:cat saved'
    local reads
    reads=$(disk_stat disk read_bytes)
    assert_equal "$(md5sum <image)" "$(vm restored 'md5sum </dev/vda')"
    assert_equal "$reads" "$(disk_stat disk read_bytes)" "bytes read from the disk, not the restored cache"
    vm_kill restored
}

has_copied_all_memory() {
    [[ $(qmp "$1" query-migrate) =~ \"dirty-sync-count\":\ ([0-9]+) ]] && ((BASH_REMATCH[1] >= 2))
}
