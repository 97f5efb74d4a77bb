# shellcheck shell=bash
# User-mode Linux: a kernel that runs as a process, and has a vhost-user front end of its own.

# run_in_uml SCRIPT KERNEL_OPTION...: runs SCRIPT with busybox's commands and the disk's driver, and
# prints the console. The options must make the host's files the root. It writes to the working directory.
run_in_uml() {
    local package module busybox
    package=$(debian_package user-mode-linux)
    module=$(find "$package" -name virtio_blk.ko)
    busybox=$(find_program busybox)
    mkdir bin
    "$busybox" --install -s bin
    printf '%s\n' "#!$busybox sh" "PATH=$PWD/bin" "cd $PWD && insmod $module && ($1)" 'poweroff -f' >init
    chmod +x init
    HOME=$PWD setsid --wait "$package/usr/bin/linux.uml" "${@:2}" init="$PWD/init" \
        con=null con0=null,fd:1 </dev/null 2>&1
}
