# shellcheck shell=bash
# Finds the host programs that guests and tests use, and fetches the missing ones.
# A program that is already on PATH always wins.

# Prints the Debian package that holds a program.
package_of() {
    case $1 in
    busybox | fio | shellcheck | socat | sparse | strace | lz4 | zstd | bash) echo "$1" ;;
    qemu-system-x86_64) echo qemu-system-x86 ;;
    qemu-img) echo qemu-utils ;;
    mke2fs | mkfs.ext4 | e2fsck | fsck.ext4 | debugfs | filefrag) echo e2fsprogs ;;
    getfattr | setfattr) echo attr ;;
    sfdisk) echo fdisk ;;
    sqlite3) echo sqlite3 ;;
    syslinux) echo syslinux ;;
    mattrib | mcopy | mformat | mmd) echo mtools ;;
    xfs_io) echo xfsprogs ;;
    xz) echo xz-utils ;;
    *) return 1 ;;
    esac
}

# find_program NAME: prints the program's path. It may need `library_path_of` to run.
find_program() {
    local name=$1 package root path
    if path=$(type -P -- "$name") && [[ $path != "$cache"/bin/* ]]; then
        realpath -s -- "$path"
        return
    fi
    package=$(package_of "$name") || die "there is no program '$name' on the host"
    root=$(debian_package "$package")
    PATH=$root/usr/bin:$root/usr/sbin:$root/bin:$root/sbin type -P -- "$name" ||
        die "the package $package has no program '$name'"
}

# Prints the unpacked package that a file belongs to, or nothing for a file of the host.
package_root_of() {
    local below=${1#"$cache"/packages/}
    [[ $below == "$1" ]] || printf '%s\n' "$cache/packages/${below%%/*}"
}

# Prints the LD_LIBRARY_PATH under which a program finds its libraries.
library_path_of() {
    local root libraries=lib/x86_64-linux-gnu
    root=$(package_root_of "$1")
    if [[ -n $root ]]; then
        printf '%s\n' "$root/usr/$libraries:$root/$libraries:$root/usr/$libraries/ceph"
    else
        printf '%s\n' "${LD_LIBRARY_PATH:-}"
    fi
}

# need NAME...: makes each program callable by its name, here and in child processes.
need() {
    local name path
    [[ :$PATH: == *:$cache/bin:* ]] || PATH=$PATH:$cache/bin
    for name; do
        path=$(find_program "$name")
        [[ $path != "$cache"/packages/* || -x $cache/bin/$name ]] ||
            write_wrapper "$path" "$cache/bin/$name"
    done
}

write_wrapper() {
    local program=$1 wrapper=$2
    mkdir -p -- "${wrapper%/*}"
    printf '#!/bin/bash\nLD_LIBRARY_PATH=%q exec %q "$@"\n' \
        "$(library_path_of "$program")" "$program" >"$wrapper.$BASHPID"
    chmod +x -- "$wrapper.$BASHPID"
    mv -- "$wrapper.$BASHPID" "$wrapper"
}

# Builds radixblk and the tinyfs tools, and sets `bin_dir` to where they are.
build_programs() {
    if [[ -n ${RADIXBLK_BIN_DIR:-} ]]; then
        bin_dir=$(realpath -e -- "$RADIXBLK_BIN_DIR") || die "RADIXBLK_BIN_DIR names no folder"
        return
    fi
    command -v cargo >/dev/null || die "install Rust (cargo is not on PATH)"
    bin_dir=$target_dir/release
    [[ -x $bin_dir/radixblk ]] || note "building radixblk; the first time takes a few minutes"
    quietly "build radixblk" \
        cargo build --release --bins --manifest-path "$repo/Cargo.toml" --target-dir "$target_dir"
}
