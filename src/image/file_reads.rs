//! Carries out the reads of one batch with few system calls, and with their waits overlapped.

use super::error::Error;
use super::file::{Attempt, ImageFile, MAX_TARGETS};
use crate::memory::Span;

/// Bytes of a file that go to memory as they are. The file had them when it was opened.
pub(super) struct FileRead<'a> {
    pub file: &'a ImageFile,
    pub offset: u64,
    pub target: Span<'a>,
    /// Which of the caller's reads this is a part of.
    pub index: usize,
}

impl FileRead<'_> {
    fn is_followed_by(&self, next: &Self) -> bool {
        std::ptr::eq(self.file, next.file) && self.offset + self.target.len() as u64 == next.offset
    }
}

/// Returns the index and the cause of each read that failed.
pub(super) fn carry_out(reads: &[FileRead]) -> Vec<(usize, Error)> {
    // Each round but the last makes a file give up its mapping.
    loop {
        let (mut files, mut mapped_files) = (Vec::new(), Vec::new());
        let mut slow = Vec::new();
        let runs = reads.chunk_by(FileRead::is_followed_by);
        for run in runs.flat_map(|run| run.chunks(MAX_TARGETS)) {
            let file = run[0].file;
            add_once(&mut files, file);
            match file.try_read(run[0].offset, run.iter().map(|read| read.target)) {
                Attempt::Read => {}
                Attempt::Copied => add_once(&mut mapped_files, file),
                Attempt::WouldWait => slow.extend(run),
            }
        }
        let mut failures = Vec::new();
        for read in slow {
            if let Err(error) = read.file.read(read.offset, read.target) {
                failures.push((read.index, error));
            }
        }
        for file in files {
            if let Err(error) = file.confirm() {
                let of_file = reads.iter().filter(|read| std::ptr::eq(read.file, file));
                failures.extend(of_file.map(|read| (read.index, error.again())));
            }
        }
        if mapped_files.iter().all(|file| file.trusts_mapping()) {
            return failures;
        }
    }
}

fn add_once<'a>(files: &mut Vec<&'a ImageFile>, file: &'a ImageFile) {
    if !files.iter().any(|&known| std::ptr::eq(known, file)) {
        files.push(file);
    }
}
