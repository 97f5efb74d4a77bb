//! Guessing an image's format from its first and last bytes.
//!
//! Raw has no signature, so it is what remains once every format that people mistake for a
//! disk has been ruled out.

use std::path::Path;

use super::error::{Error, Problem};
use super::file::ImageFile;
use super::{Format, qcow2, shell_word};

/// How a foreign format becomes a raw image.
#[derive(Clone, Copy)]
enum Remedy {
    /// qemu-img, with this name for the format.
    Convert(&'static str),
    /// This command, given the file, writes its contents to standard output.
    Unpack(&'static str),
    /// No one command does it.
    Advice(&'static str),
}

use Remedy::{Advice, Convert, Unpack};

const DOWNLOAD: Remedy = Advice("download the image again");
const EXTRACT: Remedy = Advice("extract the disk from it");

/// A format's name, the offset and bytes of its signature, and its remedy.
type Signature = (&'static str, usize, &'static [u8], Remedy);

#[rustfmt::skip]
const FOREIGN: &[Signature] = &[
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
    ("cloop", 0, b"#!/bin/sh\n#V2.0 Format\n", Convert("cloop")),
    ("LUKS", 0, b"LUKS\xba\xbe\0\x01",
        Advice("decrypt it with `qemu-img convert --object secret,... --image-opts`")),
    ("Android sparse", 0, b"\x3a\xff\x26\xed", Unpack("7z e -so")),
    ("gzip", 0, b"\x1f\x8b\x08", Unpack("gzip -dc")),
    ("compress", 0, b"\x1f\x9d\x90", Unpack("gzip -dc")),
    ("xz", 0, b"\xfd7zXZ\0", Unpack("xz -dc")),
    ("lzip", 0, b"LZIP\x01", Unpack("lzip -dc")),
    ("lzop", 0, b"\x89LZO\0\r\n\x1a\n", Unpack("lzop -dc")),
    ("zstd", 0, b"\x28\xb5\x2f\xfd", Unpack("zstd -dc")),
    ("bzip2", 4, b"1AY&SY", Unpack("bzip2 -dc")),
    ("lz4", 0, b"\x04\x22\x4d\x18", Unpack("lz4 -dc")),
    ("lz4", 0, b"\x02\x21\x4c\x18", Unpack("lz4 -dc")),
    ("zip", 0, b"PK\x03\x04", Unpack("unzip -p")),
    ("7z", 0, b"7z\xbc\xaf\x27\x1c", Unpack("7z e -so")),
    ("RAR", 0, b"Rar!\x1a\x07", Unpack("unrar p -inul")),
    ("tar", 257, b"ustar", Unpack("tar -xOf")),
    ("a cpio archive", 0, b"070701", EXTRACT),
    ("a cpio archive", 0, b"070702", EXTRACT),
    ("a cpio archive", 0, b"070707", EXTRACT),
    ("an ar archive", 0, b"!<arch>\n", EXTRACT),
    ("a Proxmox backup", 0, b"VMA\0\0\0\0\x01", EXTRACT),
    ("a Partclone backup", 0, b"partclone-image", EXTRACT),
    ("an ntfsclone backup", 0, b"\0ntfsclone-image", EXTRACT),
    ("an EWF evidence file", 0, b"EVF\x09\r\n\xff\0", EXTRACT),
    ("a WIM archive", 0, b"MSWIM\0\0\0", EXTRACT),
    ("a Git LFS pointer", 0, b"version https://git-lfs", Advice("fetch it with `git lfs pull`")),
];

/// Formats that are known only by how their last sector begins.
const FOREIGN_FOOTERS: &[Signature] = &[
    ("VHD", 0, b"conectix", Convert("vpc")),
    ("DMG", 0, b"koly\0\0\0\x04", Convert("dmg")),
];

/// For a backing file, `chain_advice` says how to convert the whole chain.
pub(super) fn guess_format(
    file: &ImageFile,
    chain_advice: Option<&String>,
) -> Result<Format, Error> {
    let head = file.peek(0, 512)?;
    let mut foreign = foreign_by_head(&head);
    if foreign.is_none() {
        if head.starts_with(&qcow2::MAGIC) {
            return Ok(Format::Qcow2);
        }
        let tail = file.peek(file.len().saturating_sub(512), 512)?;
        foreign = find(&tail, FOREIGN_FOOTERS);
    }
    let Some((format, remedy)) = foreign else {
        return Ok(Format::Raw);
    };
    let path = file.path();
    let advice = match remedy {
        Convert(name) => convert_advice(name, path),
        Unpack(tool) => {
            let (input, output) = (shell_word(path), output_word(path));
            format!("convert it with `{tool} {input} > {output}`")
        }
        Advice(advice) => advice.to_owned(),
    };
    let remedy = match chain_advice {
        Some(advice) => advice.clone(),
        None => format!("{advice}, or give --image-format raw to take its bytes as they are"),
    };
    let format = format.to_owned();
    Err(file.error(Problem::Foreign { format, remedy }))
}

/// The name of the disk image format, other than raw, of a file that begins with `head`.
pub(super) fn image_format_name(head: &[u8]) -> Option<&'static str> {
    match foreign_by_head(head) {
        Some((format, Convert(_))) => Some(format),
        _ => head.starts_with(&qcow2::MAGIC).then_some("qcow2"),
    }
}

fn foreign_by_head(head: &[u8]) -> Option<(&'static str, Remedy)> {
    if let Some(found) = find(head, FOREIGN) {
        return Some(found);
    }
    match *head {
        // A frame that the decoder skips, which parallel compressors put first.
        [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(("zstd", Unpack("zstd -dc"))),
        _ if is_lzma(head) => Some(("lzma", Unpack("xz -dc"))),
        _ if is_vmdk_descriptor(head) => Some(("VMDK", Convert("vmdk"))),
        _ if is_markup(head) => Some(("a web page or XML", DOWNLOAD)),
        _ => None,
    }
}

fn find(sector: &[u8], signatures: &[Signature]) -> Option<(&'static str, Remedy)> {
    let matches = |&&(_, offset, signature, _): &&Signature| {
        sector.get(offset..offset + signature.len()) == Some(signature)
    };
    let (format, _, _, remedy) = *signatures.iter().find(matches)?;
    Some((format, remedy))
}

/// It has no signature. Every tool writes the same first byte, a dictionary size that is a power
/// of two, a length that may be "unknown", and data that begins with a zero.
fn is_lzma(head: &[u8]) -> bool {
    let [0x5d, 0, 0, low, high, _, _, _, _, _, _, _, top, 0, ..] = *head else {
        return false;
    };
    u16::from_le_bytes([low, high]).is_power_of_two() && matches!(top, 0 | 0xff)
}

/// Text whose first line, after comments and blank lines, gives the version.
fn is_vmdk_descriptor(head: &[u8]) -> bool {
    let mut lines = head.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let first = lines.find(|line| !line.is_empty() && !line.starts_with(b"#"));
    matches!(first, Some(b"version=1" | b"version=2" | b"version=3"))
}

/// What a server sends when a download has gone wrong.
fn is_markup(head: &[u8]) -> bool {
    let text = head.trim_ascii_start().to_ascii_lowercase();
    let starts = ["<!doctype html", "<html", "<?xml "];
    !head.contains(&0)
        && starts
            .iter()
            .any(|start| text.starts_with(start.as_bytes()))
}

/// How to make a raw image of `path`, whose format qemu-img calls `format`.
pub(super) fn convert_advice(format: &str, path: &Path) -> String {
    let (input, output) = (shell_word(path), output_word(path));
    format!("convert it with `qemu-img convert -f {format} -O raw {input} {output}`")
}

/// The suffix is added, not replaced, so that the output is never the input.
fn output_word(path: &Path) -> String {
    shell_word(&path.with_added_extension("raw"))
}
