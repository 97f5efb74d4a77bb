//! Passes a disk's changes, flushes and marks to a recorder, in the order of their effect.

use std::io;
use std::ops::Range;

use super::bytes::read_bytes;
use super::hooks::Hooks;
use super::survey::next_data;
use super::{Command, Disk, Error};
use crate::durability::Timing;
use crate::store::Handle;

/// Fills a buffer with the disk's bytes from an offset on.
pub type ReadAt<'a> = &'a mut dyn FnMut(u64, &mut [u8]) -> io::Result<()>;

/// Writes down a disk's history. Ranges are in bytes, whole sectors, and not empty.
pub trait Recorder: Send {
    fn write(&mut self, timing: Timing, range: Range<u64>, read: ReadAt) -> io::Result<()>;
    /// The range reads as zeros afterwards.
    fn discard(&mut self, timing: Timing, range: Range<u64>) -> io::Result<()>;
    fn flush(&mut self, timing: Timing) -> io::Result<()>;
    /// Refuses a text that [`Self::mark`] could not store.
    fn check_mark(&self, text: &str) -> io::Result<()>;
    fn mark(&mut self, text: &str) -> io::Result<()>;
    /// Says that everything so far is what the disk began with.
    fn end_setup(&mut self) -> io::Result<()>;
    /// Makes everything so far outlive this process.
    fn commit(&mut self) -> io::Result<()>;
    /// Says that the history goes on unrecorded. No other call follows.
    fn abandon(&mut self) -> io::Result<()>;
}

/// A recorder whose failure does not fail the guest's requests.
pub struct Recording {
    recorder: Box<dyn Recorder>,
    /// A log with a gap would describe states that never were, so the first failure ends it.
    failure: Option<io::Error>,
}

impl Recording {
    fn new(recorder: Box<dyn Recorder>) -> Self {
        let failure = None;
        Self { recorder, failure }
    }

    /// Records a request that `disk` has carried out, or has tried to.
    ///
    /// The new bytes are read from the disk, because the guest may have changed its own.
    pub fn request(&mut self, disk: &Handle, timing: Timing, command: Command, succeeded: bool) {
        let ranges = command.ranges().filter(|range| !range.is_empty());
        match command {
            Command::Flush if succeeded => self.attempt(|recorder| recorder.flush(timing)),
            Command::Write(data) if succeeded && data.len > 0 => {
                self.attempt(|recorder| copy(recorder, disk, timing, data.range()));
            }
            Command::Zero(..) if succeeded => {
                for range in ranges {
                    self.attempt(|recorder| recorder.discard(timing, range));
                }
            }
            // It may have been carried out in part, and has promised nothing.
            Command::Write(_) | Command::Zero(..) => {
                let write_through = false;
                for range in ranges {
                    self.contents(
                        disk,
                        Timing {
                            write_through,
                            ..timing
                        },
                        range,
                    );
                }
            }
            _ => {}
        }
    }

    /// Records what `range` holds now: its data as writes and its holes as discards.
    pub fn contents(&mut self, disk: &Handle, timing: Timing, mut range: Range<u64>) {
        self.attempt(|recorder| {
            while !range.is_empty() {
                let data = next_data(disk, range.clone()).unwrap_or(range.end..range.end);
                if data.start > range.start {
                    recorder.discard(timing, range.start..data.start)?;
                }
                range.start = data.end;
                if !data.is_empty() {
                    copy(recorder, disk, timing, data)?;
                }
            }
            Ok(())
        });
    }

    /// Must come before the guest hears that the recorded requests have completed.
    pub fn commit(&mut self) {
        self.attempt(|recorder| recorder.commit());
    }

    fn attempt(&mut self, action: impl FnOnce(&mut dyn Recorder) -> io::Result<()>) {
        if self.failure.is_some() {
            return;
        }
        if let Err(error) = action(self.recorder.as_mut()) {
            tracing::warn!("the write log ends here: {error}");
            if let Err(error) = self.recorder.abandon() {
                tracing::warn!("the write log cannot be marked as incomplete: {error}");
            }
            self.failure = Some(error);
        }
    }

    fn check_whole(&self) -> Result<(), Error> {
        match &self.failure {
            Some(error) => {
                let message = format!("it ended at an earlier error: {error}");
                Err(Error::Log(io::Error::new(error.kind(), message)))
            }
            None => Ok(()),
        }
    }
}

fn copy(
    recorder: &mut dyn Recorder,
    disk: &Handle,
    timing: Timing,
    range: Range<u64>,
) -> io::Result<()> {
    recorder.write(timing, range, &mut |offset, bytes| {
        read_bytes(disk, offset, bytes)
    })
}

impl Disk {
    /// Records every change from now on. What the disk holds so far becomes durable.
    pub fn record(&self, recorder: Box<dyn Recorder>) {
        self.with_hooks(|hooks| self.start_recording(hooks, recorder));
    }

    /// As [`Self::record`], but first gives the recorder all the data that the disk holds.
    pub fn record_with_contents(&self, recorder: Box<dyn Recorder>) -> io::Result<()> {
        self.with_hooks(|hooks| {
            self.start_recording(hooks, recorder);
            let (handle, timing) = (self.volume.handle(), hooks.history.next_timing());
            let mut recording = hooks.history.recording.take().expect("it has just started");
            let mut offset = 0;
            while let Some(data) = next_data(&handle, offset..self.size()) {
                offset = data.end;
                copy(recording.recorder.as_mut(), &handle, timing, data)?;
            }
            recording.recorder.end_setup()?;
            hooks.history.recording = Some(recording);
            Ok(())
        })
    }

    /// After this, every change waits for the lock of `hooks`.
    fn start_recording(&self, hooks: &mut Hooks, recorder: Box<dyn Recorder>) {
        hooks.history.write_back();
        hooks.history.recording = Some(Recording::new(recorder));
        self.publish(hooks);
    }

    /// Ends the log. An error means that it lacks some of what the guest did.
    pub fn stop_recording(&self) -> Result<(), Error> {
        let recording = self.with_hooks(|hooks| hooks.history.recording.take());
        recording.ok_or(Error::NotRecording)?.check_whole()
    }

    /// Puts `text` in the write log, after every request that has completed.
    pub fn mark(&self, text: &str) -> Result<(), Error> {
        self.with_hooks(|hooks| {
            let recording = hooks
                .history
                .recording
                .as_mut()
                .ok_or(Error::NotRecording)?;
            recording.recorder.check_mark(text).map_err(Error::Log)?;
            recording.attempt(|recorder| recorder.mark(text));
            recording.commit();
            recording.check_whole()
        })
    }
}
