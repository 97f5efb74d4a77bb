# shellcheck shell=bash
# Names, inodes and their attributes. Most checks follow a new mount, so they read the disk.
# options: --size 256M
# needs: xfs_io getfattr setfattr
# tools: guest/tools/build

# shellcheck source=guest/tests/tinyfs/helpers.sh
source "${BASH_SOURCE[0]%/*}/helpers.sh"

test_every_kind_of_file_survives_a_new_mount() {
    echo text >regular
    mkdir -m 1750 directory
    ln -s regular symlink
    mknod character c 4095 1048575
    mknod block b 7 300
    mkfifo fifo
    fscall socket socket
    chown 4000000000:70000 regular
    chmod 6711 regular
    mount_afresh
    assert_equal '-rws--s--x 4000000000 70000 5' "$(stat -c '%A %u %g %s' regular)"
    assert_equal 'drwxr-x--T' "$(stat -c %A directory)"
    assert_equal text "$(<symlink)"
    assert_equal $'fff fffff\n7 12c' "$(stat -c '%t %T' character block)"
    assert test -c character -a -b block -a -S socket -a -p fifo
    echo through >fifo &
    assert_equal through "$(<fifo)"
    wait
}

test_names_may_be_255_bytes_of_anything() {
    local name names=("$(repeated n 255)" $'new\nline' $'\xff\xfe' ' ' ... Case case)
    for name in "${names[@]}"; do
        echo "$name" >"$name"
    done
    assert_fails 'too long' touch "$(repeated n 256)"
    mount_afresh
    for name in "${names[@]}"; do
        assert_equal "$name" "$(<"$name")"
    done
    assert_equal 255 "$(stat -f -c %l .)"
}

# Other filesystems have copied a short target out of a slab that forbids it,
# and have freed block 0 for a target that had no block.
test_symlinks_of_every_length_come_and_go() {
    local before length lengths=(1 59 60 150 200 1023 1024 1025 4095)
    before=$(free_space)
    for length in "${lengths[@]}"; do
        ln -s "$(repeated x "$length")" "link$length"
    done
    mount_afresh
    for length in "${lengths[@]}"; do
        assert_equal "$(repeated x "$length")" "$(readlink "link$length")"
    done
    rm link*
    mount_afresh
    assert_equal "$before" "$(free_space)"
}

test_link_counts_follow_links_and_subdirectories() {
    mkdir -p left/{one,two} right
    touch left/file
    ln left/file right/file
    ln left/file right/third
    mv left/two right/two
    mv left/one right/moved
    rm right/third
    assert_fails 'not empty' rmdir right
    mount_afresh
    assert_equal $'2\n4\n2' "$(stat -c %h left right left/file)"
    assert test right/two/.. -ef right
}

test_rename_replaces_files_and_empty_directories() {
    echo new >new
    echo old >old
    mkdir -p source/child empty occupied/child
    exec 4<old
    fscall rename new old
    assert_equal old "$(cat <&4)" 'the replaced file, still open'
    exec 4<&-
    assert_fails 'not empty' fscall rename source occupied
    assert_fails 'Invalid argument' fscall rename source source/child/below
    fscall rename source empty
    mount_afresh
    assert_equal new "$(<old)"
    assert test -d empty/child -a ! -e source -a ! -e new
}

test_rename_can_refuse_to_replace() {
    echo one >one
    echo two >two
    assert_fails 'File exists' fscall rename-noreplace one two
    fscall rename-noreplace one three
    mount_afresh
    assert_equal $'two\none' "$(cat two three)"
}

test_rename_can_exchange_a_file_and_a_directory() {
    mkdir -p left/entry/child right
    echo text >right/entry
    assert_fails 'No such file' fscall rename-exchange left/entry right/absent
    fscall rename-exchange left/entry right/entry
    mount_afresh
    assert_equal text "$(<left/entry)"
    assert_equal right/entry/child "$(find right -mindepth 2 -type d)"
    assert_equal $'2\n3' "$(stat -c %h left right)"
}

test_a_temporary_file_vanishes_unless_it_is_linked() {
    local before
    before=$(free_space)
    xfs_io -T -c 'pwrite -q 0 1m' -c fsync .
    assert_equal "$before" "$(free_space)"
    xfs_io -T -c 'pwrite -q -S 0x61 0 3' -c 'flink named' .
    mount_afresh
    assert_equal 'aaa 1' "$(<named) $(stat -c %h named)"
}

test_an_unlinked_file_lives_until_it_is_closed() {
    local before
    before=$(free_space)
    random_file /tmp/expected 300
    # Three, closed out of order, to take one from the middle of the orphan list.
    exec 4<>first 5<>second 6<>third
    rm first second third
    cat /tmp/expected >&5
    drop_caches
    cmp /tmp/expected /proc/self/fd/5
    assert test "$before" != "$(free_space)"
    exec 5>&- 4>&- 6>&-
    assert_equal "$before" "$(free_space)"
}

test_times_keep_nanoseconds_from_before_1970_to_after_2038() {
    xfs_io -f -c 'utimes -1000000000 1 5000000000 999999999' file
    mount_afresh
    local times
    times=$(xfs_io -r -c 'statx -r' file)
    assert_contains $'atime.tv_sec = -1000000000\nstat.atime.tv_nsec = 1\n' "$times"
    assert_contains $'mtime.tv_sec = 5000000000\nstat.mtime.tv_nsec = 999999999\n' "$times"
}

test_writing_and_reading_move_the_times() {
    mkdir directory
    echo text | tee written mapped truncated read >/dev/null
    touch -d @1000 directory written mapped truncated read
    touch directory/entry
    echo more >>written
    xfs_io -c 'mmap -w 0 4k' -c 'mwrite 0 1' mapped
    truncate -s 1 truncated
    cat read >/dev/null
    mount_afresh
    local time
    for time in $(stat -c %Y directory written mapped truncated) "$(stat -c %X read)"; do
        assert test "$time" -gt 1000
    done
    assert_equal 1000 "$(stat -c %Y read)"
}

value_of() {
    getfattr --only-values -n "$@"
}

test_extended_attributes_are_set_replaced_listed_and_removed() {
    touch file
    ln -s file link
    setfattr -n user.empty file
    setfattr -n user.changing -v "$(repeated a 3000)" file
    setfattr -n user.changing -v short file
    setfattr -n user.gone -v soon file
    setfattr -x user.gone file
    setfattr -n security.label -v secret file
    setfattr -h -n trusted.on-link -v link link
    mount_afresh
    assert_equal $'# file: file\nsecurity.label="secret"\nuser.changing="short"\nuser.empty=""' \
        "$(getfattr -d -m - file)"
    assert_equal link "$(value_of trusted.on-link -h link)"
    assert_fails 'No such attribute' value_of user.gone file
    assert_fails 'not supported' setfattr -n unknown.name file
}

test_many_large_attributes_are_freed_with_their_file() {
    local before number value
    before=$(free_space)
    value=$(repeated v 4093)
    touch file
    {
        echo '# file: file'
        for number in {100..159}; do echo "user.$number=\"$number$value\""; done
    } >/tmp/attributes
    setfattr --restore=/tmp/attributes
    assert_fails '' setfattr -n user.too-large -v "1234$value" file
    mount_afresh
    assert_equal "$(</tmp/attributes)" "$(getfattr -d file)"
    rm file
    assert_equal "$before" "$(free_space)"
}

test_readdir_gives_each_lasting_entry_once_while_others_come_and_go() {
    fscall create keep 2000
    fscall list-while-changing >/tmp/listing
    assert_equal 2000 "$(grep -c keep /tmp/listing)"
    assert_equal '' "$(sort /tmp/listing | uniq -d)" 'listed twice'
}

test_readdir_resumes_from_any_position() {
    fscall create file 300
    assert_equal "$(find . -mindepth 1 | cut -c3-)" "$(fscall list-by-seeking)"
}

test_a_large_directory_gives_all_its_space_back() {
    local before
    before=$(free_space)
    mkdir large
    fscall create "large/$(repeated n 50)" 4000
    mount_afresh
    assert_equal 4000 "$(find large -type f | wc -l)"
    rm -r large
    assert_equal "$before" "$(free_space)"
}
