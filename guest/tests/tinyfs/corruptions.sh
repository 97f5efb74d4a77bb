# shellcheck shell=bash disable=SC2154
# The kernel on the corrupted images of tests/tinyfs/corruptions.rs, before and after fsck has
# mended them. The full run is: TEST_SEEDS=0..1000 TEST_PATIENCE=4 guest/test corruptions
#
# where: host
# tools: guest/tools/build

test_no_oops_and_no_hang() {
    local tally
    mkdir images
    TINYFS_SEEDS=${TEST_SEEDS:-0..40} TINYFS_KEEP=$PWD/images \
        cargo test --quiet --manifest-path "$repo/Cargo.toml" --test tinyfs corruptions:: -- --nocapture
    # The first setting lets every image's name into the kernel's log.
    tally=$(run_guest --fs none --size 1M --kernel-arg printk.devkmsg=on --with fswalk --share "$PWD/images" \
        -- sh -c "fswalk /dev/vda /mnt '$PWD'/images/*")
    echo "$tally"
    # A kernel that mounted nothing would have proved nothing.
    assert test "${tally##*mended }" -gt 0
}
