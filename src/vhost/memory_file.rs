//! Checks the files that a front end says its guest's memory is in.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

pub const SHARE_ADVICE: &str = "guest memory needs share=on, as in \
    `-object memory-backend-memfd,id=mem,size=1G,share=on -machine memory-backend=mem`";

/// Firmware or a kernel has written something within this much of the start of RAM.
const SURELY_WRITTEN: u64 = 64 << 20;

/// Refuses a region that reaches past the end of its file.
pub fn check_length(file: &File, end: u64) -> io::Result<()> {
    let metadata = file.metadata()?;
    if metadata.is_file() && metadata.len() < end {
        let len = metadata.len();
        let problem = format!("a memory file is too short: {len} bytes for a region up to {end}");
        return Err(io::Error::other(problem));
    }
    Ok(())
}

/// Call after a kick. QEMU sends a memory file even if it has mapped it privately. Then the guest's
/// writes never reach the file, and the guest waits for ever for requests that we cannot see.
pub fn warn_if_private(map: &GuestMemoryMmap) {
    const PART: usize = 64 << 10;
    let (zeros, mut part) = (vec![0; PART], vec![0; PART]);
    let blank = map.iter().all(|region| {
        region.file_offset().is_some_and(|place| {
            (0..region.len().min(SURELY_WRITTEN))
                .step_by(PART)
                .all(|offset| {
                    place
                        .file()
                        .read_at(&mut part, place.start() + offset)
                        .is_ok()
                        && part == zeros
                })
        })
    });
    if blank && map.num_regions() > 0 {
        tracing::warn!(
            "the guest is running, but its memory looks blank from here; {SHARE_ADVICE}"
        );
    }
}
