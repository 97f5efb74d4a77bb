//! Unpacking one compressed cluster.

use flate2::{Decompress, FlushDecompress};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::header::Compression;

/// The `size` bytes that `packed` begins with. What follows them belongs to another cluster.
pub(super) fn decompress(kind: Compression, packed: &[u8], size: usize) -> Option<Vec<u8>> {
    let bytes = match kind {
        Compression::Deflate => inflate(packed, size)?,
        Compression::Zstd => unzstd(packed, size)?,
    };
    (bytes.len() == size).then_some(bytes)
}

fn inflate(packed: &[u8], size: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; size];
    let has_zlib_header = false;
    let mut inflater = Decompress::new(has_zlib_header);
    inflater
        .decompress(packed, &mut bytes, FlushDecompress::Finish)
        .ok()?;
    bytes.truncate(inflater.total_out() as usize);
    Some(bytes)
}

/// A cluster may be several frames, and the last must end with it.
fn unzstd(mut packed: &[u8], size: usize) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(size);
    while bytes.len() < size {
        let mut frame = FrameDecoder::new();
        frame.init(&mut packed).ok()?;
        let too_much = BlockDecodingStrategy::UptoBytes(size - bytes.len() + 1);
        if !frame.decode_blocks(&mut packed, too_much).ok()? {
            return None;
        }
        frame.collect_to_writer(&mut bytes).ok()?;
        let stated = frame.get_checksum_from_data();
        if stated.is_some() && stated != frame.get_calculated_checksum() {
            return None;
        }
    }
    Some(bytes)
}
