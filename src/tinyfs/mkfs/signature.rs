//! Tells what a device holds from its first blocks, so that a person can be asked before it is lost.

use crate::util::is_zeros;

/// Where a format keeps its magic bytes. Those that look like a boot sector come before that.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"tiny", "a tinyfs filesystem"),
    (0x438, b"\x53\xef", "an ext2, ext3 or ext4 filesystem"),
    (0, b"XFSB", "an XFS filesystem"),
    (0x1_0040, b"_BHRfS_M", "a Btrfs filesystem"),
    (0x400, b"\x10\x20\xf5\xf2", "an F2FS filesystem"),
    (0, b"hsqs", "a SquashFS filesystem"),
    (0x8001, b"CD001", "an ISO 9660 filesystem"),
    (3, b"NTFS    ", "an NTFS filesystem"),
    (3, b"EXFAT   ", "an exFAT filesystem"),
    (0x36, b"FAT1", "a FAT filesystem"),
    (0x52, b"FAT32", "a FAT filesystem"),
    (0xff6, b"SWAPSPACE2", "a swap area"),
    (0, b"LUKS\xba\xbe", "an encrypted LUKS volume"),
    (0x200, b"LABELONE", "an LVM physical volume"),
    (0, b"QFI\xfb", "a qcow2 image"),
    (0x1fe, b"\x55\xaa", "a partition table or a boot sector"),
];

/// Describes a device that begins with `start`, unless all of that is zero.
pub fn identify(start: &[u8]) -> Option<&'static str> {
    for &(offset, magic, description) in SIGNATURES {
        if start.get(offset..offset + magic.len()) == Some(magic) {
            return Some(description);
        }
    }
    (!is_zeros(start)).then_some("data of an unknown kind")
}
