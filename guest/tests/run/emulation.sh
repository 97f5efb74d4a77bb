# shellcheck shell=bash
# An emulated CPU runs the code that a back end has put in its memory, and not what was there before.
# kernels: 6.12
# tools: guest/tools/build

test_code_that_is_read_from_the_disk_is_the_code_that_runs() {
    freshcode
}
