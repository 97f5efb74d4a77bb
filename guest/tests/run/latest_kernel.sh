# shellcheck shell=bash
# --kernel latest, with the real apt and an archive made here. Its kernels cannot boot.
# where: host
# kernels: 6.12

cache=$scratch/cache
export APT_CONFIG=$scratch/apt.conf
mkdir -p archive/pool etc/apt/{apt.conf,preferences,sources.list}.d
echo "deb [arch=amd64] copy:$scratch/archive oldstable main" >etc/apt/sources.list
cat >apt.conf <<END
Dir "$scratch/";
Acquire::AllowInsecureRepositories "true";
APT::Get::AllowUnauthenticated "true";
END

# publish SUITE PACKAGE [DEPENDENCIES]: the package holds what is in ./files, which is removed.
publish() {
    local suite=archive/dists/$1 list=main/binary-amd64/Packages file=pool/$2.deb
    mkdir -p files/DEBIAN "$suite/${list%/*}"
    printf 'Package: %s\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: none\n' "$2" >files/DEBIAN/control
    [[ -z ${3:-} ]] || echo "Depends: $3" >>files/DEBIAN/control
    chmod 755 files/DEBIAN
    dpkg-deb -Znone --build files "archive/$file" >/dev/null
    printf '%s\nFilename: %s\nSize: %s\nSHA256: %s\n\n' "$(<files/DEBIAN/control)" "$file" \
        "$(stat -c %s "archive/$file")" "$(sha256_of "archive/$file")" >>"$suite/$list"
    printf 'Label: Debian\nSuite: %s\nDate: %s\nComponents: main\nArchitectures: amd64\nSHA256:\n %s %s %s\n' \
        "$1" "$(date -uR)" "$(sha256_of "$suite/$list")" "$(stat -c %s "$suite/$list")" "$list" >"$suite/Release"
    # apt takes a file of the same second for one that it has.
    touch -d "now + $(wc -l <"$suite/$list") seconds" "$suite/Release" "$suite/$list"
    rm -r files
}

sha256_of() {
    sha256sum <"$1" | cut -d' ' -f1
}

# The compiler is the host's echo, and its loader a script that says so.
publish_compiler() {
    install -D /dev/stdin files/usr/lib/x86_64-linux-gnu/ld-linux-x86-64.so.2 <<'END'
#!/bin/sh
shift 4 && printf 'own loader: ' && exec "$@"
END
    publish stable libc6
    install -D /bin/echo files/usr/bin/x86_64-linux-gnu-gcc-99
    mkdir files/usr/libexec
    publish stable gcc-99 libc6
}

publish_kernel() {
    local release=$1-cloud-amd64 image
    # A boot header that says only how long the payload behind its first sector is.
    image=files/usr/lib/modules/$release/vmlinuz.unsigned
    mkdir -p "${image%/*}"
    printf '\x7fELF' | dd of="$image" bs=1 seek=512 status=none
    printf '\x08\0\0\0' | dd of="$image" bs=1 seek=$((0x24c)) status=none
    publish stable-backports "linux-binary-unsigned-$release"
    publish stable-backports "linux-modules-$release"
    publish stable-backports "linux-base-$release"
    mkdir -p "files/usr/lib/linux-kbuild-$1"
    publish stable-backports "linux-kbuild-$1"
    printf 'modules:\n\t@x86_64-linux-gnu-gcc-99 compiles; false\n' |
        install -D /dev/stdin "files/usr/src/linux-headers-$1-common/Makefile"
    publish stable-backports "linux-headers-$1-common"
    install -D /dev/stdin "files/usr/src/linux-headers-$release/.config" \
        <<<'CONFIG_CC_VERSION_TEXT="x86_64-linux-gnu-gcc-99 (Debian 99.1.0-1) 99.1.0"'
    touch "files/usr/src/linux-headers-$release/Module.symvers"
    publish stable-backports "linux-headers-$release" "linux-headers-$1-common, linux-kbuild-$1, gcc-99"
}

assert_latest() {
    select_kernel latest
    assert_equal "$cache/kernels/latest-$1/vmlinux" "$kernel_image"
}

let_a_day_pass() {
    touch -h -d '25 hours ago' "$cache/kernels/latest"
}

test_it_follows_debian_and_brings_its_own_compiler() {
    publish oldstable linux-headers-9.9.9-cloud-amd64
    publish_compiler
    publish_kernel 7.9.1
    publish_kernel 7.10.2
    assert_latest 7.10.2
    # The build fails on purpose, so that its output is shown.
    assert_contains 'own loader: compiles' "$(from_cache modules latest . tinyfs 2>&1 || true)"

    publish_kernel 7.11.1
    assert_latest 7.10.2
    let_a_day_pass
    assert_latest 7.11.1

    publish_kernel 8.0.1
    let_a_day_pass
    assert_latest 8.0.1
    assert test -d "$cache/kernels/latest-7.11.1" -a ! -e "$cache/kernels/latest-7.10.2"

    rm -r archive
    let_a_day_pass
    assert_latest 8.0.1 2>warning
    assert_contains 'going on with latest-8.0.1' "$(<warning)"
}
