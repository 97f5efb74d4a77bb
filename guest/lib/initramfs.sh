# shellcheck shell=bash
# Builds the guest's root filesystem in $root, and packs it as an initramfs.
#
#   /init          guest/init, with its orders in /etc/guest/settings
#   /bin           busybox, mark and the tinyfs tools
#   /host/bin      the programs of --with; first on the command's PATH
#   /host/NAME     what --copy brought
#   /lib           the libraries of all those, and /lib/modules
#
# /usr is left nearly empty, so that --share /usr can lend the host's.

stage_root() {
    mkdir -p -- "$root"/{bin,dev,etc/guest/hooks,host/bin,lib/modules,mnt,proc,root,run,sys,tmp,usr/bin}
    chmod 1777 -- "$root/tmp"
    ln -s lib "$root/lib64"
    # The loader looks here first, so our programs never hold a shared /usr busy.
    ln -s . "$root/lib/x86_64-linux-gnu"
    ln -s /bin/env "$root/usr/bin/env"
    install -m755 -- "$repo/guest/init" "$root/init"
    install -m755 -- "$repo/guest/mark" "$root/bin/mark"
    install -m644 -- "$repo"/guest/lib/{ask-host,unmount}.sh "$root/etc/guest"
    printf '%s\n' root:x:0:0::/root:/bin/sh daemon:x:1:1::/:/bin/sh nobody:x:65534:65534::/:/bin/sh >"$root/etc/passwd"
    printf '%s\n' root:x:0: daemon:x:1: nogroup:x:65534: >"$root/etc/group"
    stage_programs
    stage_modules
    stage_copies
}

stage_programs() {
    local program file
    need busybox
    copy_program "$(find_program busybox)" /bin/busybox
    ln -s busybox "$root/bin/sh"
    for program in mkfs fsck; do
        [[ ! -e $bin_dir/$program-tinyfs ]] || copy_program "$bin_dir/$program-tinyfs" "/bin/$program.tinyfs"
    done
    [[ $filesystem != ext4 ]] || programs+=(mkfs.ext4)
    for program in "${programs[@]}"; do
        if [[ $program == */* && -d $program ]]; then
            for file in "$program"/*; do
                [[ ! -f $file || ! -x $file ]] || copy_program "$file" "/host/bin/${file##*/}"
            done
        else
            file=$(find_program "$program")
            copy_program "$file" "/host/bin/${program##*/}"
        fi
    done
    [[ ! -e $root/host/bin/mkfs.ext4 || ! -r /etc/mke2fs.conf ]] || cp /etc/mke2fs.conf "$root/etc"
}

# copy_program HOST_PATH GUEST_PATH: with its libraries, or its interpreter if it is a script.
copy_program() {
    local first_line
    [[ ! -e $root$2 ]] || return 0
    install -D -m755 -- "$1" "$root$2"
    IFS= read -r -n 256 first_line <"$1" || true
    if [[ $first_line == '#!'* ]]; then
        copy_interpreter "${first_line:2}"
    else
        copy_libraries "$1"
    fi
}

copy_interpreter() {
    local interpreter argument path
    read -r interpreter argument _ <<<"$1"
    if [[ $interpreter != */env ]]; then
        copy_program "$interpreter" "$interpreter"
    elif [[ $argument != sh && $argument != -* ]]; then
        path=$(find_program "$argument")
        copy_program "$path" "/host/bin/$argument"
    fi
}

copy_libraries() {
    local line name path
    while read -r line; do
        line=${line% (0x*}
        name=${line%% => *} path=${line#* => }
        [[ $path != 'not found' ]] || die "$1 needs $name, which the host lacks"
        [[ $path == /* ]] || continue
        # Only the dynamic loader is named by its full path.
        [[ $name == /* ]] || name=/lib/$name
        [[ -e $root$name ]] || install -D -m755 -- "$path" "$root$name"
    done < <(LC_ALL=C LD_LIBRARY_PATH=$(library_path_of "$1") ldd -- "$1" 2>/dev/null)
}

stage_modules() {
    local dir=$root/lib/modules name
    : >"$dir/order"
    ((${#shares[@]} == 0)) || modules+=(virtiofs)
    [[ $filesystem != ext4 ]] || modules+=(ext4)
    for name in virtio_pci virtio_blk virtio_console "${modules[@]}"; do
        copy_kernel_module "$name" "$dir" || die "the kernel has no $name, built in or as a module"
    done
    if [[ $filesystem == tinyfs ]]; then
        build_module "$repo/guest/tinyfs" "$dir"
    elif ! (build_module "$repo/guest/tinyfs" "$dir") 2>/dev/null; then
        note "going on without tinyfs, which does not build for this kernel"
        return
    fi
    echo tinyfs >>"$dir/order"
}

stage_copies() {
    local path name
    for path in "${copies[@]}"; do
        name=$(realpath -s -- "$path")
        cp -RHT --preserve=mode,timestamps -- "$path" "$root/host/${name##*/}"
    done
}

# Prints each argument as one word of POSIX shell, whatever it holds.
shell_words() {
    local word quote="'\\''"
    for word; do
        printf " '%s'" "${word//\'/"$quote"}"
    done
}

write_settings() {
    local index rows=0 columns=0
    [[ -z $on_terminal ]] || read -r rows columns < <(stty size)
    {
        echo "filesystem=$filesystem on_terminal=$on_terminal rows=$rows columns=$columns port_count=$port_count"
        echo "export TERM=$(shell_words "${TERM:-linux}" | cut -c2-)"
        echo "mount_shares() {"
        for index in "${!shares[@]}"; do
            echo "mount_share share$index$(shell_words "$(realpath -s -- "${shares[index]}")")"
        done
        echo ": ; }"
        echo "set --$(shell_words "${command[@]}")"
    } >"$root/etc/guest/settings"
}

pack_root() {
    # Whatever the user's umask, an unprivileged process in the guest must find its programs.
    chmod a+rx -- "$root" "$root"/{bin,etc,host,host/bin,lib,mnt,usr,usr/bin}
    chmod a+r -- "$root"/etc/{passwd,group}
    (cd -- "$root" && find . -print0 | busybox cpio -o -0 -H newc -R 0:0 2>/dev/null) >"$1"
    remove_tree "$root"
}
