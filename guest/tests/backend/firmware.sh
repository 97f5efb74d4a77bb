# shellcheck shell=bash
# Firmware loads the kernel from the disk itself, twice. Its drivers start one
# queue of several, and stop it again before Linux starts its own.
# where: host
# needs: busybox mattrib mformat mmd mcopy syslinux
# kernels: 6.12

# The first line is for the kernel, and the others are the words of QEMU's command.
mapfile -t machine < <(from_cache machine 512M)

# Counts its boots in the disk's last sector: the first ends in a reboot, the second powers off.
make_initramfs() {
    local busybox library
    mkdir -p root/{bin,dev,lib/modules}
    busybox=$(find_program busybox)
    cp "$busybox" root/bin
    for library in $(ldd "$busybox" | grep -o '/[^ ]*' || true); do
        cp --parents --dereference "$library" root
    done
    from_cache modules 6.12 root/lib/modules virtio_pci virtio_blk >root/lib/modules/order
    cat >root/init <<'END'
#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t devtmpfs none /dev
for module in $(cat /lib/modules/order); do insmod /lib/modules/$module.ko; done
last_sector=$((64 * 2048 - 1))
boots=$(dd if=/dev/vda skip=$last_sector | tr -d '\0')
echo "<4>boot number $((boots + 1))" >/dev/kmsg
printf %s $((boots + 1)) | dd of=/dev/vda seek=$last_sector conv=fsync
if [ -z "$boots" ]; then reboot -f; else poweroff -f; fi
END
    chmod +x root/init
    (cd root && find . | busybox cpio -o -H newc) >initrd
}

# One FAT filesystem, a little short of the disk, that both kinds of firmware can start.
make_boot_image() {
    local arguments=${machine[0]}
    select_kernel 6.12
    make_initramfs
    printf 'DEFAULT /linux initrd=/initrd %s\n' "$arguments" >syslinux.cfg
    printf 'linux /linux\ninitrd /initrd\noptions %s\n' "$arguments" >linux.conf
    truncate -s 64M image
    mformat -i image -T $((63 * 2048)) -h 64 -s 32 ::
    mmd -i image ::EFI ::EFI/BOOT ::loader ::loader/entries
    mcopy -i image "${kernel_image%/*}"/boot/vmlinuz-* ::linux
    mcopy -i image initrd syslinux.cfg ::
    mcopy -i image linux.conf ::loader/entries
    mcopy -i image "$(debian_package systemd-boot-efi)/usr/lib/systemd/boot/efi/systemd-bootx64.efi" ::EFI/BOOT/BOOTX64.EFI
    syslinux --install image
}

# boot_twice QEMU_ARGUMENT...
boot_twice() {
    make_boot_image
    serve disk --image image
    spawn KILL "${machine[@]:1}" -serial file:console.log -chardev socket,id=disk,path=disk \
        -device vhost-user-blk-pci,chardev=disk,num-queues=4,bootindex=0 "$@"
    wait "$!"
    assert_equal 'boot number 1 boot number 2' "$(grep -ao 'boot number [0-9]*' console.log | xargs)"
    assert_equal 2 "$(radixblk export disk - | tail -c 512 | tr -d '\0')"
    assert_no_kernel_fault console.log
}

test_seabios_boots_and_reboots() {
    boot_twice
}

test_ovmf_boots_and_reboots() {
    boot_twice -bios "$(debian_package ovmf)/usr/share/ovmf/OVMF.fd"
    assert grep -aq BdsDxe console.log
}
