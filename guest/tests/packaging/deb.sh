# shellcheck shell=bash disable=SC2154
# The Debian package, unpacked outside the checkout. Nothing is installed on the host.
#
# where: host
# kernels: 6.12

unpack() {
    package=$("$repo/packaging/build-deb" .)
    root=$PWD/root
    dpkg-deb -x "$package" "$root"
}

test_it_holds_programs_manuals_and_completions() {
    local program name
    unpack
    assert_contains libc6 "$(dpkg-deb -f "$package" Depends)"
    for program in bin/radixblk sbin/mkfs.tinyfs sbin/fsck.tinyfs; do
        name=${program#*/}
        assert_equal "$name $(dpkg-deb -f "$package" Version)" "$("$root/usr/$program" --version)"
        assert zgrep -q '^.SH OPTIONS' "$root/usr/share/man/man"[18]"/$name".[18].gz
        assert_contains "$name" "$(bash -c 'source "$1" && complete -p' - "$root/usr/share/bash-completion/completions/$name")"
        assert test -s "$root/usr/share/zsh/vendor-completions/_$name"
        assert test -s "$root/usr/share/fish/vendor_completions.d/$name.fish"
    done
    assert zgrep -q 'from' "$root/usr/share/man/man1/radixblk-fork.1.gz"

    # As a management program would: run the binary that the discovery file names.
    program=$(sed -n 's/.*"binary": "\(.*\)".*/\1/p' "$root"/usr/share/qemu/vhost-user/*.json)
    assert_contains '"type":"block"' "$("$root$program" --print-capabilities | tr -d ' ')"
}

test_its_program_mounts_tinyfs_with_nothing_from_the_checkout() {
    unpack
    assert_contains gcc "$(dpkg-deb -f "$package" Recommends)"
    mv "$root/usr/bin/radixblk" alone
    assert_contains ' tinyfs ' "$(env -i PATH=/usr/bin:/bin "RADIXBLK_CACHE=$RADIXBLK_CACHE" \
        ./alone vm --kernel "$kernel" --fs tinyfs -- grep ^/dev/vda /proc/mounts)"
}

test_systemd_accepts_the_units_and_makes_the_user() {
    local units
    unpack
    units=$root/usr/lib/systemd/system
    sed -i "s|=/usr/bin/|=$root/usr/bin/|" "$units/radixblk@.service"
    # It only warns of unknown settings, so its output must be empty too.
    assert_equal '' "$(systemd-analyze verify --man=no "$units"/radixblk@disk.{socket,service} 2>&1 || echo failed)"
    assert_contains "user 'radixblk'" "$(systemd-sysusers --root "$root" --dry-run 2>&1)"
}

# Prints the service's command for a disk named "disk", with every path moved below $root.
service_command() {
    sed -z 's/\\\n//g' "$root/usr/lib/systemd/system/radixblk@.service" |
        sed -n "s/^ExecStart=/ /p" | sed "s| /| $root/|g; s/%i/disk/g"
}

# Starts the service as systemd would, and as nobody if we are root.
activate() {
    local as_user=()
    ((EUID != 0)) || as_user=(setpriv --reuid nobody --regid nogroup --clear-groups --pdeathsig TERM)
    spawn TERM "${as_user[@]}" systemd-socket-activate --listen "$socket" --setenv SIZE=64M \
        sh -c "exec $(service_command)" >>service.log 2>&1
    server_pid=$!
    eventually test -S "$socket"
}

test_an_ordinary_user_serves_a_guest_and_restarts() {
    local socket
    unpack
    mkdir -p "$root/run/radixblk" "$root/dev/shm"
    shared_memory=$(mktemp -d /dev/shm/radixblk-test.XXXXXX)
    # The subshell keeps this trap apart from the one that ends the test.
    (
        trap 'stop_children; rm -rf -- "$shared_memory"' EXIT
        ln -s "$shared_memory" "$root/dev/shm/radixblk"
        chmod 711 .
        ((EUID != 0)) || chown nobody "$root/run/radixblk" "$shared_memory"
        socket=$root/run/radixblk/disk.sock

        activate
        run_guest --socket "$socket" -- sh -c 'echo kept >file'
        kill -KILL "$server_pid"
        wait "$server_pid" || true
        rm "$socket"
        activate
        assert_equal kept "$(run_guest --socket "$socket" -- cat file)"
        "$root/usr/bin/radixblk" export "$socket" disk.img
        "$root/usr/sbin/fsck.tinyfs" -n disk.img
    )
}
