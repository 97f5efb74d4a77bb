# shellcheck shell=bash
# File contents, by every path that reaches them, and the space that they take.
# options: --size 64M
# needs: xfs_io
# tools: guest/tools/build

# shellcheck source=guest/tests/tinyfs/helpers.sh
source "${BASH_SOURCE[0]%/*}/helpers.sh"

# on_both COMMAND...: runs xfs_io commands on ./file and on a model of it in tmpfs.
on_both() {
    local command options=()
    for command; do options+=(-c "$command"); done
    model=$(mktemp)
    xfs_io -f "${options[@]}" file
    xfs_io "${options[@]}" "$model"
}

assert_matches_model() {
    cmp file "$model"
    mount_afresh
    cmp file "$model"
}

# Prints "FIRST..LAST" in sectors for each extent of a file.
extents_of() {
    xfs_io -r -c fiemap "$1" | sed -n '/hole/d; s/.*\[\(.*\)\].*/\1/p'
}

# Leaves old bytes in every free block, for a test to stumble on.
soil_free_space() {
    assert_fails 'No space left' xfs_io -f -c 'pwrite -q -S 0xee -b 1m 0 64m' -c 'pwrite -q 64m 1m' soil
    sync
    rm soil
    mount_afresh
}

test_contents_of_every_size_survive_a_new_mount() {
    local size sizes=(0 1 511 4095 4096 4097 1000001)
    random_file /tmp/random 1000
    for size in "${sizes[@]}"; do
        head -c "$size" /tmp/random >"/tmp/$size"
        cp "/tmp/$size" "$size"
    done
    mount_afresh
    for size in "${sizes[@]}"; do
        cmp "$size" "/tmp/$size"
    done
}

test_a_sequential_read_is_read_ahead_and_then_cached() {
    dd if=/dev/zero of=file bs=1M count=8 status=none
    mount_afresh
    local before after
    before=$(disk_counter 1)
    dd if=file of=/dev/null bs=4K status=none
    after=$(disk_counter 1)
    assert test $((after - before)) -gt 0 -a $((after - before)) -lt 200
    dd if=file of=/dev/null bs=64K status=none
    assert_equal "$after" "$(disk_counter 1)" reads
}

test_shared_mappings_write_into_data_and_holes() {
    on_both 'pwrite -q -S 1 0 10000' 'truncate 100000' 'mmap -rw 0 100000' 'mwrite -S 2 5000 10000' \
        'msync -s 0 100000' 'mwrite -S 3 6000 10' 'mwrite -S 4 99990 10' 'pwrite -q -S 5 50000 10'
    assert_matches_model
}

test_bytes_mapped_past_the_end_do_not_appear_when_the_file_grows() {
    xfs_io -f -c 'truncate 100' -c 'mmap -rw 0 4k' -c 'mwrite -S 7 100 3996' -c munmap -c 'truncate 8k' file
    mount_afresh
    assert_zeros file 8192
}

test_direct_and_cached_io_see_each_other() {
    random_file /tmp/expected 1024
    dd if=/tmp/expected of=file bs=64K oflag=direct status=none
    cmp file /tmp/expected
    echo cached | tee /tmp/patch | dd of=file bs=1 seek=5000 conv=notrunc status=none
    dd if=/tmp/patch of=/tmp/expected bs=1 seek=5000 conv=notrunc status=none
    dd if=file bs=64K iflag=direct status=none | cmp - /tmp/expected
    assert_fails 'Invalid argument' xfs_io -d -c 'pwrite -q -b 100 1 100' file
}

test_new_blocks_never_show_old_bytes() {
    soil_free_space
    xfs_io -f -d -c 'pwrite -q -S 0 -b 512 4608 512' -c 'truncate 16k' direct
    xfs_io -f -c 'pwrite -q -S 0 5000 1' -c fsync -c 'truncate 16k' cached
    xfs_io -f -c 'falloc 0 16k' -c 'pwrite -q -S 0 5000 1' preallocated
    xfs_io -f -c 'truncate 16k' -c 'mmap -rw 0 16k' -c 'mwrite -S 0 5000 1' mapped
    mount_afresh
    local file
    for file in direct cached preallocated mapped; do
        assert_zeros "$file" 16384
    done
}

test_truncation_forgets_the_tail() {
    on_both 'pwrite -q -S 1 0 20000' fsync 'truncate 5000' 'truncate 9000' 'pwrite -q -S 2 30000 100' \
        'truncate 30050' 'pwrite -q -S 3 40000 1'
    assert_matches_model
}

# On Linux 6.1, iomap's own zeroing skips such pages.
test_dirty_pages_over_preallocated_blocks_are_zeroed_too() {
    on_both 'falloc 0 64k' 'pwrite -q -S 1 0 64k' 'fpunch 1000 1000' 'truncate 30000' 'truncate 64k'
    assert_matches_model
}

test_splice_and_sendfile_copy_in_and_out() {
    random_file /tmp/expected 300
    fscall splice /tmp/expected spliced
    mount_afresh
    xfs_io -f -c 'sendfile -q -i spliced 0 300k' sent
    xfs_io -f -c 'copy_range -l 300k sent' copied
    fscall splice copied /tmp/actual
    cmp /tmp/expected /tmp/actual
}

test_a_sparse_file_may_be_far_larger_than_the_disk() {
    local far=$((5 << 40))
    xfs_io -f -c "pwrite -q -S 0x61 $far 3" file
    mount_afresh
    assert_equal "$((far + 3)) 8" "$(stat -c '%s %b' file)"
    assert_equal aaa "$(dd if=file bs=4K skip=$((far / 4096)) status=none)"
    cmp -n 100000 file /dev/zero
    assert_fails 'too large' xfs_io -c "truncate $((1 << 62))" file
}

test_seek_finds_data_and_holes_before_and_after_writeback() {
    local expected=$'Whence\tResult\nHOLE\t0\nDATA\t1048576\nHOLE\t1114112\nDATA\t4194304\nHOLE\t4194404'
    assert_equal "$expected" "$(xfs_io -f -c 'pwrite -q 1m 64k' -c 'pwrite -q 4m 100' -c 'seek -ar 0' file)"
    mount_afresh
    assert_equal "$expected" "$(xfs_io -c 'seek -ar 0' file)"
}

test_fiemap_tells_where_the_data_lies() {
    xfs_io -f -c 'pwrite -q -S 0x61 8k 4k' -c 'falloc 64k 8k' -c fsync file
    local map sector
    map=$(xfs_io -c 'fiemap -v' file)
    assert_equal $'16..23\n128..143' "$(extents_of file)"
    # Unwritten, and the last.
    assert_contains 0x801 "$map"
    sector=$(awk '/\[16\.\.23\]/ { print $3 + 0 }' <<<"$map")
    assert_equal "$(repeated a 512)" "$(dd if=/dev/vda skip="$sector" count=1 iflag=direct status=none)"
}

test_preallocated_space_can_be_written_on_a_full_disk() {
    xfs_io -f -c 'falloc -k 0 4m' file
    assert_equal '0 8192' "$(stat -c '%s %b' file)"
    fill_disk filler
    xfs_io -c 'pwrite -q -S 0 -b 64k 0 4m' -c fsync file
    mount_afresh
    assert_zeros file $((4 << 20))
}

# On a full disk both take tree nodes from the reserve, but only a rename can be refused in time.
test_renames_on_a_full_disk_leave_room_for_writeback() {
    model=/tmp/preallocated
    xfs_io -f -c 'falloc 0 4m' file
    fscall create name 4000
    fill_disk filler
    assert_fails 'No space left' fscall lengthen name 4000
    fscall alternate file 0 1024
    truncate -s 4M "$model"
    fscall alternate "$model" 0 1024
    assert_matches_model
}

test_a_punched_hole_reads_as_zeros_and_frees_its_whole_blocks() {
    on_both 'pwrite -q -S 1 0 1m' fsync 'fpunch 5000 100000' 'fpunch 200000 10' 'fpunch 1020k 1m'
    assert_matches_model
    assert_equal $'0..15\n200..2039' "$(extents_of file)"
}

test_files_written_side_by_side_stay_contiguous() {
    local chunk
    chunk=$(repeated x 16383)
    for _ in {1..128}; do
        echo "$chunk" >>left
        echo "$chunk" >>right
    done
    sync
    assert test "$(extents_of left | wc -l)" -le 8
    assert test "$(extents_of right | wc -l)" -le 8
}

test_a_badly_fragmented_file_works() {
    local before
    before=$(free_space)
    model=/tmp/fragmented
    fscall alternate file 0 6000
    fscall alternate "$model" 0 6000
    assert_equal 3000 "$(extents_of file | wc -l)"
    fscall alternate file 1001 3000
    fscall alternate "$model" 1001 3000
    xfs_io -c 'fpunch 1m 9m' -c 'truncate 20m' file "$model"
    assert_matches_model
    rm file "$model"
    assert_equal "$before" "$(free_space)"
}

test_scattered_free_blocks_can_all_be_used() {
    local holes=() block
    xfs_io -f -c 'falloc 0 4m' sieve
    fill_disk filler
    for ((block = 0; block < 1024; block += 2)); do holes+=(-c "fpunch $((block * 4))k 4k"); done
    xfs_io "${holes[@]}" sieve
    model=/tmp/scattered
    random_file "$model" 1800
    cp "$model" file
    assert_matches_model
}

test_a_full_disk_refuses_more_and_leaks_nothing() {
    local before
    before=$(free_space)
    touch sparse
    fill_disk filler
    assert test "$(stat -c %s filler)" -gt $((52 << 20))
    assert_fails 'No space left' xfs_io -c 'falloc 0 8m' sparse
    assert_fails 'No space left' xfs_io -d -c 'pwrite -q -b 1m 16m 8m' sparse
    # A store into a hole cannot return an error, so it gets SIGBUS.
    assert_status 135 xfs_io -c 'truncate 64m' -c 'mmap -w 32m 8m' -c 'mwrite 32m 8m' sparse
    rm filler sparse
    # The space is there again at once, with no sync.
    dd if=/dev/zero of=again bs=1M count=48 status=none
    rm again
    assert_equal "$before" "$(free_space)"
}

test_running_out_of_inodes_leaks_nothing() {
    local before
    unmount
    "mkfs.$filesystem" -q -N 200 /dev/vda
    mount_disk
    before=$(free_space)
    assert_fails 'No space left' fscall create file 1000
    assert_equal 0 "$(stat -f -c %d .)" 'free inodes'
    assert_fails 'No space left' mkdir directory
    assert_fails 'No space left' ln -s target link
    rm file*
    assert_equal "$before" "$(free_space)"
}

test_writeback_is_charged_to_the_writers_cgroup() {
    mkdir /tmp/cgroups
    mount -t cgroup2 none /tmp/cgroups
    echo '+io +memory' >/tmp/cgroups/cgroup.subtree_control
    mkdir /tmp/cgroups/writer
    (
        echo 0 >/tmp/cgroups/writer/cgroup.procs
        dd if=/dev/zero of=file bs=1M count=16 status=none
    )
    sync
    [[ $(</tmp/cgroups/writer/io.stat) =~ wbytes=([0-9]+) ]]
    assert test "${BASH_REMATCH[1]}" -ge $((16 << 20))
}

test_a_file_can_be_leased() {
    touch file
    fscall lease file
}
