# shellcheck shell=bash
# Files that no run touches are not read in each state, and that must hide nothing.
# where: host
# needs: xfs_io
# kernels: 6.12

readonly BULK='mkdir -p bulk/inner; seq 300000 >bulk/inner/large; echo old >bulk/small'

test_a_large_file_is_left_unread_unless_the_test_is_thorough() {
    # shellcheck disable=SC2016 # For the guest's shell.
    local test=(--states 2 --no-model --setup "$BULK" --check '[ $(fincore -no pages bulk/inner/large) = 0 ]')
    radixblk crash-test --jobs 1 "${test[@]}" -- touch a
    assert_status 2 radixblk crash-test --jobs 1 --thorough "${test[@]}" -- touch a
    assert_contains "the check fails with no crash at all" "$stderr"
}

test_the_default_check_knows_the_unread_files_also_from_a_recording() {
    assert_status 1 radixblk crash-test --jobs 1 --no-trial --setup "$BULK" --record log -- \
        sh -c 'echo new >bulk/small' >report
    assert_contains "bulk/small is empty" "$(<report)"
    assert_status 1 radixblk crash-test --jobs 1 log >>report
    assert_status 1 grep -E 'inner|large' report
}

# The file ends as it began, and no call writes to it.
test_a_store_that_is_undone_still_counts() {
    local filesystem workload='xfs_io -c "mmap 0 4k" -c "mwrite -S 120 0 3" -c "msync -s" bulk/small
        xfs_io -c "mmap 0 4k" -c "mwrite -S 111 0 3" -c "msync -s" bulk/small'
    for filesystem in ext4 tinyfs; do
        assert_status 1 radixblk crash-test --jobs 1 --fs "$filesystem" --no-model --max-failures 1 \
            --setup "$BULK; echo ooo >bulk/small" --check 'grep ooo bulk/small || ! cat bulk/small' \
            -- sh -ec "$workload" >report
        assert_contains "| xxx" "$(<report)"
    done
}
