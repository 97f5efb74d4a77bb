//! Writing a disk out as a raw or qcow2 image.
//!
//! The job has two halves because the server is sandboxed and opens no files: the client makes
//! a [`Destination`] and passes its descriptor, the server writes the image to it, and the client
//! commits. Until the commit a new image has no name, so nobody sees half of one.

mod attributes;
mod destination;
mod names;
mod output;
mod overlay;

use std::fs::File;
use std::io;

pub use destination::Destination;
pub use names::{backing_name, choose_format};
pub(super) use output::Output;
pub use overlay::Overlay;

use super::qcow2;
use super::source::{Chunks, Source, nonzero_runs};

/// Writes `source` to `file`, from its position on: with holes if that is the end of a regular
/// file, else every byte in order.
///
/// `progress` is told the offset reached after each chunk, and can stop the job with an error.
pub fn write_raw(
    source: &impl Source,
    file: &File,
    mut progress: impl FnMut(u64) -> io::Result<()>,
) -> io::Result<()> {
    let mut output = Output::new(file)?;
    output.reserve(source.size())?;
    let mut chunks = Chunks::of(source);
    while let Some((offset, chunk)) = chunks.next() {
        source.read_at(offset, chunk)?;
        for (within, run) in nonzero_runs(chunk) {
            output.skip_to(offset + within, &mut progress)?;
            output.write(run)?;
        }
        output.skip_to(offset + chunk.len() as u64, &mut progress)?;
        progress(output.position())?;
    }
    output.skip_to(source.size(), &mut progress)?;
    output.finish()
}

/// As [`write_raw`], for qcow2. With an `overlay`, the image holds only its changes.
pub fn write_qcow2(
    source: &impl Source,
    overlay: Option<&Overlay>,
    file: &File,
    mut progress: impl FnMut(u64) -> io::Result<()>,
) -> io::Result<()> {
    let mut output = Output::new(file)?;
    qcow2::write(source, overlay, &mut output, &mut progress)?;
    output.finish()
}
