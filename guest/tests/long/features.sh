# shellcheck shell=bash disable=SC2154
# The library with one feature at a time.
#
# where: host
# kernels: 6.12
# timeout: 900

# The feature `cli` includes the others, and so is the default build.
test_each_feature_builds_alone() {
    local feature
    for feature in vm crash-test harness; do
        cargo check --quiet --locked --manifest-path "$repo/Cargo.toml" --lib \
            --no-default-features --features $feature 2>&1 | tee warnings
        assert test ! -s warnings
    done
}
