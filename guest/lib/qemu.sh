# shellcheck shell=bash
# QEMU's command line, gathered in the array `qemu`, and the back ends behind its devices.

# Warnings reach the console, and chatter does not.
readonly CONSOLE_ARGUMENTS=(console=ttyS0 loglevel=5 printk.devkmsg=on)

# Each of these saves time under emulation. Without norandmaps, QEMU translates the C
# library anew for each program that starts.
readonly SPEED_ARGUMENTS=(mitigations=off cryptomgr.notests no_timer_check norandmaps
    init_on_alloc=0 "initcall_blacklist=jent_mod_init,i8042_init")

# Starts `qemu` with the program, the machine and its memory.
describe_machine() {
    local program package
    need qemu-system-x86_64
    program=$(find_program qemu-system-x86_64)
    package=$(package_root_of "$program")
    qemu=(qemu-system-x86_64 -nodefaults -no-user-config -display none -nic none)
    if [[ -n $package ]]; then
        qemu=(env "QEMU_MODULE_DIR=$package/usr/lib/x86_64-linux-gnu/qemu" "${qemu[@]}"
            -L "$package/usr/share/qemu" -L "$package/usr/share/seabios")
    fi
    if kvm_works; then
        qemu+=(-accel kvm -cpu host)
    else
        # The cheapest model to emulate, raised to x86-64-v2, which some hosts' programs assume.
        qemu+=(-accel "$(emulator)" -cpu "qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt")
    fi
    # On the older machine, pc, Linux interprets a long ACPI method for each PCI device.
    # A vhost-user back end maps the guest's memory, so that must be shared.
    qemu+=(-smp "$cpus" -m "$memory" -machine "q35,memory-backend=ram"
        -object "memory-backend-memfd,id=ram,size=$memory,share=on")
}

# With a thread for each CPU, TCG can run a stale translation of code that the kernel is patching,
# and the boot dies of an int3. CPUs that outnumber the host's therefore take turns on one thread.
emulator() {
    if ((cpus > $(nproc))); then echo tcg,thread=single; else echo tcg; fi
}

# Nested in some clouds, /dev/kvm opens on a CPU that cannot run a guest, and QEMU hangs.
kvm_works() {
    [[ -r /dev/kvm && -w /dev/kvm ]] && grep -qwE 'vmx|svm' /proc/cpuinfo
}

# A comma inside the value of a QEMU option is written twice.
qemu_value() {
    printf '%s' "${1//,/,,}"
}

# An emulated CPU reads the host's time-stamp counter. On a busy host the guest can measure
# its rate many times wrong, and then sees lock-ups where there are none. So it is told the
# rate, which the host's kernel shows as half its BogoMIPS.
clock_arguments() {
    kvm_works || awk '$1 == "bogomips" { printf "tsc_early_khz=%d tsc=reliable", $3 * 500; exit }' /proc/cpuinfo
}

describe_kernel() {
    local arguments=("${CONSOLE_ARGUMENTS[@]}" "${SPEED_ARGUMENTS[@]}" "$(clock_arguments)"
        init=/init oops=panic panic=-1 "${kernel_args[@]}")
    qemu+=(-kernel "$kernel_image" -initrd "$run_dir/initramfs" -append "${arguments[*]}"
        -action reboot=shutdown
        -chardev "file,id=console,path=$(qemu_value "$kernel_log")" -serial chardev:console)
}

# Serves a new disk, unless the user named some.
start_back_end() {
    back_end_pid=''
    ((${#sockets[@]} == 0)) || return 0
    sockets=("$run_dir/disk")
    # An image brings its own size.
    [[ " ${serve_args[*]}" == *' --image'[\ =]* ]] || size=${size:-1G}
    spawn TERM "$bin_dir/radixblk" --socket-path "${sockets[0]}" ${size:+"--size=$size"} "${serve_args[@]}" \
        </dev/null >/dev/null 2>"$run_dir/radixblk.log"
    back_end_pid=$!
    await_socket "${sockets[0]}" "$back_end_pid" && return
    cat "$run_dir/radixblk.log" >&2
    wait "$back_end_pid" || (($? != 2)) || exit 2
    die "radixblk did not start"
}

describe_disks() {
    local index reconnect=reconnect=1 version
    version=$(qemu-system-x86_64 --version)
    [[ $version =~ version\ ([0-9]+)\.([0-9]+) ]] || die "qemu-system-x86_64 does not tell its version"
    ((BASH_REMATCH[1] * 100 + BASH_REMATCH[2] < 902)) || reconnect='reconnect-ms=1000'
    for index in "${!sockets[@]}"; do
        qemu+=(-chardev "socket,id=socket$index,path=$(qemu_value "${sockets[index]}"),$reconnect"
            -device "vhost-user-blk-pci,id=disk$index,chardev=socket$index")
    done
}

start_shares() {
    local index
    for index in "${!shares[@]}"; do
        start_virtiofsd "${shares[index]}" "$run_dir/share$index"
        qemu+=(-chardev "socket,id=share$index,path=$run_dir/share$index"
            -device "vhost-user-fs-pci,chardev=share$index,tag=share$index")
    done
}

find_virtiofsd() {
    local package
    package=$(package_root_of "$(find_program qemu-system-x86_64)")
    PATH=$PATH:/usr/libexec:/usr/lib:/usr/lib/qemu:$package/usr/lib/qemu type -P virtiofsd ||
        die "install virtiofsd to use --share, or use --copy"
}

start_virtiofsd() {
    local folder socket=$2 program server
    folder=$(realpath -- "$1")
    program=$(find_virtiofsd)
    server=(env "LD_LIBRARY_PATH=$(library_path_of "$program")" "$program" "--socket-path=$socket")
    if [[ $("${server[@]}" --help 2>&1) == *--shared-dir* ]]; then
        server+=("--shared-dir=$folder")
    else
        # QEMU's own, older virtiofsd wants to be root, and keeps a pid file in /var/run.
        folder=${folder//\\/\\\\}
        # shellcheck disable=SC2016
        server=(unshare --mount --map-root-user sh -c 'mount -t tmpfs none /var/run && exec "$@"' sh
            "${server[@]}" -o "source=${folder//,/\\,}" -o sandbox=chroot --rlimit-nofile=0)
        ((EUID != 0)) || unset 'server[2]'
    fi
    spawn KILL "${server[@]}" </dev/null >"$socket.log" 2>&1
    await_socket "$socket" "$!" || die "virtiofsd could not share $1: $(<"$socket.log")"
}
