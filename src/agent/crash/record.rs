//! Runs the workload once under a schedule. Each of its calls is told to the host, and gets a
//! mark in the disk's log, so that the host knows which calls came before any crash state.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::unix::process::ExitStatusExt;

use super::decode::{Call, Decoder, Entered};
use super::json::{Object, tell};
use super::schedule::Schedule;
use super::sys::{Pid, Syscall};
use super::tracer::{self, Observer};
use super::{mark, top, tree};

/// So many writes in a row, each where the last one ended, count one by one. After that, a group
/// of them counts as one call and is as large as all before it.
const SINGLE_WRITES: u64 = 8;

struct Recorder {
    decoder: Decoder,
    schedule: Schedule,
    /// The number of the file that each inode holds now. Files are numbered from 1 as they are
    /// first written, which unlike a name or an inode is the same in every run.
    files: HashMap<u64, u64>,
    files_written: u64,
    /// Writes that have ended and are not told yet.
    group: Option<Group>,
    /// The inode and the end of the last call if it was a write, and how many led up to it.
    sequence: Option<(u64, u64, u64)>,
}

struct Group {
    call: Call,
    count: u64,
    file: Option<File>,
}

/// With `settles`, everything is made durable at the end. Without, the power is about to be cut.
pub fn run(schedule: Schedule, settles: bool, workload: &[OsString]) -> io::Result<()> {
    let mut recorder = Recorder {
        decoder: Decoder::new()?,
        schedule,
        files: HashMap::new(),
        files_written: 0,
        group: None,
        sequence: None,
    };
    let status = tracer::run(workload, &mut recorder)?;
    recorder.tell_group()?;
    recorder.schedule.between_calls()?;
    if status.success() {
        mark("end")?;
    }
    if settles {
        recorder.schedule.finish()?;
    }
    tell("status", status.into_raw())?;
    match tree::list(top()) {
        Ok(tree) => tell("tree", tree.json),
        // A filesystem that met an error may have shut down.
        Err(_) if !settles => Ok(()),
        Err(error) => Err(error),
    }
}

impl Recorder {
    fn tell_group(&mut self) -> io::Result<()> {
        let Some(Group { call, count, file }) = self.group.take() else {
            return Ok(());
        };
        if call.operation == "create" {
            self.files.remove(&call.inode);
        } else if matches!(call.operation, "write" | "map") && !self.files.contains_key(&call.inode)
        {
            self.files_written += 1;
            self.files.insert(call.inode, self.files_written);
        }
        let number = self.files.get(&call.inode).copied().unwrap_or(0);
        let mut object = Object::default()
            .text("name", call.name)
            .text("operation", call.operation)
            .path("path", &call.path)
            .value("file", number)
            .value("inode", call.inode)
            .value("offset", call.offset)
            .value("bytes", call.bytes)
            .value("count", count)
            .value("overwrites", call.overwrites)
            .value("is_synced", call.is_synced)
            .value("error", call.error);
        if let Some(to) = &call.to {
            object = object.path("to", to);
        }
        tell("call", object.finish())?;
        mark("radixblk: call")?;
        self.schedule.after(&call, number, file)
    }

    /// How many writes lead up to `call`, each ending where the next begins.
    fn writes_before(&self, call: &Call) -> u64 {
        let is_plain_write = call.operation == "write" && !call.is_synced && call.error == 0;
        let leads_here = |&(inode, end, _): &(u64, u64, u64)| {
            is_plain_write && (inode, end) == (call.inode, call.offset)
        };
        let sequence = self.sequence.filter(leads_here);
        sequence.map_or(0, |(_, _, count)| count)
    }
}

impl Observer for Recorder {
    type Entered = Entered;

    fn starting(&mut self, pid: Pid) -> io::Result<()> {
        match &self.schedule.slow_disk {
            Some(slow_disk) => slow_disk.admit(pid),
            None => Ok(()),
        }
    }

    fn entering(&mut self, thread: Pid, syscall: Syscall) -> io::Result<Option<Entered>> {
        let Some(entered) = self.decoder.enter(thread, syscall) else {
            return Ok(None);
        };
        if self.writes_before(&entered.call) == 0 {
            self.tell_group()?;
        }
        if entered.waits {
            self.schedule.between_calls()?;
        }
        if let Some(slow_disk) = &self.schedule.slow_disk {
            slow_disk.call_begins(entered.waits)?;
        }
        Ok(Some(entered))
    }

    fn leaving(&mut self, thread: Pid, entered: Entered, result: i64) -> io::Result<()> {
        if let Some(slow_disk) = &self.schedule.slow_disk {
            slow_disk.call_ends()?;
        }
        let Some(call) = self.decoder.leave(thread, entered, result) else {
            return Ok(());
        };
        let writes = self.writes_before(&call) + 1;
        let end = call.offset + call.bytes;
        self.sequence = (call.operation == "write").then_some((call.inode, end, writes));
        match &mut self.group {
            Some(group) if writes > 1 => {
                group.call.bytes += call.bytes;
                group.count += 1;
            }
            _ => {
                self.tell_group()?;
                let (count, file) = (1, self.schedule.open(&call));
                self.group = Some(Group { call, count, file });
            }
        }
        if writes <= SINGLE_WRITES || writes.is_power_of_two() {
            self.tell_group()?;
        }
        Ok(())
    }
}
