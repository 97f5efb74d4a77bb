# shellcheck shell=bash
# The first thing that a new user tries, on each kernel.
# where: host

test_files_and_folders_come_and_go() {
    local output
    output=$(run_guest -- sh -c 'echo 11111 >a; mkdir dir1; echo 22222 >dir1/b; echo 333 >dir1/c
        rm dir1/c; cat a dir1/b; rm -rf dir1; ls; grep -o "/dev/vda /mnt tinyfs" /proc/mounts' 2>&1)
    assert_equal $'11111\n22222\na\n/dev/vda /mnt tinyfs' "$output"
}
