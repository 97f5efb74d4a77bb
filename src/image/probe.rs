//! Guessing an image's format from its first and last bytes.
//!
//! Raw has no signature, so it is what remains once every format that people mistake for a
//! disk has been ruled out.

use std::path::Path;

use super::file::ImageFile;
use super::{Format, Problem, shell_word};

/// How a foreign format becomes a raw image.
#[derive(Clone, Copy)]
enum Remedy {
    /// qemu-img, with this name for the format.
    Convert(&'static str),
    /// This command, given the file, writes its contents to standard output.
    Unpack(&'static str),
}

use Remedy::{Convert, Unpack};

/// Each format's name, the offset and bytes of its signature, and its remedy.
const FOREIGN: &[(&str, usize, &[u8], Remedy)] = &[
    ("qcow version 1", 0, b"QFI\xfb\0\0\0\x01", Convert("qcow")),
    ("QED", 0, b"QED\0", Convert("qed")),
    ("VMDK", 0, b"KDMV", Convert("vmdk")),
    ("VMDK", 0, b"COWD", Convert("vmdk")),
    ("VMDK", 0, b"# Disk DescriptorFile", Convert("vmdk")),
    ("VHDX", 0, b"vhdxfile", Convert("vhdx")),
    ("VHD", 0, b"conectix", Convert("vpc")),
    ("VDI", 64, b"\x7f\x10\xda\xbe", Convert("vdi")),
    ("Parallels", 0, b"WithoutFreeSpace", Convert("parallels")),
    ("Parallels", 0, b"WithouFreSpacExt", Convert("parallels")),
    ("Bochs", 0, b"Bochs Virtual HD Image", Convert("bochs")),
    ("Android sparse", 0, b"\x3a\xff\x26\xed", Unpack("7z e -so")),
    ("gzip", 0, b"\x1f\x8b\x08", Unpack("gzip -dc")),
    ("xz", 0, b"\xfd7zXZ\0", Unpack("xz -dc")),
    ("zstd", 0, b"\x28\xb5\x2f\xfd", Unpack("zstd -dc")),
    ("zstd", 0, b"\x50\x2a\x4d\x18", Unpack("zstd -dc")),
    ("bzip2", 4, b"1AY&SY", Unpack("bzip2 -dc")),
    ("lz4", 0, b"\x04\x22\x4d\x18", Unpack("lz4 -dc")),
    ("zip", 0, b"PK\x03\x04", Unpack("unzip -p")),
    ("7z", 0, b"7z\xbc\xaf\x27\x1c", Unpack("7z e -so")),
    ("tar", 257, b"ustar", Unpack("tar -xOf")),
];

/// Formats that are known only by how their last sector begins.
const FOREIGN_FOOTERS: &[(&str, usize, &[u8], Remedy)] = &[
    ("VHD", 0, b"conectix", Convert("vpc")),
    ("DMG", 0, b"koly\0\0\0\x04", Convert("dmg")),
];

pub(super) const QCOW_MAGIC: &[u8] = b"QFI\xfb";

pub(super) fn guess_format(file: &ImageFile, path: &Path) -> Result<Format, Problem> {
    let head = file.peek(0, 512)?;
    refuse_foreign(&head, FOREIGN, path)?;
    if head.starts_with(QCOW_MAGIC) {
        return Ok(Format::Qcow2);
    }
    let tail = file.peek(file.len().saturating_sub(512), 512)?;
    refuse_foreign(&tail, FOREIGN_FOOTERS, path)?;
    Ok(Format::Raw)
}

fn refuse_foreign(
    sector: &[u8],
    signatures: &[(&'static str, usize, &[u8], Remedy)],
    path: &Path,
) -> Result<(), Problem> {
    for &(format, offset, signature, remedy) in signatures {
        if sector.get(offset..offset + signature.len()) == Some(signature) {
            let command = match remedy {
                Convert(name) => convert_command(name, path),
                Unpack(tool) => format!("{tool} {} > {}", shell_word(path), output_word(path)),
            };
            return Err(Problem::Foreign { format, command });
        }
    }
    Ok(())
}

/// The command that makes a raw image of `path`, whose format qemu-img calls `format`.
pub(super) fn convert_command(format: &str, path: &Path) -> String {
    let (input, output) = (shell_word(path), output_word(path));
    format!("qemu-img convert -f {format} -O raw {input} {output}")
}

/// The suffix is added, not replaced, so that the output is never the input.
fn output_word(path: &Path) -> String {
    shell_word(&path.with_added_extension("raw"))
}
