# shellcheck shell=bash
# What a report says is true.
# where: host
# kernels: 6.12
# needs: xfs_io
# shellcheck disable=SC2016 # The quoted scripts are for the guest's shell.

# fails SETUP CHECK SCRIPT OPTION...: writes the files "report" and "advice".
fails() {
    assert_status 1 radixblk crash-test --jobs 1 --max-failures 3 --setup "$1" --check "$2" "${@:4}" -- \
        sh -ec "$3" >report
    cat report
    awk '/^  [a-z]+:/ || !/^    / { inside = /^  (fix|guess):/ } inside' report | tr -s ' ' >advice
}

test_a_file_is_synced_before_the_truncation_that_relies_on_it() {
    fails 'echo old >data; echo new >wal' 'grep -q new data wal' \
        'dd if=wal of=data conv=notrunc status=none; : >wal; sync wal'
    assert_equal ' fix: fsync data before `open wal (O_TRUNC)`' "$(<advice)"
}

test_two_pages_of_a_mapping_need_one_sync_between_them() {
    fails 'xfs_io -fc "pwrite -S 0x61 0 8k" data' '[ "$(head -c 1 data)" = a ] || [ "$(tail -c 1 data)" = b ]' \
        'xfs_io -c "mmap 0 8k" -c "mwrite -S 0x62 4k 4k" -c "mwrite -S 0x62 0 1" -c "msync -s 0 8k" data'
    assert_equal ' fix: fsync data before `store data, 4096 bytes at 0`' "$(<advice)"
    assert_contains "msync data, 8192 bytes at 0" "$(<report)"
}

test_a_torn_end_is_for_the_reader_to_skip() {
    fails true '! grep -qaP "\0" wal' 'echo a >>wal; sync wal; echo b >>wal; sync wal; rm wal'
    assert_contains "guess: no fsync makes an append atomic: whatever reads wal must skip" "$(<advice)"
    assert_fails "" grep killed advice
}

test_a_file_that_the_check_does_not_read_is_not_blamed() {
    fails ': >data; printf I >index' '! grep -qaP "\0" index' 'echo r >>data; printf II >>index; sync index'
    assert grep -q index advice
    assert_fails "" grep data advice
}

test_a_truncation_is_something_to_sync() {
    fails 'echo undo >journal' '! test -s "$RADIXBLK_OUTPUT" || ! test -s journal' \
        'truncate -s 0 journal; echo committed'
    assert_equal ' fix: fsync journal before `print "committed"`' "$(<advice)"
    assert_contains "lost: ftruncate journal to 0 bytes" "$(<report)"
}

test_a_name_is_kept_if_its_folder_has_moved() {
    fails true '! test -d d || test -e ok' 'mkdir t; echo x >t/f; sync t/f; mv t d; sync .; : >ok'
    assert_contains "kept: create t/f" "$(<report)"
    assert_contains 'killed after `rename t to d`' "$(<advice)"
}

# These are the calls with which Python's dbm.dumb adds a key.
test_a_file_that_is_moved_away_and_written_anew_needs_a_rename() {
    fails 'echo a >db.dir' 'grep -q a db.dir' 'echo b >>db.dir; mv db.dir db.bak; printf "a\nb\n" >db.dir'
    assert_contains "write a new file, fsync it, and rename it to db.dir" "$(head -n 1 advice)"
    assert_fails "" grep "fsync db.dir" advice
}

# These are the calls with which TinyDB saves a shorter text.
test_an_overwrite_that_an_unfinished_sync_has_written_is_kept_and_needs_a_rename() {
    fails 'echo longer >f' 'test "$(wc -l <f)" = 1' \
        'echo new | dd of=f conv=notrunc,fsync status=none; truncate -s 4 f'
    assert_contains "write a new file, fsync it, and rename it to f" "$(head -n 1 advice)"
    assert_fails "" grep 'lost: 4 bytes' report
}

test_one_random_name_among_many_unsynced_files_is_one_fault_told_by_its_own_name() {
    local name
    fails ': >index' 'name=$(tr -d "\0" <index); ! test -e "$name" || test -s "$name"' \
        'touch a; name=$(mktemp -u value.XXXXXXXX); echo x >$name; touch c d e f g h i j k l m n o p q r s t
        printf $name >index; sync index' --no-trial --states 60
    assert_equal 1 "$(grep -c '^FAILED in' report)"
    name=$(sed -n 's/^  files: *\(value[^ ]*\) .*/\1/p' report)
    assert_contains "fsync $name before \`write index" "$(<advice)"
}

test_a_sync_that_a_loop_lacks_is_told_by_its_first_round_and_counted() {
    fails ': >log' '[ "$(wc -l <log)" -ge "$(wc -l <"$RADIXBLK_OUTPUT")" ]' \
        'for i in 1 2 3; do echo $i >>log; echo $i; done'
    assert_equal ' fix: fsync log before `print "1"`
 and likewise at 2 other such points' "$(<advice)"
}
