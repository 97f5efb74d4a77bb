# shellcheck shell=bash
# Gets a guest kernel, finds its modules, and builds ours against it.
#
# `select_kernel` sets:
#   kernel_image    what QEMU boots
#   kernel_modules  the folder with modules.order, if the kernel has modules
#   kernel_build    the headers or build tree

# What a kernel prints when it has found a fault in itself.
readonly KERNEL_FAULT='WARNING:|\bBUG\b|Oops|Call Trace:|Kernel panic|UBSAN:|INFO: (task|rcu|trying)|Busy inodes after unmount'

# All tests run with checks, red zones and poisoning on every slab. Recording who
# allocated each object is slow under emulation, so only our own caches do that.
readonly SLUB_DEBUG='slub_debug=FZP;FZPU,tinyfs*'

check_kernel_option() {
    [[ $1 =~ ^6\.12?$ || -e $1 ]] || usage_error "--kernel is 6.1, 6.12 or a path, not '$1'"
}

select_kernel() {
    case $1 in
    6.1 | 6.12) select_debian_kernel "$1" ;;
    *) select_own_kernel "$1" ;;
    esac
}

select_debian_kernel() {
    local root=$cache/kernels/$1
    cached "$root" unpack_debian_kernel "$1"
    kernel_image=$root/vmlinux
    kernel_modules=$root/modules
    kernel_build=$root/build
}

# debian_kernel_packages SERIES: prints the packages of its newest release.
# Only the unsigned image enters and leaves the archive together with its headers. The signed one
# and the metapackages come later, and until then they name headers that are gone.
debian_kernel_packages() {
    local headers
    headers=$(packages_starting_with "linux-headers-$1." | grep -e '-cloud-amd64$' | sort -V | tail -n 1) || {
        note "apt's sources have no cloud kernel of Linux $1; name another with --kernel"
        return 1
    }
    printf '%s\n' "${headers/headers/image}-unsigned" "$headers"
    dependencies_of "$headers" '^linux-(headers|kbuild)-'
}

unpack_debian_kernel() {
    local series=$1 root=$2 release common
    require_debian "install a kernel with its headers and name it with --kernel PATH"
    note "downloading Linux $series and its headers"
    unpack_packages "$root" debian_kernel_packages "$series"
    cd -- "$root" || return
    release=$(basename boot/vmlinuz-*)
    release=${release#vmlinuz-}
    common=$(basename usr/src/linux-headers-*-common)
    ln -s "lib/modules/$release" modules
    ln -s "usr/src/linux-headers-$release" build
    # Debian's Makefile includes the common one by its installed path.
    # shellcheck disable=SC2016
    printf 'include $(dir $(lastword $(MAKEFILE_LIST)))../%s/Makefile\n' "$common" >build/Makefile
    extract_vmlinux "boot/vmlinuz-$release" >vmlinux
}

# read_number FILE OFFSET BYTES
read_number() {
    od -An -tu"$3" -j"$2" -N"$3" -- "$1" | tr -d ' '
}

# An emulated CPU takes seconds to decompress a kernel, so the host does it once.
# The offsets are those of the x86 boot protocol's setup header.
extract_vmlinux() {
    local image=$1 start length decompressor
    start=$((($(read_number "$image" $((0x1f1)) 1) + 1) * 512 + $(read_number "$image" $((0x248)) 4)))
    # The payload ends with four bytes of size that are no part of the compressed stream.
    length=$(($(read_number "$image" $((0x24c)) 4) - 4))
    case $(od -An -tx1 -j"$start" -N2 -- "$image") in
    ' 02 21') decompressor=lz4 ;;
    ' 28 b5') decompressor=zstd ;;
    ' fd 37') decompressor=xz ;;
    *) die "$image is compressed in an unknown way" ;;
    esac
    need "$decompressor"
    dd if="$image" iflag=skip_bytes,count_bytes skip="$start" count="$length" bs=1M status=none |
        "$decompressor" -dc
}

# PATH is a build tree, an image inside one, or an installed kernel's image.
select_own_kernel() {
    local path release
    path=$(realpath -- "$1")
    kernel_image=$path
    [[ ! -d $path ]] || kernel_image=$path/arch/x86/boot/bzImage
    [[ -r $kernel_image ]] || die "cannot read the kernel $kernel_image"

    kernel_build=${kernel_image%/*}
    kernel_build=${kernel_build%/arch/x86/boot}
    kernel_modules=$kernel_build
    [[ ! -f $kernel_build/.config ]] || return 0

    release=$(release_of_image "$kernel_image")
    kernel_modules=/lib/modules/$release
    [[ -n $release && -d $kernel_modules ]] ||
        die "$kernel_image is not in a build tree, and $kernel_modules does not hold its modules"
    kernel_build=$kernel_modules/build
}

release_of_image() {
    [[ $(od -An -c -j$((0x202)) -N4 -- "$1" 2>/dev/null | tr -d ' ') == HdrS ]] || return 0
    dd if="$1" bs=1 skip=$((0x200 + $(read_number "$1" $((0x20e)) 2))) count=64 status=none |
        tr '\0' ' ' | cut -d' ' -f1
}

# copy_kernel_module NAME DIR: copies a module and its dependencies, uncompressed, and
# lists them in DIR/order as they must be loaded. One that is built in needs nothing.
copy_kernel_module() {
    local name=${1//-/_} dir=$2 pattern path dependency
    pattern="/${name//_/[-_]}\.k\?o$"
    [[ ! -e $dir/$name.ko ]] || return 0
    ! grep -qs -- "$pattern" "$kernel_modules/modules.builtin" || return 0
    path=$(grep -sm1 -- "$pattern" "$kernel_modules/modules.order") || return 1
    decompress_module "$kernel_modules/${path%.*}.ko" >"$dir/$name.ko" || return
    for dependency in $(tr '\0' '\n' <"$dir/$name.ko" | LC_ALL=C sed -n 's/^depends=//p' | tr , ' '); do
        copy_kernel_module "$dependency" "$dir"
    done
    echo "$name" >>"$dir/order"
}

decompress_module() {
    if [[ -e $1.xz ]]; then
        need xz && xz -dc -- "$1.xz"
    elif [[ -e $1.zst ]]; then
        need zstd && zstd -qdc -- "$1.zst"
    elif [[ -e $1.gz ]]; then
        gzip -dc -- "$1.gz"
    else
        cat -- "$1"
    fi
}

# make_module DIR [MAKE_ARGUMENT...]: runs the kernel's build system on the sources in DIR.
make_module() {
    local dir=$1
    shift
    make -s -j"$(nproc)" -C "$kernel_build" M="$dir" CONFIG_DEBUG_INFO_BTF_MODULES= "$@" modules
}

# build_module SOURCE_DIR DESTINATION_DIR: builds a module of ours and copies the .ko.
# Even with nothing to do make takes a second or two, so each result is cached by its inputs.
build_module() {
    local inputs
    [[ $cache =~ $PLAIN_PATH ]] || die "modules cannot be built in $cache; set RADIXBLK_CACHE to a plainer path"
    [[ -f $kernel_build/Module.symvers ]] || die "install the kernel's headers: $kernel_build has no Module.symvers"
    inputs=$(cat -- "$1"/{Kbuild,*.[ch]} "$kernel_build"/{Module.symvers,.config,include/generated/utsrelease.h} | md5sum)
    local entry=$cache/modules/${1##*/}-${inputs%% *}
    cached "$entry" compile_module "$1"
    cp -- "$entry"/*.ko "$2"
}

# Each checkout and kernel has a build folder, so rebuilds are small and the sources stay clean.
compile_module() {
    local source=$1 destination=$2 key
    command -v make >/dev/null || die "install make and gcc to build the ${source##*/} module"
    key=$(cksum <<<"$source $kernel_build")
    local dir=$cache/module-builds/${source##*/}-${key%% *}
    locked "$dir.lock" compile_module_in "$dir"
}

compile_module_in() {
    copy_changed_sources "$source" "$1"
    quietly "build the ${source##*/} module" make_module "$1"
    cp -- "$1"/*.ko "$destination" || return
    # Debugging information slows the boot. A debugger finds it in the build folder.
    strip --strip-debug -- "$destination"/*.ko
}

copy_changed_sources() {
    local file
    mkdir -p -- "$2"
    for file in "$1"/{Kbuild,*.[ch]}; do
        cmp -s -- "$file" "$2/${file##*/}" || cp -- "$file" "$2"
    done
}
