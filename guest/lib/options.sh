# shellcheck shell=bash
# The command line of guest/run: its help text, defaults and checks.

usage() {
    cat <<'END'
Usage: guest/run [OPTION]... [-- COMMAND...]

Boots a Linux guest whose /dev/vda is a radixblk disk, mounted on /mnt, and runs
COMMAND there, or a shell. What is missing is downloaded and built first.

  --kernel 6.1|6.12|PATH  a Debian kernel, a build tree or an image [6.12]
  --fs tinyfs|ext4|none   what to mount; a blank disk is formatted [tinyfs]
  --size SIZE             the size of the disk [1G]
  --socket S              attach a disk that is already served *
  --with PROGRAM          put a host program, or a folder of them, on PATH *
  --share DIR             show a host folder at the same path *
  --copy PATH             copy a host file or folder to /host/NAME *
  --cpus N                virtual CPUs [1]
  --memory SIZE           the guest's memory [1G]
  --timeout SECONDS       give up this long after the VM starts
  --trace FILE            tell the story of COMMAND's I/O; write a Chrome trace
  --module NAME           load one of the kernel's own modules *
  --kernel-log FILE       write the guest's console to FILE
  --kernel-arg TEXT       add to the kernel's command line *
  --qemu-arg ARGUMENT     add one argument for QEMU *
  --serve-arg ARGUMENT    add one argument for radixblk *
                          (* may be repeated)

The exit status is COMMAND's; 124 on time-out; 125 if the VM failed or its kernel
logged an oops or a warning; 2 for wrong usage. See docs/guest.md.
END
}

parse_options() {
    kernel=6.12 filesystem=tinyfs size='' cpus=1 memory=1G timeout=0 trace_file='' kernel_log=''
    sockets=() programs=() shares=() copies=() modules=()
    kernel_args=() qemu_args=() serve_args=() command=()
    while (($#)); do
        case $1 in
        -h | --help) usage && exit ;;
        --) command=("${@:2}") && break ;;
        --*=*) set_option "${1%%=*}" "${1#*=}" && shift ;;
        -*) set_option "${@:1:2}" && shift 2 ;;
        *) usage_error "put -- before the command '$1'" ;;
        esac
    done
    check_options
}

set_option() {
    local value=${2:-}
    case $1 in
    --kernel) kernel=$value ;;
    --fs) filesystem=$value ;;
    --size) size=$value ;;
    --socket) sockets+=("$value") ;;
    --with) programs+=("$value") ;;
    --share) shares+=("$value") ;;
    --copy) copies+=("$value") ;;
    --cpus) cpus=$value ;;
    --memory) memory=$value ;;
    --timeout) timeout=$value ;;
    --trace) trace_file=$value ;;
    --module) modules+=("$value") ;;
    --kernel-log) kernel_log=$value ;;
    --kernel-arg) kernel_args+=("$value") ;;
    --qemu-arg) qemu_args+=("$value") ;;
    --serve-arg) serve_args+=("$value") ;;
    *) usage_error "unknown option $1" ;;
    esac
    [[ -n $value ]] || usage_error "$1 needs a value"
}

check_options() {
    local path
    [[ $filesystem =~ ^(tinyfs|ext4|none)$ ]] || usage_error "--fs is tinyfs, ext4 or none, not '$filesystem'"
    check_kernel_option "$kernel"
    [[ $cpus =~ ^[1-9][0-9]{0,2}$ ]] || usage_error "--cpus needs a number from 1, not '$cpus'"
    [[ $timeout =~ ^[0-9]{1,9}(\.[0-9]+)?s?$ ]] || usage_error "--timeout needs seconds, not '$timeout'"
    [[ ${memory^^} =~ ^([0-9]+(\.[0-9]+)?)\ ?([MGT])(I?B)?$ ]] ||
        usage_error "--memory needs a size such as 512M or 2G, not '$memory'"
    memory=${BASH_REMATCH[1]}${BASH_REMATCH[3]}
    if ((${#sockets[@]})) && [[ -n $size || ${#serve_args[@]} -gt 0 ]]; then
        usage_error "--size and --serve-arg are for a new disk, and --socket names one that exists"
    fi
    for path in "${sockets[@]}"; do
        [[ -S $path ]] || usage_error "--socket $path is not a socket"
    done
    for path in "${shares[@]}"; do
        [[ -d $path ]] || usage_error "--share $path is not a folder"
        [[ ! $(realpath -s -- "$path") =~ ^/(bin|dev|etc|host|lib|lib64|mnt|proc|run|sys)?$ ]] ||
            usage_error "--share $path would hide the guest's own; share a folder below it"
    done
    for path in "${copies[@]}"; do
        [[ -e $path ]] || usage_error "--copy $path does not exist"
    done
}
