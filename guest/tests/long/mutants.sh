# shellcheck shell=bash
# Every routine passes a strict crash test, and with any one sync removed it is caught and mended.
# where: host
# kernels: 6.12
# timeout: 1800
# shellcheck disable=SC2154 # `repo` comes from the runner.

# shellcheck source=guest/tests/crash/mutate
source "$repo/guest/tests/crash/mutate"

needs_every_sync() {
    local line
    passes_as_it_is "$1"
    for line in $(syncs_of "$1"); do
        is_caught_and_mended "$1" "$line"
    done
}

test_aio() { needs_every_sync aio; }
test_clone() { needs_every_sync clone; }
test_delivery() { needs_every_sync delivery; }
test_direct() { needs_every_sync direct; }
test_exchange() { needs_every_sync exchange; }
test_folders() { needs_every_sync folders; }
test_journal() { needs_every_sync journal; }
test_log() { needs_every_sync log; }
test_mapped() { needs_every_sync mapped; }
test_recovery() { needs_every_sync recovery; }
test_release() { needs_every_sync release; }
test_save() { needs_every_sync save; }
test_segments() { needs_every_sync segments; }
test_uring() { needs_every_sync uring; }
