//! Reads a packed kernel image, a bzImage. The offsets are those of the x86 boot protocol.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const SETUP_SECTORS: usize = 0x1f1;
const MAGIC: usize = 0x202;
const VERSION_OFFSET: usize = 0x20e;
const PAYLOAD_OFFSET: usize = 0x248;
const PAYLOAD_LENGTH: usize = 0x24c;

fn number_at(image: &[u8], offset: usize, length: usize) -> Option<usize> {
    let bytes = image.get(offset..offset + length)?.iter().rev();
    Some(bytes.fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

/// What `uname -r` prints under this kernel.
pub fn release_of(image: &Path) -> Option<String> {
    let mut setup = Vec::new();
    File::open(image)
        .ok()?
        .take(1 << 17)
        .read_to_end(&mut setup)
        .ok()?;
    if !setup.get(MAGIC..)?.starts_with(b"HdrS") {
        return None;
    }
    let version = setup.get(0x200 + number_at(&setup, VERSION_OFFSET, 2)?..)?;
    let release = version.split(|&byte| byte == b' ' || byte == 0).next()?;
    String::from_utf8(release.to_vec())
        .ok()
        .filter(|release| !release.is_empty())
}

/// Returns the ELF kernel inside. An emulated CPU would take seconds for this at each boot.
pub fn unpack(image: &[u8]) -> io::Result<Vec<u8>> {
    let payload = || {
        let setup = (number_at(image, SETUP_SECTORS, 1)? + 1) * 512;
        let start = setup + number_at(image, PAYLOAD_OFFSET, 4)?;
        // It ends with four bytes of size that are no part of the compressed stream.
        let length = number_at(image, PAYLOAD_LENGTH, 4)?.checked_sub(4)?;
        image.get(start..start + length)
    };
    decompress(payload().ok_or_else(|| io::Error::other("the image is cut short"))?)
}

/// Undoes any compression that kernels and modules come in.
pub fn decompress(packed: &[u8]) -> io::Result<Vec<u8>> {
    let mut reader: Box<dyn Read> = match packed {
        [0x7f, b'E', ..] => Box::new(packed),
        [0x02, 0x21, ..] => Box::new(lz4_flex::frame::FrameDecoder::new(packed)),
        [0x1f, 0x8b, ..] => Box::new(flate2::read::GzDecoder::new(packed)),
        [0xfd, b'7', ..] => Box::new(lzma_rust2::XzReader::new(packed, false)),
        [0x28, 0xb5, ..] => {
            // The kernel's build asks for a window of 128 MiB.
            let decoder =
                ruzstd::decoding::StreamingDecoder::new_with_max_window_size(packed, 1 << 27);
            Box::new(decoder.map_err(io::Error::other)?)
        }
        _ => return Err(io::Error::other("it is compressed in an unknown way")),
    };
    let mut plain = Vec::new();
    reader.read_to_end(&mut plain)?;
    Ok(plain)
}
