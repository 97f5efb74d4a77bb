//! Passes a disk's changes, flushes and marks to a recorder, in the order of their effect.

use std::io;
use std::ops::Range;

use super::bytes::read_in_parts;
use super::survey::next_data;
use super::{Command, Disk, Error};
use crate::store::Handle;
use crate::util::LogLimit;

/// Writes down a disk's history. Offsets and lengths are in bytes, and whole sectors.
pub trait Recorder: Send {
    /// With `fua`, the write is durable without a flush.
    fn write(&mut self, offset: u64, data: &[u8], fua: bool) -> io::Result<()>;
    /// The range reads as zeros afterwards.
    fn discard(&mut self, offset: u64, len: u64) -> io::Result<()>;
    fn flush(&mut self) -> io::Result<()>;
    fn mark(&mut self, text: &str) -> io::Result<()>;
}

/// A recorder whose failure is logged and does not fail the guest's requests.
pub struct Recording {
    recorder: Box<dyn Recorder>,
    log: LogLimit,
}

impl Recording {
    /// Records `command`, which `disk` has carried out: wholly if `complete`, else in part.
    pub fn change(&mut self, disk: &Handle, command: Command, complete: bool, durable: bool) {
        if !complete {
            return self.copy_data(disk, command.ranges());
        }
        let mut ranges = command.ranges().filter(|range| !range.is_empty());
        if let Command::Write(_) = command {
            return self.attempt(|recorder| {
                ranges.try_for_each(|range| copy(recorder, disk, range, durable))
            });
        }
        self.attempt(|recorder| {
            ranges.try_for_each(|range| recorder.discard(range.start, range.end - range.start))
        });
        if durable {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        self.attempt(|recorder| recorder.flush());
    }

    /// After a power cut: brings the log in line with what `ranges` now hold.
    pub fn resync(&mut self, disk: &Handle, ranges: &[Range<u64>]) {
        self.copy_data(disk, ranges.iter().cloned());
        self.flush();
    }

    /// Records what `ranges` hold: their data as writes and their holes as discards.
    fn copy_data(&mut self, disk: &Handle, mut ranges: impl Iterator<Item = Range<u64>>) {
        self.attempt(|recorder| {
            ranges.try_for_each(|mut rest| {
                while !rest.is_empty() {
                    let data = next_data(disk, rest.clone()).unwrap_or(rest.end..rest.end);
                    if data.start > rest.start {
                        recorder.discard(rest.start, data.start - rest.start)?;
                    }
                    rest.start = data.end;
                    copy(recorder, disk, data, false)?;
                }
                Ok(())
            })
        });
    }

    fn attempt(&mut self, action: impl FnOnce(&mut dyn Recorder) -> io::Result<()>) {
        if let Err(error) = action(self.recorder.as_mut()) {
            self.log
                .warn(format_args!("the write log ends here: {error}"));
        }
    }
}

fn copy(
    recorder: &mut dyn Recorder,
    disk: &Handle,
    range: Range<u64>,
    fua: bool,
) -> io::Result<()> {
    read_in_parts(disk, range, |offset, data| {
        recorder.write(offset, data, fua)
    })
}

impl Disk {
    pub fn record(&self, recorder: Box<dyn Recorder>) {
        let log = LogLimit::per_seconds(3600);
        self.with_hooks(|hooks| hooks.recording = Some(Recording { recorder, log }));
    }

    /// Puts `text` in the write log, after every request that has completed.
    pub fn mark(&self, text: &str) -> Result<(), Error> {
        self.with_hooks(|hooks| {
            let recording = hooks.recording.as_mut().ok_or(Error::NotRecording)?;
            recording.recorder.mark(text).map_err(Error::Log)
        })
    }
}
