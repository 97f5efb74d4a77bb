# shellcheck shell=bash
# Which of Debian's kernel packages are chosen, by the real apt from an archive made here.
# where: host
# kernels: 6.12

cache=$scratch/cache
export APT_CONFIG=$scratch/apt.conf
mkdir -p archive etc/apt/{apt.conf,preferences,sources.list}.d
echo "Dir \"$scratch/\";" >apt.conf
echo "deb [trusted=yes] file:$scratch/archive ./" >etc/apt/sources.list

# publish PACKAGE [DEPENDENCIES]
publish() {
    printf 'Package: %s\nVersion: 1\nArchitecture: all\nDepends: %s\n\n' "$1" "${2:-libc6}" >>archive/Packages
}

publish_release() {
    publish "linux-image-$1-cloud-amd64-unsigned"
    publish "linux-headers-$1-common"
    publish "linux-kbuild-$1"
    publish "linux-headers-$1-cloud-amd64" "linux-headers-$1-common, linux-kbuild-$1, gcc-12"
}

refresh_package_lists() {
    from_cache refresh
}

debian_kernel_packages() {
    from_cache kernel-packages "$1"
}

# assert_chosen SERIES RELEASE
assert_chosen() {
    assert_equal "linux-image-$2-cloud-amd64-unsigned linux-headers-$2-cloud-amd64 linux-headers-$2-common linux-kbuild-$2" \
        "$(debian_kernel_packages "$1" | xargs)"
}

test_the_newest_release_of_the_series_is_chosen() {
    for release in 6.1.0-9 6.1.0-59 6.12.122+deb12 6.12.99+deb12 6.16.3+deb12; do
        publish_release "$release"
    done
    refresh_package_lists
    assert_chosen 6.1 6.1.0-59
    assert_chosen 6.12 6.12.122+deb12
}

test_signed_packages_that_lag_behind_are_passed_over() {
    publish_release 6.12.122+deb12
    publish linux-image-6.12.121+deb12-cloud-amd64
    publish linux-image-6.12-cloud-amd64 linux-image-6.12.121+deb12-cloud-amd64
    publish linux-headers-6.12-cloud-amd64 linux-headers-6.12.121+deb12-cloud-amd64
    refresh_package_lists
    assert_chosen 6.12 6.12.122+deb12
}

test_a_missing_series_is_named_and_no_other_stands_in() {
    publish_release 6.12.122+deb12
    assert_status 125 env "RADIXBLK_CACHE=$cache" "$repo/guest/run" --kernel 6.1 -- true
    assert_contains 'no cloud kernel of Linux 6.1;' "$stderr"
}
