# shellcheck shell=bash
# Unpacks Debian packages into the cache.
#
# Invariant: nothing is installed and nothing outside the cache is written, so
# this needs no root and cannot disturb the host's own packages.

require_debian() {
    if ! command -v apt-get >/dev/null || ! command -v dpkg-deb >/dev/null; then
        die "$1 (only on Debian can it be downloaded for you)"
    fi
}

# apt_tool apt-get|apt-cache ARGUMENT...: uses our own package lists once there are any.
apt_tool() {
    local tool=$1 options=(-o Acquire::Retries=3 -o Debug::NoLocking=true
        -o "APT::Sandbox::User=$(id -un)" -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=)
    shift
    [[ ! -d $cache/apt-lists ]] || options+=(-o "Dir::State::Lists=$cache/apt-lists")
    LC_ALL=C "$tool" "${options[@]}" "$@"
}

refresh_package_lists() {
    note "fetching fresh package lists"
    mkdir -p -- "$cache/apt-lists/partial"
    # One unreachable third-party source fails the update but leaves Debian's lists usable.
    apt_tool apt-get -qq -o "Dir::Cache=$cache/apt-lists" update || true
}

# unpack_packages DIR LISTER...: unpacks into DIR the packages that LISTER... prints.
# The host's lists may be absent, or name versions that have left the archive.
unpack_packages() {
    local dir=$1 file
    shift
    mkdir -- "$dir/.debs"
    if ! download_packages "$dir/.debs" "$@" 2>/dev/null; then
        locked "$cache/apt-lists.lock" refresh_package_lists
        rm -f -- "$dir"/.debs/*
        download_packages "$dir/.debs" "$@" || die "could not download the packages"
    fi
    for file in "$dir"/.debs/*.deb; do
        dpkg-deb -x "$file" "$dir" || die "could not unpack ${file##*/}"
    done
    rm -r -- "$dir/.debs"
}

download_packages() {
    local dir=$1 names
    shift
    names=$("$@") && [[ -n $names ]] || return 1
    mapfile -t names <<<"$names"
    (cd -- "$dir" && apt_tool apt-get -qq download "${names[@]}")
}

# Prints PACKAGE and those of its dependencies that the host lacks.
package_and_missing_dependencies() {
    local plan
    plan=$(apt_tool apt-get --simulate --no-install-recommends install "$1") || return
    # An upgrade has its old version in brackets as the third field; the host's copy will do.
    awk -v wanted="$1" 'BEGIN { print wanted }
        $1 == "Inst" && $2 != wanted && $3 !~ /^\[/ { print $2 }' <<<"$plan"
}

packages_starting_with() {
    apt_tool apt-cache pkgnames "$1"
}

# dependencies_of PACKAGE PATTERN: prints the direct dependencies whose names match.
dependencies_of() {
    apt_tool apt-cache depends --important "$1" | awk '/Depends:/ { print $2 }' | grep -E "$2"
}

# debian_package NAME: prints the folder in which the package is unpacked.
debian_package() {
    cached "$cache/packages/$1" unpack_package "$1"
    printf '%s\n' "$cache/packages/$1"
}

unpack_package() {
    require_debian "install what Debian calls $1"
    note "downloading $1"
    unpack_packages "$2" package_and_missing_dependencies "$1"
}
